"""Plain `vmap` is the reference: every family runs on it, and the accelerator is held to it."""

import ast
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from geweke import data_of
from model_cases import CASES
from state_space_cases import STATE_SPACE_CASES

import jaxms

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
PACKAGE = Path(jaxms.__file__).parent
PRIVATE = ("jax._src", "jax.extend", "jax.interpreters", "jax.experimental", "jaxlib.")


def covering_cases():
    """The first case of each family, form, kind of errors and kind of transitions."""
    seen = set()
    for case in [*CASES, *STATE_SPACE_CASES]:
        model = case.values[0]
        family = type(model), getattr(model, "form", None)
        features = {family, getattr(model, "errors", None), type(model.transitions)}
        if not features <= seen:
            seen |= features
            yield case


def marks_of(case):
    return [] if case.id in ("volatility", "probit") else [pytest.mark.slow]


def sample(model, y, options, **run):
    return jaxms.sample(model, y, **data_of(options), **run, jumps=False, progress=False)


@pytest.mark.parametrize(
    ("model", "y", "options"),
    [pytest.param(*case.values, id=case.id, marks=marks_of(case)) for case in covering_cases()],
)
def test_the_accelerator_makes_the_draws_of_plain_vmap(model, y, options, monkeypatch):
    run = {"chains": 8, "tile": 8, "warmup": 0, "draws": 4, "paths": 32}
    fast = sample(model, y, options, **run)
    monkeypatch.setenv("JAXMS_PLAIN_XLA", "1")
    plain = sample(model, y, options, **run)
    for name, draws in plain.posterior.items():
        np.testing.assert_allclose(fast.posterior[name], draws, rtol=1e-6, atol=1e-9, err_msg=name)
    np.testing.assert_array_equal(fast.paths, plain.paths)


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(list(covering_cases()))), ids=[case.id for case in covering_cases()])
def test_every_family_runs_in_float32_with_an_odd_number_of_chains(number):
    """A fault in the compiler aborts the process, and pytest-xdist then names the case."""
    model, y, options = list(covering_cases())[number].values
    chains = (7, 3, 9, 5, 15)[number % 5]
    fit = sample(model, y, options, chains=chains, tile=chains, warmup=20, draws=20, dtype="float32")
    assert all(np.isfinite(draws).all() for draws in fit.posterior.values())


@pytest.mark.slow
@pytest.mark.parametrize("tile", [7, 8])
def test_the_float32_poisson_that_aborted_llvm(tile):
    y = np.random.default_rng(0).poisson(10 + 10 * np.repeat([0, 1, 0, 1], 25))
    fit = jaxms.sample(jaxms.SwitchingPoisson(), y, chains=16, tile=tile, draws=200, dtype="float32", jumps=False)
    np.testing.assert_allclose(fit.posterior["rate"].median(("chain", "draw")), [10, 20], atol=2)


def test_only_the_accelerator_imports_a_private_part_of_jax_as_it_loads():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("backend/accelerator/*.py")):
        for node in ast.parse(path.read_text()).body:
            for statement in () if isinstance(node, ast.FunctionDef | ast.ClassDef) else ast.walk(node):
                if isinstance(statement, ast.Import | ast.ImportFrom):
                    module = f"{statement.module}." if isinstance(statement, ast.ImportFrom) else ""
                    names = [module + alias.name for alias in statement.names]
                    assert not any(name.startswith((*PRIVATE, "jaxms.backend.accelerator")) for name in names), path


@pytest.mark.slow
def test_the_plain_route_runs_without_any_private_part_of_jax():
    script = f"""
import builtins, sys
usual = builtins.__import__
def guarded(name, globals=None, *args, **options):
    if name.startswith({PRIVATE}) and (globals or {{}}).get("__name__", "").startswith("jaxms"):
        raise ImportError(name)
    return usual(name, globals, *args, **options)
builtins.__import__ = guarded
import jaxms
[getattr(jaxms, name) for name in jaxms.__all__]
model, y = jaxms.SwitchingRegression(switching="variance"), jaxms.datasets.gnp_growth()
fit = jaxms.sample(model, y, chains=8, draws=200, jumps=False)
fit.regime_probabilities(), fit.forecast(2)
assert "jaxms.backend.accelerator" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"JAXMS_PLAIN_XLA": "1"})
