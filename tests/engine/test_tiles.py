import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxms
from jaxms.backend.trees import with_precision
from jaxms.engine import tiles
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.sampler.tuning import Tuning

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    "model",
    [
        MODEL,
        jaxms.SwitchingVAR(lags=2),
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (jaxms.HamiltonAR(lags=2, errors="student"), jaxms.SwitchingSmoothing())
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_sweep_exports_for_cuda(model, dtype):
    y = jaxms.datasets.macro()[["tbill_rate", "unemployment"]] if model.multivariate else Y
    target, keys = with_precision(bind(model, observe(y)).target, dtype), np.zeros((2, 4), np.uint32)
    tuning = with_precision(Tuning().with_room_for_jumps(target) if model is MODEL else Tuning(), dtype)
    with jax.enable_x64(dtype == "float64"):
        state = jax.eval_shape(tiles.start_tile, target, tiles.Origin(keys, None, np.ones(4, bool)))
        sweep = jax.jit(lambda state: tiles.run_tile(target, tuning, keys, state, tiles.Stint.of())[0].params)
        exported = jax.export.export(sweep, platforms=["cuda"])(state)
    assert exported.platforms == ("cuda",) and {str(out.dtype) for out in exported.out_avals} == {dtype}


def test_no_lapack_call_on_a_cpu_has_a_batch_of_matrices():
    """Such calls hang the process once every core is in one."""
    y = np.random.default_rng(0).normal(size=(60, 5))
    target, keys = bind(jaxms.SwitchingVAR(lags=1), observe(y)).target, np.zeros((2, 4), np.uint32)
    with jax.enable_x64(True):
        state = jax.eval_shape(tiles.start_tile, target, tiles.Origin(keys, None, np.ones(4, bool)))
        program = (
            jax.jit(tiles.run_tile)
            .lower(target, with_precision(Tuning(), float), keys, state, tiles.Stint.of())
            .as_text()
        )
    shapes = re.findall(r"custom_call @lapack_.* : \(tensor<([\dx]+)xf64>", program)
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


@pytest.mark.slow
def test_every_device_is_used_and_the_draws_are_the_same(fit, tmp_path):
    script = f"""
import jaxms, numpy as np
from jaxms.engine import advancing
used, advance = set(), advancing.advance
advancing.advance = lambda *args, device: used.add(device.id) or advance(*args, device=device)
model = jaxms.SwitchingRegression(lags=1, switching="variance")
np.save({str(tmp_path / "ar.npy")!r}, jaxms.sample(model, {Y.tolist()}, **{RUN}).posterior["ar"])
assert used == {{0, 1}}, used
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
    np.testing.assert_array_equal(np.load(tmp_path / "ar.npy"), fit.posterior["ar"])
