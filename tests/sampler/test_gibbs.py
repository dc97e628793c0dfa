import jax
import numpy as np
import pytest
from oracles import assert_within_errors

import jaxms

Y = 100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna()
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "tile": 8}


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, **RUN)


@pytest.mark.slow
def test_gibbs_runs_under_the_users_own_jit_vmap_and_scan(fit, x64):
    import blackjax

    algorithm = jaxms.gibbs(MODEL, Y)
    assert isinstance(algorithm, blackjax.base.SamplingAlgorithm)

    def chain(key):
        def step(state, key):
            state, info = algorithm.step(key, state)
            return state, (state.position["variance"], info.accepted["transition"])

        return jax.lax.scan(step, algorithm.init(rng_key=key), jax.random.split(key, 400))[1]

    variances, accepted = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 32))
    means, ours = np.mean(variances[:, 100:], axis=1), fit.summary().loc[["variance[0]", "variance[1]"]]
    assert_within_errors(
        means.mean(axis=0), ours["mean"], np.hypot(means.std(axis=0, ddof=1) / np.sqrt(32), ours["mcse_mean"])
    )
    assert 0.8 < accepted.mean() < 1


def test_a_step_starts_from_the_position_that_it_is_given(x64):
    algorithm, key = jaxms.gibbs(MODEL, Y), jax.random.key(0)
    state, step = algorithm.init(rng_key=key), jax.jit(algorithm.step)
    position = state.position | {"intercept": state.position["intercept"] + 50}
    moved, started_there = step(key, state._replace(position=position))[0], step(key, algorithm.init(position))[0]
    assert not np.allclose(moved.position["variance"], step(key, state)[0].position["variance"])
    jax.tree.map(np.testing.assert_allclose, moved.position, started_there.position)


@pytest.mark.slow
def test_nuts_on_the_log_density_agrees_with_gibbs(fit, x64):
    import blackjax

    density = jaxms.log_density(MODEL, Y)
    starts = np.array([density.unconstrain(fit.posterior.isel(chain=chain, draw=-1)) for chain in range(16)])
    nuts = blackjax.nuts(density, 0.35, starts.var(axis=0))

    def chain(key, start):
        def step(state, key):
            state = nuts.step(key, state)[0]
            return state, density.constrain(state.position)

        return jax.lax.scan(step, nuts.init(start), jax.random.split(key, 150))[1]

    draws = jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), 16), starts)
    means = np.column_stack([np.mean(draws[name][:, 20:], axis=1).reshape(16, -1) for name in fit.posterior])
    ours = fit.summary()
    assert_within_errors(means.mean(axis=0), ours["mean"], np.hypot(means.std(axis=0, ddof=1) / 4, ours["mcse_mean"]))
