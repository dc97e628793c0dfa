"""Users' own models, and the cases of them that join `model_cases`."""

import importlib.util

import jax
import jax.numpy as jnp
from jax.scipy import stats

from jaxms import (
    CustomModel,
    DurationDependent,
    Fixed,
    Gamma,
    InverseGamma,
    InverseWishart,
    Markov,
    Normal,
    SwitchingNegativeBinomial,
)


def waits(p, y, past, x):
    return stats.gamma.logpdf(y, p["shape"], scale=p["mean"] / p["shape"])


def draw_wait(key, p, past, x):
    return jax.random.gamma(key, p["shape"]) * p["mean"] / p["shape"]


WAITS = CustomModel(waits, {"mean": Gamma(3, 1.5), "shape": Gamma(6, 2)}, switching="mean", draw=draw_wait)


def normal_around(mean, priors, **options):
    """y ~ N(mean(p, past, x), p["variance"])."""
    return CustomModel(
        lambda p, y, past, x: stats.norm.logpdf(y, mean(p, past, x), jnp.sqrt(p["variance"])),
        {**priors, "variance": priors.get("variance", InverseGamma(3, 1))},
        draw=lambda key, p, past, x: mean(p, past, x) + jnp.sqrt(p["variance"]) * jax.random.normal(key),
        **options,
    )


SATURATING = normal_around(
    lambda p, past, x: p["top"] * jnp.tanh(p["speed"] * x[0]),
    {"top": Normal(1, 1), "speed": Gamma(3, 3)},
    switching="top",
)


def counts(p, y, past, x):
    return stats.poisson.logpmf(y, p["rate"])


def draw_count(key, p, past, x):
    return jax.random.poisson(key, p["rate"])


def draw_rates(key, p, weights, y, past, x):
    return jax.random.gamma(key, 2 + y @ weights) / (0.2 + weights.sum(axis=0))


COUNTS = CustomModel(counts, {"rate": Gamma(2, 0.2)}, draw=draw_count)


def vectors(p, y, past, x):
    return stats.multivariate_normal.logpdf(y, p["intercept"] + p["ar"] @ past[0], p["covariance"])


def draw_vector(key, p, past, x):
    return jax.random.multivariate_normal(key, p["intercept"] + p["ar"] @ past[0], p["covariance"])


VAR_PRIORS = {
    "intercept": Normal([1, 0], 1),
    "ar": Normal(0.1, 0.25),
    "covariance": InverseWishart(7, [[6, 1], [1, 3]]),
}
VECTORS = CustomModel(vectors, VAR_PRIORS, switching="intercept", lags=1, shapes={"ar": (2, 2)}, draw=draw_vector)


def with_numpyro():
    import numpyro.distributions as dist

    return normal_around(
        lambda p, past, x: p["level"] + 0.5 * p["weights"][:2] @ past,
        {
            "level": dist.StudentT(6, 0.5, 1),
            "weights": dist.Dirichlet(jnp.full(3, 3.0)),
            "variance": dist.LogNormal(0, 0.5),
        },
        regimes={"a": 2, "b": 2},
        switching={"a": "level", "b": ("variance", "weights")},
        lags=2,
    )


def cases(case, y, holes, yy, exposed):
    whole = (2 * y).abs().round()
    apart = normal_around(
        lambda p, past, x: p["level"] + x @ p["beta"],
        {"level[0]": Normal(0, 1), "level[1]": Normal(1, 0.7), "beta": Normal([0, 0], 0.3), "beta[:, 0]": Fixed(0.2)},
        switching=("level", "beta[1]"),
        transitions=DurationDependent(3, Normal(-0.5, 1), Normal(0.2, 0.6)),
    )

    def draw_variance(key, p, weights, y, past, x):
        squares = jnp.sum(weights * (y[:, None] - p["level"]) ** 2, axis=0)
        return (1 + squares / 2) / jax.random.gamma(key, 3 + weights.sum(axis=0) / 2)

    partly = normal_around(
        lambda p, past, x: p["level"],
        {"level": Normal(1, 1)},
        order_by="variance",
        conditionals={"variance": draw_variance},
    )
    negative = SwitchingNegativeBinomial(
        switching=("intercept", "dispersion"),
        exposure="size",
        priors={"intercept": Normal(0.2, 0.8), "beta": Normal(0.1, 0.3), "dispersion": Gamma(3, 6)},
    )
    optional = [with_numpyro()] if importlib.util.find_spec("numpyro") else []
    return [
        *(case("custom, numpyro, processes, lags", model, y, True, jumps=True) for model in optional),
        case(
            "custom, gaps, jumps", WAITS.replace(transitions=Markov([[3, 1], [2, 1.5]])), holes.abs(), True, jumps=True
        ),
        case("custom, terms, durations", apart, y, True, exog=exposed, jumps=True),
        case("custom, a conditional", partly, y, True, jumps=True),
        case("custom, vectors, no order", VECTORS.replace(order_by=()), yy, True, jumps=True),
        case("negative binomial", negative, whole.mask(holes.isna()), True, exog=exposed, jumps=True),
    ]
