"""Users' own models against NumPyro's NUTS on the same density and priors, and their time on ten times the dates."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import jaxms
from experiments.benchmark.timing import in_a_new_process, in_turns, timed, worst_ess
from jaxms.engine.limits import cores

DATES, SLOPES = 500, 8


def waits(p, y, past, x):
    return stats.gamma.logpdf(y, p["shape"], scale=p["level"] / p["shape"])


def curve(p, y, past, x):
    return stats.norm.logpdf(y, p["level"] * jax.nn.softplus(1 + x @ p["beta"]), p["sd"])


def example(name, dates=DATES):
    """A model, its data, and the true values, at which NUTS starts. They have 5 and 22 parameters."""
    rng = np.random.default_rng(0)
    path, level = np.cumsum(rng.random(dates) < 0.03) % 2, np.array([1.0, 3.0])
    if name == "waits":
        model = jaxms.CustomModel(waits, {"level": jaxms.Gamma(2, 1), "shape": jaxms.Gamma(2, 0.5)}, switching="level")
        return model, rng.gamma(3, level[path] / 3), None, {"level": level, "shape": 3.0}
    x, beta = rng.normal(size=(dates, SLOPES)) + 0.5 * rng.normal(size=(dates, 1)), rng.normal(0, 0.3, (2, SLOPES))
    y = rng.normal(level[path] * np.logaddexp(0, 1 + np.sum(x * beta[path], axis=1)), 0.7)
    priors = {"level": jaxms.Gamma(2, 1), "beta": jaxms.Normal(np.zeros(SLOPES), 0.5), "sd": jaxms.Gamma(2, 2)}
    return jaxms.CustomModel(curve, priors), y, x, {"level": level, "beta": beta, "sd": np.full(2, 0.7)}


def _nuts_rate(name, draws):
    """Effective draws a second. It needs a fresh process, with a device for each core."""
    import numpyro
    import numpyro.distributions as dist

    numpyro.set_host_device_count(cores())
    numpyro.enable_x64()
    from experiments.benchmark import peers

    _, y, x, truth = example(name)

    def model(y):
        level = numpyro.sample("level", dist.ImproperUniform(dist.constraints.positive_ordered_vector, (), (2,)))
        if name == "waits":
            densities = waits(
                {"level": level, "shape": numpyro.sample("shape", dist.Gamma(2, 0.5))}, y[:, None], (), ()
            )
        else:
            beta = numpyro.sample("beta", dist.Normal(jnp.zeros((2, SLOPES)), 0.5))
            sd = numpyro.sample("sd", dist.Gamma(jnp.full(2, 2), 2))
            densities = curve({"level": level, "beta": beta.T, "sd": sd}, y[:, None], (), x)
        matrix, first = peers._chain(numpyro.sample("leave", dist.Beta(jnp.full(2, 2), 8)))
        log_likelihood = peers._forward(densities, first, lambda p: p[0] * matrix[0] + p[1] * matrix[1])
        numpyro.factor("y", log_likelihood + dist.Gamma(2, 1).log_prob(level).sum())

    peers.STARTS[model] = truth | {"leave": np.full(2, 0.03)}
    values, _, seconds = peers.nuts(model, y, draws)
    return worst_ess(values) / seconds


def _as_array(posterior):
    return np.concatenate([np.reshape(own.data, (*own.shape[:2], -1)) for own in posterior.values()], axis=2)


def custom(folder):
    """NUTS is timed after its warm-up. jaxms is timed both so and for a whole default call, with its search."""
    out = {}
    for name, draws in (("waits", 4000), ("curve", 2000)):
        model, y, x, _ = example(name)
        first = timed(jaxms.sample, model, y, x, progress=False)[1]
        fit, warm = timed(jaxms.sample, model, y, x, seed=1, progress=False)
        rate = fit.summary()["ess_bulk"].min() / warm
        figures = {"converged": fit.diagnose().converged, "first call s": first, "warm s": warm, "ESS/s": rate}
        fit.extend(8, progress=False)
        longer, seconds = timed(fit.extend, 1000, progress=False)
        drawing = worst_ess(_as_array(longer.posterior.isel(draw=slice(-1000, None)))) / seconds
        nuts = in_a_new_process(_nuts_rate, name, draws)
        figures |= {
            "NUTS ESS/s": nuts,
            "whole call: times NUTS": rate / nuts,
            "draws alone: times NUTS": drawing / nuts,
        }
        out |= {f"{name}: {label}": value for label, value in figures.items()}
    return out


def custom_lengths(folder):
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    calls = [
        lambda dates=dates: jaxms.sample(*example("waits", dates)[:2], progress=False) for dates in (DATES, 10 * DATES)
    ]
    for call in calls:
        call()
    short, long = in_turns(calls, 1)
    return {f"a default call, from {DATES} dates: times the time": long / short}
