"""The settings that a user's own JAX code runs under neither break a verb nor change its answer."""

import contextlib

import jax
import numpy as np
import pytest

import jaxms
from jaxms.backend import compiling

STRICT = {
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_transfer_guard": "disallow",
    "jax_legacy_prng_key": "error",
    "jax_default_prng_impl": "rbg",
    "jax_default_matmul_precision": "bfloat16",
    "jax_check_tracer_leaks": True,
}
MODEL, Y = jaxms.SwitchingRegression(lags=1, switching="variance"), jaxms.datasets.gnp_growth()[:40]
PARAMS = {"intercept": 0.5, "ar": [0.2], "variance": [0.5, 2], "transition": [[0.9, 0.1], [0.2, 0.8]]}
RUN = {"chains": 8, "draws": 100, "warmup": 50, "jumps": False, "progress": False}

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")


@contextlib.contextmanager
def strict(**changes):
    """Set for all threads, as at the top of a user's script."""
    settings = STRICT | changes
    usual = {name: jax.config.values[name] for name in settings} | {"jax_transfer_guard": "allow"}
    compiling._slots.clear()
    jax.clear_caches()
    try:
        for name, value in settings.items():
            jax.config.update(name, value)
        yield
    finally:
        for name, value in usual.items():
            jax.config.update(name, value)


def fit():
    return jaxms.sample(MODEL, Y, **RUN)


VERBS = {
    "log_likelihood": lambda: jaxms.log_likelihood(MODEL, PARAMS, Y),
    "sample": lambda: fit().summary()["mean"],
    "start": lambda: jaxms.sample(MODEL, Y, **RUN, start=PARAMS).summary()["mean"],
    "jumps": lambda: jaxms.sample(MODEL, Y, **RUN | {"jumps": True}).summary()["mean"],
    "extend": lambda: fit().extend(10).summary()["mean"],
    "probabilities": lambda: fit().regime_probabilities(),
    "forecast": lambda: fit().forecast(2).regime_probabilities(),
    "evidence": lambda: jaxms.compare([fit()]).select_dtypes("number"),
    "report": lambda: len(fit()._repr_html_()),
    "maximize": lambda: jaxms.maximize(MODEL, Y).summary().iloc[:, 0],
    "simulate": lambda: jaxms.simulate(MODEL, PARAMS, 20).y,
    "sample_many": lambda: jaxms.sample_many(MODEL, [Y, Y], **RUN).summary()["mean"],
    "backtest": lambda: jaxms.backtest(MODEL, Y, start=-2, **RUN).predictions,
    "hmm": lambda: jaxms.hmm.log_likelihood(np.zeros((5, 2)), np.eye(2)),
    "stationary": lambda: jaxms.hmm.stationary(PARAMS["transition"]),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "log_likelihood" else pytest.mark.slow) for name in VERBS]
)
def test_a_verb_gives_the_same_under_strict_settings(name):
    with strict():
        found = VERBS[name]()
    np.testing.assert_allclose(found, VERBS[name](), rtol=1e-9)


@pytest.mark.slow
def test_sampling_compiles_even_where_jit_is_disabled():
    with strict(jax_disable_jit=True, jax_transfer_guard="disallow_explicit"):
        found = VERBS["sample"]()
    np.testing.assert_allclose(found, VERBS["sample"](), rtol=1e-9)


@pytest.mark.slow
def test_a_users_own_transformations_of_our_functions():
    with strict(jax_transfer_guard="allow", jax_debug_nans=False, jax_debug_infs=False):
        keys, algorithm = jax.random.split(jax.random.key(0), 3), jaxms.gibbs(MODEL, Y)
        state = jax.jit(jax.vmap(lambda key: algorithm.step(key, algorithm.init(rng_key=key))[0]))(keys)
        density = jaxms.log_density(MODEL, Y)
        slope = jax.jit(jax.vmap(lambda key: jax.grad(density)(density.start(key))))(keys)
    assert np.isfinite(state.position["variance"]).all() and np.isfinite(slope).all()
