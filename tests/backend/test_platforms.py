"""The forms that a GPU gets, beside the CPU's; precision; and the choice of device."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, stats

import jaxms
from jaxms.analysis.draws import analysis_keys
from jaxms.backend import platforms
from jaxms.backend.compiling import compiled
from jaxms.backend.trees import with_precision
from jaxms.engine import tiles
from jaxms.families.parts.discounted_pass import discounted_pass
from jaxms.hmm.moves import Moves
from jaxms.inputs.observations import observe
from jaxms.numerics import random, steps
from jaxms.numerics.recurrences import discounted
from jaxms.posterior.binding import bind
from jaxms.posterior.local import PathContext
from jaxms.sampler.tuning import PLAIN

Y = np.random.default_rng(0).normal(size=(40, 5))


def in_forms(forms, function, *args):
    with platforms.tracing_for(forms):
        return np.asarray(jax.jit(function)(*args))


@pytest.mark.parametrize("factor", [-0.9, 0.0, 1.0])
def test_discounted_sums_match_a_linear_filter(factor, x64):
    inputs = np.random.default_rng(0).normal(size=(600, 2))
    expected = signal.lfilter([1], [1, -factor], inputs, axis=0)
    np.testing.assert_allclose(in_forms("gpu", discounted, inputs, np.array(factor)), expected, atol=1e-11)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_gamma_draws_have_their_law(dtype):
    shapes = np.array([0.05, 1, 7.5, 1e4], dtype)
    with jax.enable_x64(dtype == "float64"):
        logs = in_forms("gpu", jax.vmap(lambda key: random.log_gamma(key, shapes)), analysis_keys(0, 50_000))
    assert (
        min(stats.kstest(own, stats.loggamma(float(a)).cdf).pvalue for own, a in zip(logs.T, shapes, strict=True))
        > 1e-3
    )


def test_a_slice_step_lands_where_the_loop_does(x64):
    def step(key):
        return steps.slice_step(key, lambda x: -50 * x**2, jnp.array(0.05), 3.0, upper=0.1)

    in_turn, at_once = (in_forms(forms, jax.vmap(step), analysis_keys(0, 2000)) for forms in ("cpu", "gpu"))
    moved = at_once != 0.05
    assert moved.mean() > 0.99
    np.testing.assert_allclose(at_once[moved], in_turn[moved], atol=1e-14)


def test_the_smoothing_models_pass_gives_the_path_of_the_loop(x64):
    rng, length = np.random.default_rng(0), 60
    moves = Moves(jnp.log(jnp.full(3, 1 / 3)), jnp.log(rng.dirichlet(np.ones(3), (length, 3))))
    context = PathContext(moves, jnp.zeros((length, 3)), jnp.ones(length, bool), jnp.arange(length) < 5)
    path, errors = jnp.arange(length, dtype=jnp.int8) % 3, jnp.asarray(rng.normal(size=length))

    def one(key):
        return discounted_pass(key, path, context, errors, jnp.arange(length) < 55, jnp.arange(3.0), -0.8, 1.5)

    in_turn, at_once = (in_forms(forms, jax.vmap(one), analysis_keys(0, 200)) for forms in ("cpu", "gpu"))
    assert np.mean(in_turn != path) > 0.3
    np.testing.assert_array_equal(at_once, in_turn)


def assert_full_precision(text):
    products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    assert products and all("HIGHEST, HIGHEST" in line for line in products)


def for_cuda(function, *args):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()


@pytest.mark.parametrize(
    "model",
    [
        jaxms.SwitchingRegression(lags=5),
        *(
            pytest.param(model, marks=pytest.mark.slow)
            for model in (
                jaxms.SwitchingVAR(),
                jaxms.HamiltonAR(lags=2, errors="student"),
                jaxms.SwitchingSmoothing(),
                jaxms.SwitchingGARCH(),
            )
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_product_asks_for_full_precision(model, gpu_forms):
    y = Y if model.multivariate else Y[:, 0]
    target = bind(model, observe(y)).target
    target, plan = with_precision((target, PLAIN.with_room_for_jumps(target)), "float32")
    tile = tiles.Tile(target, plan, np.zeros((2, 4), np.uint32), tiles.blank_state(target, (4,)))
    assert_full_precision(compiled(tiles.run_tile).lowered(*tile, tiles.Stint.of(), device=jax.devices()[0]).as_text())
    algorithm, key = jaxms.gibbs(model, y), jax.random.PRNGKey(0)
    assert_full_precision(for_cuda(lambda key: algorithm.step(key, algorithm.init(rng_key=key))[0].position, key))
    if target.exact_filter:
        density = jaxms.log_density(model, y)
        assert_full_precision(for_cuda(jax.grad(density), jnp.zeros(density.size)))


def test_a_users_own_jit_gets_no_loop_over_the_dates_on_a_gpu():
    arguments = (jax.random.PRNGKey(0), jnp.zeros((100, 3)), jnp.full((3, 3), 1 / 3))
    assert "stablehlo.while" in jax.jit(jaxms.hmm.sample_path).lower(*arguments).as_text()
    assert "stablehlo.while" not in for_cuda(jaxms.hmm.sample_path, *arguments)


@pytest.mark.parametrize(("device", "message"), [("tpu", "no device 'tpu'"), (0, "not valid"), ([], "not valid")])
def test_a_device_that_is_not_there_is_named(device, message):
    with pytest.raises(jaxms.InputError, match=message):
        jaxms.sample(jaxms.SwitchingRegression(), Y[:, 0], device=device)


def test_identical_devices_share_one_compiled_program(tmp_path):
    script = """
import jax, numpy as np
from jaxms.backend import compiling
real, compilations = compiling._compile, []
compiling._compile = lambda *args: compilations.append(1) or real(*args)
table = np.arange(3000, dtype=np.float32)
program = compiling.compiled(lambda x: jax.numpy.asarray(table)[x])
for device in jax.devices():
    if device.id == 2:  # as in a later process
        compiling._slots.clear()
    result = program(np.array([5], np.int32), device=device)
    assert result.tolist() == [5] and result.devices() == {device}
assert len(compilations) == 1
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAXMS_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", script], check=True, env=environment)


@pytest.mark.slow
def test_devices_are_chosen_and_experimental_modules_are_optional(tmp_path):
    script = """
import sys
import jax, numpy as np
sys.modules["jax.experimental.xla_metadata"] = sys.modules["jax.experimental.serialize_executable"] = None
import jaxms
from jaxms.backend.compiling import Compiled
used, program = set(), Compiled.program
def watched(self, *args, **options):
    found = program(self, *args, **options)
    used.update(sharding._device.id for sharding in found.executable.output_shardings)
    return found
Compiled.program = watched
model, y = jaxms.SwitchingRegression(1), np.arange(30.0) % 7
run = dict(chains=8, draws=20, warmup=0, tile=4)
fit = jaxms.sample(model, y, device=jax.devices()[1], **run)
jaxms.sample_many(model, [y, y], device=jax.devices()[1:], **run)
with jax.default_device(jax.devices()[1]):
    fit.extend(5).regime_probabilities()
assert used == {1}, used
fit.regime_probabilities()
assert used == {0, 1}, used
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"})
