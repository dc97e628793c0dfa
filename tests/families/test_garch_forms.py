"""EGARCH, skewed errors and covariates, against a filter and a density that are written out in NumPy."""

import itertools

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import integrate, special, stats

import jaxms
from jaxms import SwitchingGARCH
from jaxms.families.parts import garch_scoring
from jaxms.inputs.observations import observe
from jaxms.parameters.state import State
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import bind
from jaxms.posterior.observation.unit import SkewedErrors, UnitOutlierErrors
from jaxms.posterior.values import internal_values

slow = pytest.mark.slow
rng = np.random.default_rng(0)
X = pd.DataFrame({"rate": 3 + rng.normal(size=151), "news": 0.1 * rng.normal(size=151)})
Y = pd.Series(2 + 0.4 * X["rate"] + 1.5 * rng.standard_t(5, 151))
MATRIX = np.array([[0.8, 0.2], [0.3, 0.7]])
SWITCHING = ("variance", "alpha", "gamma", "beta", "intercept", "slope[rate]", "df", "skew")
PARAMS = {
    "intercept": [1.5, 2.5],
    "ar": [0.1],
    "slope": [[0.3, -1], [0.5, -1]],
    "omega": [0.2, 0.5],
    "alpha": [0.2, 0.1],
    "gamma": [0.05, 0.15],
    "beta": [0.5, 0.8],
    "df": [4.0, 9.0],
    "skew": [0.7, 1.3],
    "transition": MATRIX,
}


class Skewed:
    """Its moments come from quadrature."""

    def __init__(self, df, skew):
        self.df, self.skew, self.mean, self.sd = df, skew, 0, 1
        mean, square = self.expect(lambda u: u), self.expect(np.square)
        self.mean, self.sd = mean, np.sqrt(square - mean**2)

    def pdf(self, z):
        u = self.mean + self.sd * z
        return 2 * self.sd / (self.skew + 1 / self.skew) * stats.t.pdf(u / self.skew ** np.sign(u), self.df)

    def expect(self, function, upper=np.inf):
        ends = np.unique(np.minimum([-np.inf, 0, -self.mean / self.sd, np.inf], upper))
        pieces = itertools.pairwise(ends)
        return sum(integrate.quad(lambda z: function(z) * self.pdf(z), *own, epsabs=1e-12)[0] for own in pieces)


def filtered(form, y, x):
    """The log-likelihood, and each regime's chance, mean and sd at the last date of x."""
    p = {name: np.array(value) for name, value in PARAMS.items()}
    laws = [Skewed(*own) for own in zip(p["df"], p["skew"], strict=True)]
    mean_absolute = np.array([law.expect(np.abs) for law in laws])
    means = p["intercept"] + p["ar"] * y[: len(x) - 1, None] + x[1:] @ p["slope"].T
    level = p["omega"] / (1 - p["beta"] - (form == "gjr") * (p["alpha"] + p["gamma"] / 2))
    h, chances, total = level if form == "gjr" else np.exp(level), oracles.stationary(MATRIX), 0
    for date, error in enumerate(y[1:, None] - means[: len(y) - 1]):
        z = error / np.sqrt(h)
        if date:
            joint = chances * [law.pdf(own) for law, own in zip(laws, z, strict=True)] / np.sqrt(h)
            chances, total = joint / joint.sum() @ MATRIX, total + np.log(joint.sum())
        if form == "gjr":
            h = p["omega"] + (p["alpha"] + p["gamma"] * (error < 0)) * error**2 + p["beta"] * h
        else:
            h = np.exp(p["omega"] + p["alpha"] * (np.abs(z) - mean_absolute) + p["gamma"] * z) * h ** p["beta"]
    return total, chances, means[-1], np.sqrt(h), laws


def model_of(form):
    return SwitchingGARCH(form=form, errors="skewed", lags=1, switching=SWITCHING)


@pytest.mark.parametrize("form", ["egarch", pytest.param("gjr", marks=slow)])
def test_the_likelihood_is_that_of_a_numpy_filter(form):
    expected = filtered(form, Y.to_numpy(), X.to_numpy())[0]
    assert jaxms.log_likelihood(model_of(form), PARAMS, Y, X) == pytest.approx(expected, abs=1e-7)


@slow
def test_pooled_sequences_each_start_their_variances_afresh():
    labels = np.arange(151) // 60
    expected = sum(filtered("egarch", Y[labels == own].to_numpy(), X[labels == own].to_numpy())[0] for own in range(3))
    assert jaxms.log_likelihood(model_of("egarch"), PARAMS, Y, X, sequences=labels) == pytest.approx(expected, abs=1e-7)


@slow
def test_predictions_have_the_stated_law():
    _, chances, means, sds, laws = filtered("egarch", Y[:150].to_numpy(), X.to_numpy())
    params = PARAMS | {"variance": np.exp(np.divide(PARAMS["omega"], 1 - np.array(PARAMS["beta"])))}
    fit = point_fit(model_of("egarch"), params, Y[:149], np.zeros((4000, 147)), exog=X[:149])

    def cdf(y):
        return chances @ [law.expect(np.ones_like, z) for law, z in zip(laws, (y - means) / sds, strict=True)]

    update = fit.update(Y[149:150], X[149:150])
    last, mean = update.update(Y[150:], X[150:]).predictions.iloc[0], chances @ means
    expected = [mean, np.sqrt(chances @ (sds**2 + (means - mean) ** 2)), cdf(Y[150])]
    np.testing.assert_allclose(last[["mean", "sd", "pit"]], expected, rtol=1e-7)
    draws, points = update.forecast(1, X[150:], draws=4000).draws.to_numpy(), mean + np.array([-4, -1, 0, 1, 4])
    shares = np.array([cdf(point) for point in points])
    oracles.assert_within_errors((draws < points).mean(axis=0), shares, np.sqrt(shares * (1 - shares) / len(draws)))


def test_the_mean_absolute_errors(x64):
    for df, skew in ((2.5, 0.4), (5.0, 1.0), (40.0, 3.0)):
        found = SkewedErrors(prior=None, skew_prior=None).mean_absolute({"df": np.r_[df], "skew": np.r_[skew]})
        assert found[0] == pytest.approx(Skewed(df, skew).expect(np.abs), rel=1e-6)
    chances, scales = oracles.outlier_chances(0.1), oracles.OUTLIER_SCALES
    found = UnitOutlierErrors(prior=None).mean_absolute({"outlier_chance": np.r_[0.1]})
    assert found[0] == pytest.approx(stats.halfnorm.mean() * chances @ scales / np.sqrt(chances @ scales**2))


@slow
@pytest.mark.parametrize(("form", "errors"), [("gjr", "student"), ("egarch", "normal"), ("egarch", "student")])
def test_one_regime_has_the_likelihood_of_the_arch_package(form, errors):
    """It starts its variances in another way, which the later dates have forgotten."""
    arch = pytest.importorskip("arch")
    own = {"intercept": 2.0, "ar": [0.1], "slope": [0.4, -1], "omega": 0.3, "alpha": 0.2, "gamma": 0.1, "beta": 0.6}
    own |= {"df": 6.0} if errors == "student" else {}
    theirs = dict(own)
    if (form, errors) == ("egarch", "student"):  # it centres |z| by the mean of a normal one
        mean_absolute = 2 * np.sqrt(4) / (5 * special.beta(0.5, 3))
        theirs["omega"] += own["alpha"] * (np.sqrt(2 / np.pi) - mean_absolute)
    options = {"vol": "GARCH" if form == "gjr" else "EGARCH", "o": 1, "dist": "t" if "df" in own else "normal"}
    model = SwitchingGARCH(1, form=form, errors=errors, lags=1)
    result = arch.arch_model(Y, X, mean="ARX", lags=1, rescale=False, **options).fix(np.hstack(list(theirs.values())))
    ours = [jaxms.log_likelihood(model, own, Y[:end], X[:end]) for end in (130, 151)]
    shape = [own["df"]] if "df" in own else []
    errors, variances = result.resid[130:], result.conditional_volatility[130:] ** 2
    expected = result.model.distribution.loglikelihood(shape, errors, variances)
    assert ours[1] - ours[0] == pytest.approx(expected, abs=1e-8)


@slow
@pytest.mark.parametrize("form", ["egarch", "gjr"])
def test_the_scoring_step_has_the_true_gradient_and_jacobian(form, x64):
    """A wrong gradient would still keep the posterior, so no other test would see it."""
    problem = bind(model_of(form), observe(Y[:30], X[:30], sequences=np.arange(30) // 20))
    params = internal_values(problem, PARAMS)
    equation, state = problem.target.equation, State(params, (np.arange(28) // 5 % 2).astype(np.int8))
    free = flatten(equation.moved, params)
    expand = jax.jit(lambda free: garch_scoring.expand(equation, state, free))
    steps = 1e-6 * np.eye(len(free))
    slopes = [(expand(free + step).log_density - expand(free - step).log_density)[0] / 2e-6 for step in steps]
    np.testing.assert_allclose(expand(free).gradient[0], slopes, rtol=1e-5, atol=1e-6)

    def values(free):
        each = unflatten(equation.moved, free)[0]
        return jax.numpy.concatenate([own.as_real.unconstrain(each[name]) for name, own in equation.moved.items()])

    assert unflatten(equation.moved, free)[1] == pytest.approx(np.linalg.slogdet(jax.jacfwd(values)(free))[1])


@slow
def test_the_forms_of_a_gpu_have_it_too(gpu_forms, x64):
    test_the_scoring_step_has_the_true_gradient_and_jacobian("gjr", x64)


@slow
def test_a_variance_that_runs_away_leaves_the_other_regime_its_likelihood():
    params = {name: PARAMS[name] for name in ("omega", "transition")} | {"beta": 0.9, "alpha": 0.1, "gamma": [0, -3]}
    assert np.isfinite(jaxms.log_likelihood(SwitchingGARCH(form="egarch", intercept=False), params, Y))


@slow
@pytest.mark.filterwarnings("ignore:The chains disagree")
def test_a_chain_whose_persistence_has_rounded_to_its_bound_moves_off_it():
    start = {"intercept": 3.0, "variance": [1.0, 9.0], "alpha": [0.1, 0.9999 - 0.75], "beta": 0.75}
    run = {"chains": 8, "warmup": 0, "draws": 100, "jumps": False}
    fit = jaxms.sample(SwitchingGARCH(), Y, start=start | {"transition": MATRIX}, **run)
    persistence = (fit.posterior["alpha"] + fit.posterior["beta"]).isel(draw=-1)
    assert not fit.diagnose().blocks["failures"].any() and (persistence < 0.9998).all()
