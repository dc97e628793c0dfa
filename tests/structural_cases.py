"""The cases of `model_cases` for structural VARs and Sims and Zha's prior.

A draw of A from the prior can be all but singular, and a series with lags then overflows. So most have only covariates.
"""

import numpy as np
import pandas as pd
import pytest

from jaxms import Beta, Gamma, InverseGamma, InverseWishart, Markov, Normal, SimsZha, SwitchingSVAR, SwitchingVAR

rng = np.random.default_rng(1)
DATES = pd.period_range("2000Q2", periods=9, freq="Q")
Y = pd.DataFrame([1, -0.5, 2] + [1.5, 0.7, 1] * rng.normal(size=(9, 3)), DATES, ["a", "b", "c"])
X = pd.DataFrame({"x": 1 + 2 * rng.normal(size=9)}, DATES)
HOLES = Y.mask(np.isin(np.arange(27).reshape(9, 3), (7, 15, 17)))
UNEVEN = Markov([[3, 1], [2, 1.5]])
PRIORS = {"intercept": Normal(0, 1), "beta": Normal(0, 0.3), "variance": InverseGamma(1.5, 1)}
SIMULTANEOUS = [[1, 0, 0], [1, 1, 1], [0, 1, 1]]
TIGHT = SimsZha(Gamma(4, 4000), own_lag={"a": 0.5}, sum_of_coefficients=2, initial_observation=0.5)


def case(name, model, y=Y, slow=True, **options):
    return pytest.param(model, y, options, id=name, marks=pytest.mark.slow if slow else ())


STRUCTURAL_CASES = [
    case(
        "svar, heteroskedasticity",
        SwitchingSVAR(lags=0, identify="heteroskedasticity", transitions=UNEVEN, priors=PRIORS),
        slow=False,
        exog=X,
    ),
    case(
        "svar, mask, processes, outliers, gaps",
        SwitchingSVAR(
            {"p": 2, "v": 3},
            lags=0,
            switching={"p": ("equation[b]", "variance[a]"), "v": ("variance[b]", "equation[a]")},
            identify=SIMULTANEOUS,
            errors="outliers",
            transitions={"p": UNEVEN},
            priors=PRIORS | {"outlier_chance": Beta(2, 5)},
        ),
        HOLES,
        exog=X,
    ),
    case(
        "svar, heteroskedasticity, one equation",
        SwitchingSVAR(
            {"p": 2, "v": 2},
            lags=0,
            switching={"p": "equation[c]", "v": "variance"},
            identify="heteroskedasticity",
            priors={name: PRIORS[name] for name in ("intercept", "variance")},
        ),
    ),
    case(
        "svar, heteroskedasticity, student, jumps",
        SwitchingSVAR(
            lags=0,
            identify="heteroskedasticity",
            errors="student",
            priors={"df": Gamma(3, 0.4), "intercept": Normal(0, 0.3)},
        ),
        Y[["a", "b"]],
        jumps=True,
    ),
    case(
        "svar, recursive, lags, learned tightness",
        SwitchingSVAR(lags=2, switching=("equation[b]", "variance"), transitions=UNEVEN, priors={"ar": TIGHT}),
        Y[["a", "b"]][:5],
    ),
    case(
        "intercept var, sims and zha, learned tightness",
        SwitchingVAR(
            lags=2,
            form="intercept",
            switching=("intercept", "covariance"),
            priors={
                "ar": SimsZha(Gamma(8, 40), own_lag=[0.5, 0.8]),
                "intercept": Normal(0.5, 1),
                "covariance": InverseWishart(7, [[6, 1], [1, 3]]),
            },
        ),
        Y[["a", "b"]],
        exog=X,
    ),
]
