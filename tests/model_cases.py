"""Small models that between them use every family, block and option."""

import custom_cases
import numpy as np
import pandas as pd
import pytest
from structural_cases import STRUCTURAL_CASES

import jaxms
from jaxms import (
    Beta,
    BusinessCycle,
    DurationDependent,
    Gamma,
    HamiltonAR,
    InverseGamma,
    InverseWishart,
    Logistic,
    Markov,
    Normal,
    Periodic,
    Ratios,
    Shifts,
    SwitchingGARCH,
    SwitchingPoisson,
    SwitchingProbit,
    SwitchingRegression,
    SwitchingSmoothing,
    SwitchingVAR,
    Uniform,
)

rng = np.random.default_rng(0)
DATES = pd.period_range("2000Q2", periods=9, freq="Q")
# Only the mean, scale and first values of these matter, and they are far from 0 and 1 to exercise the units.
Y = pd.Series(1 + 1.5 * rng.normal(size=9), DATES)
YY = pd.DataFrame([1, -0.5] + [1.5, 0.7] * rng.normal(size=(9, 2)), DATES, ["a", "b"])
X = pd.DataFrame({"x": 1 + 2 * rng.normal(size=9)}, DATES)
HOLES, YY_HOLES = Y.copy(), YY.copy()
HOLES.iloc[[3, 4, 7]] = YY_HOLES.iloc[[1, 5], 0] = YY_HOLES.iloc[5, 1] = np.nan

UNEVEN = Markov([[3, 1], [2, 1.5]])
SEASONAL = Periodic("quarter", [[[4, 1], [1, 2]], [[1, 2], [3, 1]], [[2, 1], [1, 5]], [[1, 1], [4, 1]]])
HALVES = jaxms.Seasons("quarter", {"cold": [1, 4], "warm": [2, 3]})
LOGISTIC = Logistic(Normal(-0.5, 1), Normal(0.3, 0.6))
VARIANCE, AR, DF = InverseGamma(3, 3), Normal(0.1, 0.35), Gamma(3, 0.4)
REGRESSION = {"intercept": Normal(0.5, 1), "ar": AR, "variance": VARIANCE}
HAMILTON = {"mean": Normal(0.5, 1.2), "ar": Normal(0.2, 0.5), "variance": VARIANCE}
COVARIANCE = InverseWishart(7, [[6, 1], [1, 3]])
VAR = {"mean": Normal([1, 0], 1), "ar": AR, "covariance": COVARIANCE}
SLOPE = {"beta": Normal(0.2, 0.5)}
SIMS = SwitchingRegression(lags=1, switching="variance", transitions=UNEVEN, priors=REGRESSION)
GARCH = {"intercept": Normal(0.5, 1), "variance": VARIANCE}
COUNTS, OUTCOMES = (2 * Y).abs().round(), (Y > 1).astype(float)
EXPOSED = X.assign(size=rng.uniform(0.5, 3, 9))
INDEX = {"intercept": Normal(0.2, 0.8), "beta": Normal(0.1, 0.3)}
AGING = DurationDependent(3, Normal(-0.5, 1), Normal(0.2, 0.6))
OUTLIERS = {"outlier_chance": Beta(2, 5)}
TWO, SPELLS = {"a": 2, "b": 2}, list("xxxxyyzzz")


def smoothing(low, high, **options):
    priors = {"growth": Normal(0.3, 1), "alpha": Uniform(low, high), "level0": Normal(1, 1), "variance": VARIANCE}
    return SwitchingSmoothing(**{"transitions": UNEVEN, "priors": priors, "max_histories": 4} | options)


def case(name, model, y=Y, slow=False, **options):
    return pytest.param(model, y, options, id=name, marks=pytest.mark.slow if slow else ())


CASES = [
    case("volatility", SIMS),
    case(
        "periodic, seasonal terms, gaps, jumps",
        SwitchingRegression(
            lags=(1, 2),
            switching=("intercept", "ar[2]", "variance"),
            seasonal=("intercept", "beta", "variance"),
            order_by={"intercept": 0.3, "-ar[2]": 0.1},
            transitions=Periodic(HALVES, SEASONAL.concentration[:2]),
            priors=REGRESSION | SLOPE,
        ),
        exog=X,
        jumps=True,
    ),
    case(
        "student, logistic, missing lags, known regimes",
        SwitchingRegression(
            3,
            lags=1,
            switching=("intercept", "df"),
            errors="student",
            transitions=LOGISTIC,
            priors=REGRESSION | {"df": DF},
        ),
        HOLES,
        True,
        transition_exog=X,
        known_regimes={DATES[2]: 0},
    ),
    case(
        "hamilton, all switching",
        HamiltonAR(lags=2, switching=("variance", "mean", "ar"), transitions=SEASONAL, priors=HAMILTON | SLOPE),
        exog=X,
    ),
    case(
        "albert and chib",
        HamiltonAR(
            lags=2,
            switching=("mean", "variance"),
            initial="conditional",
            visit_all=True,
            transitions=UNEVEN,
            priors={
                "mean": Shifts(Normal(0, 1), Normal(0.5, 1)),
                "ar": AR,
                "variance": Ratios(VARIANCE, InverseGamma(3, 4)),
            },
        ),
        jumps=True,
    ),
    case(
        "hamilton, local updates",
        HamiltonAR(lags=(1, 3), max_histories=2, transitions=UNEVEN, priors=HAMILTON),
        slow=True,
    ),
    case(
        "hamilton, local updates, all switching",
        HamiltonAR(3, lags=2, switching=("mean", "ar", "variance"), max_histories=3, priors=HAMILTON | SLOPE),
        slow=True,
        exog=X,
        known_regimes={DATES[6]: 1},
    ),
    case(
        "relabelled jumps",
        SwitchingRegression(
            3,
            transitions=Markov([[3, 1, 1], [1, 2, 2], [2, 1, 5]]),
            priors={"intercept": Normal(0, 1), "variance": VARIANCE},
        ),
        slow=True,
        jumps=True,
    ),
    case("harris, relabelled jumps", SwitchingVAR(transitions=UNEVEN, priors=VAR), YY, True, jumps=True),
    case(
        "harris, missing",
        SwitchingVAR(lags=2, order_by="covariance[b]", transitions=UNEVEN, priors=VAR),
        YY_HOLES,
        True,
    ),
    case("harris", SwitchingVAR(transitions=UNEVEN, priors=VAR), YY),
    case(
        "intercept var, student, fixed entries",
        SwitchingVAR(
            3,
            form="intercept",
            switching=("intercept", "covariance"),
            order_by="intercept[b]",
            errors="student",
            transitions=Markov([[3, 1, 0], [1, 2, 1], [1, 1, 2]], fixed=[[None] * 3, [0.2, None, None], [None] * 3]),
            priors={"intercept": Normal(0, 1), "ar": AR, "covariance": COVARIANCE, "df": DF} | SLOPE,
        ),
        YY,
        True,
        exog=X,
    ),
    case("smoothing near 0.2", smoothing(0.1, 0.3), slow=True),
    case("smoothing near 1.8", smoothing(1.7, 1.9), slow=True),
    case("smoothing", smoothing(0, 2)),
    case(
        "smoothing, everything",
        smoothing(0, 2, regimes=3, visit_all=True, transitions=Periodic(HALVES, 2)),
        HOLES,
        True,
        jumps=True,
    ),
    case(
        "smoothing, logistic, known",
        smoothing(0, 2, transitions=LOGISTIC),
        Y,
        True,
        transition_exog=X,
        known_regimes={DATES[4]: 1},
    ),
    case("one regime", HamiltonAR(1, lags=2, priors=HAMILTON), slow=True),
    case("eight regimes", SIMS.replace(regimes=8, transitions=Markov(1)), slow=True),
    case("sparse weights", SIMS.replace(regimes=3, transitions=Markov(0.05)), slow=True),
    case(
        "ordered variances with a gap",
        SIMS.replace(regimes=3, transitions=Markov(2), order_by={"variance": 0.2}),
        slow=True,
    ),
    case(
        "change points",
        SwitchingRegression(3, lags=1, transitions=Markov.change_points(3, durations=3), priors=REGRESSION),
        slow=True,
        jumps=True,
    ),
    case(
        "switching slopes",
        SwitchingRegression(lags=1, switching=("intercept", "ar"), transitions=UNEVEN, priors=REGRESSION),
        slow=True,
    ),
    case(
        "common intercept",
        SwitchingRegression(lags=1, switching=("beta", "ar"), priors=REGRESSION | SLOPE),
        slow=True,
        exog=X,
    ),
    case(
        "no lags, missing",
        SwitchingRegression(errors="student", priors={"intercept": Normal(0, 1), "variance": VARIANCE, "df": DF}),
        HOLES,
        True,
        jumps=True,
    ),
    case(
        "hamilton, missing",
        HamiltonAR(lags=2, transitions=LOGISTIC, priors=HAMILTON),
        HOLES,
        True,
        transition_exog=X,
        jumps=True,
    ),
    case(
        "hamilton, student",
        HamiltonAR(lags=2, switching=("variance", "df"), errors="student", priors=HAMILTON | {"df": DF}),
        HOLES,
        True,
    ),
    case("hamilton, one lag switches", HamiltonAR(3, lags=2, switching=("ar[2]",), priors=HAMILTON), slow=True),
    case(
        "hamilton, variance alone",
        HamiltonAR(lags=2, switching="variance", transitions=UNEVEN, priors=HAMILTON),
        slow=True,
    ),
    case(
        "hamilton, ratios",
        HamiltonAR(lags=2, switching=("mean", "variance"), priors=HAMILTON | {"variance": Ratios(VARIANCE, VARIANCE)}),
        slow=True,
    ),
    case(
        "hamilton, local, visiting",
        HamiltonAR(3, lags=2, max_histories=9, visit_all=True, transitions=Periodic(HALVES, 2), priors=HAMILTON),
        slow=True,
        jumps=True,
    ),
    case(
        "harris, by mean",
        SwitchingVAR(order_by={"mean[a]": 0.2}, min_determinant=0.3, transitions=SEASONAL, priors=VAR),
        YY,
        True,
        jumps=True,
    ),
    case(
        "harris, common dynamics",
        SwitchingVAR(lags=2, switching="mean", transitions=LOGISTIC, priors=VAR),
        YY,
        True,
        transition_exog=X,
    ),
    case(
        "harris, student",
        SwitchingVAR(switching=("ar", "df"), errors="student", priors=VAR | {"df": DF}),
        YY,
        True,
        known_regimes={DATES[3]: 1},
    ),
    case(
        "intercept var, common intercept",
        SwitchingVAR(
            form="intercept",
            switching=("covariance", "ar"),
            priors={"intercept": Normal(0, 1), "ar": AR, "covariance": COVARIANCE},
        ),
        YY,
        True,
    ),
    case("garch", SwitchingGARCH(transitions=UNEVEN, priors=GARCH), slow=True),
    case(
        "garch, exponential, skewed, covariates, jumps",
        SwitchingGARCH(
            form="egarch",
            errors="skewed",
            switching=("variance", "gamma", "beta", "slope", "skew"),
            priors=GARCH | {"df": DF, "slope": SLOPE["beta"], "skew": Gamma(4, 4)},
        ),
        slow=True,
        exog=X,
        jumps=True,
    ),
    case(
        "garch, exponential, outliers, sequences",
        SwitchingGARCH(form="egarch", errors="outliers", priors=GARCH | OUTLIERS),
        slow=True,
        sequences=SPELLS,
    ),
    case(
        "garch, skewed, fixed df",
        SwitchingGARCH(form="gjr", errors="skewed", priors=GARCH | {"df": jaxms.Fixed(5)}),
        slow=True,
    ),
    case(
        "gjr, student, a lag, jumps",
        SwitchingGARCH(asymmetric=True, lags=1, errors="student", priors=GARCH | {"ar": AR, "df": DF}),
        slow=True,
        jumps=True,
    ),
    case(
        "garch, partly common, logistic, known",
        SwitchingGARCH(
            asymmetric=True,
            switching=("intercept", "beta", "df"),
            errors="student",
            transitions=LOGISTIC,
            priors=GARCH | {"df": DF, "beta": Normal([0.3, 0.5], 0.2), "alpha": Uniform(0.05, 0.4)},
        ),
        slow=True,
        transition_exog=X,
        known_regimes={DATES[4]: 1},
    ),
    case(
        "poisson, several series, missing",
        SwitchingPoisson(exposure="size", transitions=UNEVEN, priors={"rate": Gamma(2, [0.7, 2])}),
        YY.abs().round().where(HOLES.notna(), axis=0),
        True,
        exog=EXPOSED[["size"]],
    ),
    case(
        "poisson, several series, covariates",
        SwitchingPoisson(switching=("intercept", "beta"), priors=INDEX),
        YY.abs().round(),
        True,
        exog=X,
    ),
    case(
        "poisson, exposure, missing",
        SwitchingPoisson(3, exposure="size", transitions=Periodic(HALVES, 2), priors={"rate": Gamma(2, 0.7)}),
        COUNTS.where(HOLES.notna()),
        exog=EXPOSED[["size"]],
    ),
    case(
        "poisson, covariates, jumps",
        SwitchingPoisson(switching=("intercept", "beta"), exposure="size", transitions=UNEVEN, priors=INDEX),
        COUNTS,
        True,
        exog=EXPOSED,
        jumps=True,
    ),
    case(
        "poisson, a gap, visiting",
        SwitchingPoisson(order_by={"rate": 0.5}, visit_all=True, priors={"rate": Gamma([1, 3], 0.7)}),
        COUNTS,
        True,
    ),
    case("probit", SwitchingProbit(transitions=UNEVEN, priors=INDEX), OUTCOMES, True, exog=X),
    case(
        "probit, one slope switches, logistic, missing",
        SwitchingProbit(switching="beta[size]", transitions=LOGISTIC, priors=INDEX),
        OUTCOMES.where(HOLES.notna()),
        True,
        exog=EXPOSED,
        transition_exog=X,
        jumps=True,
    ),
    case(
        "outliers, learned, missing lags, jumps",
        SwitchingRegression(
            3,
            lags=1,
            switching=("intercept", "outlier_chance"),
            errors="outliers",
            transitions=Markov.learned(),
            priors=REGRESSION | OUTLIERS,
        ),
        HOLES,
        True,
        jumps=True,
    ),
    case(
        "outliers, learned, hamilton, processes, sequences",
        HamiltonAR(
            TWO,
            switching={"a": ("mean", "outlier_chance"), "b": "variance"},
            errors="outliers",
            transitions=Markov.learned(),
            priors=HAMILTON | OUTLIERS,
        ),
        Y,
        True,
        sequences=SPELLS,
    ),
    case("outliers, var", SwitchingVAR(errors="outliers", priors=VAR | OUTLIERS), YY_HOLES, True),
    case("outliers, garch", SwitchingGARCH(errors="outliers", priors=GARCH | OUTLIERS), slow=True),
    case(
        "business cycle, partly fixed",
        BusinessCycle(
            eras=1,
            priors={"growth": Normal([-1, 1], 2), "growth[recession]": jaxms.Fixed(-0.5), "variance": VARIANCE}
            | OUTLIERS
            | {"outlier_chance[recession]": jaxms.Fixed(0.3)},
        ),
        slow=True,
    ),
    case("learned", SIMS.replace(transitions=Markov.learned(longest=50)), slow=True),
    case(
        "business cycle",
        BusinessCycle(
            eras=2, transitions=UNEVEN, priors={"growth": Normal([-1, 1], 2), "variance": VARIANCE} | OUTLIERS
        ),
        HOLES,
        True,
    ),
    case("durations", SIMS.replace(transitions=AGING), slow=True),
    case(
        "durations, hamilton, jumps", HamiltonAR(3, lags=1, transitions=AGING, priors=HAMILTON), HOLES, True, jumps=True
    ),
    case("durations, smoothing, visiting", smoothing(0, 2, transitions=AGING, visit_all=True), slow=True),
    case(
        "processes, jumps",
        SwitchingRegression(
            TWO,
            lags=1,
            switching={"a": "intercept", "b": ("variance", "ar")},
            transitions={"a": UNEVEN},
            priors=REGRESSION,
        ),
        slow=True,
        jumps=True,
    ),
    case(
        "processes, hamilton, student, gaps, known",
        HamiltonAR(
            {"a": 2, "b": 3},
            switching={"a": ("mean", "df"), "b": ("variance", "ar")},
            order_by={"variance": 0.1},
            errors="student",
            transitions={"a": LOGISTIC, "b": Periodic(HALVES, 2)},
            priors=HAMILTON | {"df": DF},
        ),
        HOLES,
        True,
        transition_exog=X,
        known_regimes={"a": {DATES[2]: 0}},
    ),
    case(
        "processes, harris", SwitchingVAR(TWO, switching={"a": "covariance", "b": ("mean", "ar")}, priors=VAR), YY, True
    ),
    case(
        "processes, garch",
        SwitchingGARCH(TWO, switching={"a": ("variance", "alpha"), "b": ("intercept", "beta")}, priors=GARCH),
        slow=True,
    ),
    case(
        "processes, poisson",
        SwitchingPoisson({"a": 1, "b": 2}, switching={"b": "rate"}, priors={"rate": Gamma(2, 0.7)}),
        COUNTS,
        True,
    ),
    case(
        "processes, probit, durations, sequences",
        SwitchingProbit(TWO, switching={"a": "intercept", "b": "beta"}, transitions={"b": AGING}, priors=INDEX),
        OUTCOMES,
        True,
        exog=X,
        sequences=SPELLS,
    ),
    case("sequences, missing", SIMS, Y.mask(np.isin(np.arange(9), (2, 7))), True, sequences=SPELLS, jumps=True),
    case(
        "sequences, hamilton, logistic",
        HamiltonAR(transitions=LOGISTIC, priors=HAMILTON),
        Y,
        True,
        transition_exog=X,
        sequences=SPELLS,
    ),
    case(
        "sequences, local updates, periodic",
        HamiltonAR(max_histories=2, transitions=SEASONAL, priors=HAMILTON),
        Y,
        True,
        sequences=SPELLS,
    ),
    case("sequences, garch, durations", SwitchingGARCH(transitions=AGING, priors=GARCH), Y, True, sequences=SPELLS),
    case("sequences, var", SwitchingVAR(transitions=UNEVEN, priors=VAR), YY, True, sequences=SPELLS),
    *STRUCTURAL_CASES,
]
CASES += custom_cases.cases(case, Y, HOLES, YY, EXPOSED)
