"""The same posteriors in NumPyro, with the regimes summed out by a scaled forward recursion."""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value


def _forward(log_densities, first, predict):
    top = jax.lax.stop_gradient(log_densities.max(axis=1, keepdims=True))  # it cancels, and its gradient can be NaN

    def step(predicted, density):
        joint = predicted * density
        return predict(joint / joint.sum()), joint.sum()

    return jnp.log(jax.lax.scan(step, first, jnp.exp(log_densities - top))[1]).sum() + top.sum()


def _chain(leave):
    return jnp.array([[1 - leave[0], leave[0]], [leave[1], 1 - leave[1]]]), leave[::-1] / leave.sum()


def sims(y):
    intercept, ar = numpyro.sample("intercept", dist.Normal(0, 10)), numpyro.sample("ar", dist.Normal(0, 10))
    variance = numpyro.sample("variance", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    matrix, first = _chain(numpyro.sample("leave", dist.Uniform(jnp.zeros(2), 1)))
    densities = dist.Normal(0, jnp.sqrt(variance)).log_prob((y[1:] - intercept - ar * y[:-1])[:, None])
    numpyro.factor(
        "y",
        _forward(densities, first, lambda p: p[0] * matrix[0] + p[1] * matrix[1])
        + dist.InverseGamma(0.5, 0.03125).log_prob(variance).sum(),
    )


def hamilton(y):
    """Albert and Chib's Table 6, less stationarity and visiting both regimes, which would only hinder NUTS."""
    low, shift = numpyro.sample("low", dist.Normal(0, 5)), numpyro.sample("shift", dist.TruncatedNormal(0.5, 5, low=0))
    ar = numpyro.sample("ar", dist.Normal(jnp.zeros(4), 5))
    log_variance = numpyro.sample("log_variance", dist.ImproperUniform(dist.constraints.real, (), ()))
    matrix, stationary = _chain(numpyro.sample("leave", dist.Beta(jnp.ones(2), 4)))
    states, weights = np.array(list(itertools.product((0, 1), repeat=5))), jnp.append(1, -ar)
    errors = jnp.convolve(y, weights, "valid")[:, None] - (low + shift * states) @ weights
    first = stationary[states[:, 4]] * matrix[states[:, 1:], states[:, :-1]].prod(axis=1)
    densities = dist.Normal(0, jnp.exp(log_variance / 2)).log_prob(errors)
    numpyro.factor(
        "y", _forward(densities, first, lambda p: (matrix.T[:, :, None] * p.reshape(2, 8, 2).sum(axis=2)).ravel())
    )


def garch(y):
    """Two regimes of GJR with Student errors, under jaxms's default priors, in coordinates with no walls."""
    variance = numpyro.sample("variance", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
    alpha, half_gamma, beta, _ = 0.9999 * numpyro.sample("weights", dist.Dirichlet(jnp.ones((2, 4)))).T
    df = numpyro.sample("df", dist.ImproperUniform(dist.constraints.greater_than(2), (), ()))
    matrix, first = _chain(numpyro.sample("leave", dist.Beta(2 * jnp.ones(2), 8)))
    news = (
        variance * (1 - alpha - half_gamma - beta) + (alpha + 2 * half_gamma * (y[:-1, None] < 0)) * y[:-1, None] ** 2
    )
    variances = jax.lax.scan(lambda h, new: (new + beta * h,) * 2, variance, news)[1]
    densities = dist.StudentT(df, 0, jnp.sqrt(variances * (df - 2) / df)).log_prob(y[1:, None])
    scale = (np.median(np.abs(np.diff(y))) / 0.6745) ** 2 / 4
    prior = dist.InverseGamma(2, scale).log_prob(variance).sum() + dist.Gamma(2, 0.1).log_prob(df)
    numpyro.factor("y", _forward(densities, first, lambda p: p[0] * matrix[0] + p[1] * matrix[1]) + prior)


STARTS = {
    garch: {
        "variance": np.array([0.56, 1.9]),
        "weights": np.array([[0.02, 0.11, 0.47, 0.4], [0.02, 0.08, 0.84, 0.06]]),
        "df": 9.5,
        "leave": np.array([0.005, 0.005]),
    },
    sims: {"intercept": 0.05, "ar": 0.99, "variance": np.array([0.05, 1.3]), "leave": np.array([0.03, 0.12])},
    hamilton: {"low": -0.3, "shift": 1.4, "ar": np.zeros(4), "log_variance": -0.3, "leave": np.array([0.25, 0.1])},
}


def nuts(model, y, draws):
    """One chain on each device, with a dense mass matrix, started at the mode. Only sampling after warm-up is timed.

    NumPyro compiles on every call, so the kernel is driven directly, and compiled before the clock starts.
    """
    kernel, devices = (
        NUTS(model, dense_mass=True, init_strategy=init_to_value(values=STARTS[model])),
        jax.local_device_count(),
    )
    started = time.perf_counter()
    warm = MCMC(kernel, num_warmup=500, num_samples=1, num_chains=devices, progress_bar=False)
    warm.warmup(jax.random.PRNGKey(0), y)

    def step(state, _):
        state = kernel.sample(state, (y,), {})
        return state, state.z

    run = jax.pmap(lambda state: jax.lax.scan(step, state, length=draws)[1]).lower(warm.last_state).compile()
    jax.block_until_ready(warm.last_state)
    ready = time.perf_counter()
    free = jax.block_until_ready(run(warm.last_state))
    seconds = time.perf_counter() - ready
    values = jax.vmap(jax.vmap(kernel.postprocess_fn((y,), {})))(jax.tree.map(np.asarray, free))
    return (
        np.concatenate([np.reshape(value, (devices, draws, -1)) for value in values.values()], axis=2),
        ready - started,
        seconds,
    )
