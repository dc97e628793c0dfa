"""Priors on single terms, and exact restrictions."""

import geweke
import jax
import numpy as np
import pandas as pd
import pytest
from model_cases import COUNTS as FEW_COUNTS
from model_cases import DF, GARCH, HAMILTON, INDEX, REGRESSION, SLOPE, UNEVEN, VAR, case, smoothing
from model_cases import YY as FEW_YY
from model_cases import X as FEW_X
from scipy import stats

import jaxms
from jaxms import Fixed, HamiltonAR, InputError, Normal, SwitchingGARCH, SwitchingRegression, SwitchingVAR
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind

rng = np.random.default_rng(0)
X = pd.DataFrame([3, -1] + [2, 0.5] * rng.normal(size=(60, 2)), columns=["oil", "rate"])
Y = 2 + 0.5 * X["oil"] - X["rate"] + 1.5 * rng.normal(size=60)
KNOWN = {"intercept": Fixed(2), "beta[oil]": Fixed(0.4), "beta[rate]": Normal(-0.5, 0.3), "variance": Fixed(2)}
RESTRICTED = SwitchingRegression(1, priors=KNOWN)
NET = Y - 2 - 0.4 * X["oil"]


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(RESTRICTED, Y, X, chains=16, draws=500, warmup=50)


def test_the_posterior_and_evidence_have_their_closed_forms(fit):
    rate, summary = X["rate"].to_numpy(), fit.summary()
    precision = 1 / 0.3**2 + rate @ rate / 2
    free = summary.loc["beta[rate]"]
    assert abs(free["mean"] - (-0.5 / 0.3**2 + rate @ NET / 2) / precision) < 4 * free["mcse_mean"]
    assert free["sd"] == pytest.approx(precision**-0.5, rel=4 / np.sqrt(2 * 8000))
    assert summary.loc[["intercept[0]", "beta[oil]", "variance[0]"], "median"].tolist() == [2, 0.4, 2]
    assert fit.diagnose().converged
    exact = stats.multivariate_normal(-0.5 * rate, 2 * np.eye(60) + 0.3**2 * np.outer(rate, rate)).logpdf(NET)
    evidence = fit.evidence()
    assert abs(evidence.log_evidence - exact) < 4 * evidence.standard_error < 0.05


def test_a_restricted_fit_is_saved_whole(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jaxms.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model and loaded.priors["beta[oil]"] == Fixed(0.4)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())


@pytest.mark.slow
def test_maximum_likelihood_is_restricted_least_squares():
    best, rate = jaxms.maximize(RESTRICTED, Y, X, starts=4), X["rate"].to_numpy()
    assert best.free_parameters == 1
    np.testing.assert_allclose(best.params["beta"], [0.4, rate @ NET / (rate @ rate)], rtol=1e-5)
    np.testing.assert_allclose(best.standard_errors["beta"], [0, np.sqrt(2 / (rate @ rate))], rtol=1e-4)
    with pytest.raises(InputError, match="differs from what the model's priors fix"):
        jaxms.log_likelihood(RESTRICTED, {"beta": [0.5, 1]}, Y, X)


def bound(priors, **options):
    model = SwitchingRegression(lags=2, switching=("intercept", "ar", "beta[oil]"), priors=priors, **options)
    return bind(model, observe(Y, X))


@pytest.mark.parametrize(
    ("terms", "whole"),
    [
        ({"ar[2]": Normal(0.5, 2)}, {"ar": Normal([0, 0.5], [1, 2])}),
        ({"ar[boom, 1]": Normal(3, 1), "ar[1]": Normal(2, 1)}, {"ar": Normal([[2, 0], [3, 0]], 1)}),
        ({"ar[0, :]": Normal({2: 4, 1: 3}, 1)}, {"ar": Normal([[3, 4], [0, 0]], 1)}),
        ({"ar": Fixed(0), "ar[1]": Normal(0, 1)}, {"ar": Fixed([None, 0])}),
        ({"beta[rate]": Fixed(1)}, {"beta": Fixed({"rate": 1})}),
        (
            {"intercept[bust]": Normal(-1, 1), "intercept[1]": Normal(2, 3)},
            {"intercept": Normal([-1, 2], [1, 3])},
        ),
    ],
)
def test_terms_come_to_the_prior_on_the_whole(terms, whole):
    first, second = (bound(priors, regime_names=("bust", "boom")) for priors in (terms, whole))
    renamed = bind(first.model.replace(regime_names=("boom", "bust")), first.data)
    for problem in (first, renamed):
        jax.tree.map(np.testing.assert_allclose, problem.target, second.target)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"beta[oli]": Fixed(0)}, r"Did you mean 'beta\[oil\]'"),
        ({"ar[0]": Fixed(0)}, "which the model lacks"),
        ({"variance[0]": Fixed(1)}, "one number here"),
        ({"variance": Fixed(0)}, "must be positive"),
        ({"beta[0, rate]": Fixed(1)}, "a term that does not switch"),
        ({"ar[1]": jaxms.Gamma(1, 1)}, "give both one kind"),
        ({"intercept": jaxms.Shifts(Normal(0, 1), Normal(0, 1)), "intercept[0]": Fixed(0)}, "on the whole of"),
        ({"ar[1]": Fixed(0), "ar[:, 1]": Fixed(1)}, "twice"),
    ],
)
def test_what_cannot_be_meant_is_refused(priors, message):
    with pytest.raises(InputError, match=message):
        bound(priors)


def test_fixed_values_can_tell_the_regimes_apart():
    assert not bound({"ar[0, 1]": Fixed(1)}).target.ordering.terms
    assert [term.name for term in bound({"intercept": Fixed(0)}).target.ordering.terms] == ["ar"]
    with pytest.raises(InputError, match="go against its order"):
        bound({"intercept": Fixed([1, 0])}, order_by="intercept")


@pytest.mark.slow
def test_a_lag_fixed_at_zero_is_a_lag_left_out():
    priors = {"ar": Normal(0, 0.4)}
    models = HamiltonAR(1, lags=3, priors=priors | {"ar[2]": Fixed(0)}), HamiltonAR(1, lags=(1, 3), priors=priors)
    first, second = (
        jaxms.sample(own.replace(priors={**models[1].resolved(observe(Y)).priors, **own.priors}), Y) for own in models
    )
    ours, theirs = first.summary().drop("ar[2]", errors="ignore"), second.summary()
    free = ours.index.intersection(theirs.index)[:-1]
    errors = np.hypot(ours["mcse_mean"], theirs["mcse_mean"])[free]
    assert len(free) == 4 and ((ours["mean"] - theirs["mean"])[free].abs() < 4 * errors).all()
    one, other = first.evidence(), second.evidence()
    assert abs(one.log_evidence - other.log_evidence) < 4 * np.hypot(one.standard_error, other.standard_error)


@pytest.mark.slow
def test_chains_start_inside_what_fixed_values_leave():
    with pytest.raises(InputError, match="no parameters that are stationary"):
        jaxms.sample(HamiltonAR(1, priors={"ar": Fixed(1)}), Y)
    persistent = jaxms.sample(SwitchingGARCH(1, priors={"beta": Fixed(0.99)}), Y, chains=16)
    assert persistent.diagnose().converged and persistent.posterior["alpha"].max() < 0.01


@pytest.mark.slow
def test_the_verbs_keep_to_the_restrictions(tmp_path):
    priors = {"ar[2]": Fixed(0.1), "intercept[high]": Normal(2, 1), "beta": Fixed({"oil": 0.5})}
    model = SwitchingRegression(lags=2, switching="intercept", regime_names=["low", "high"], priors=priors)
    fit = jaxms.sample(model, Y, X).name_regimes(["bust", "boom"])
    assert fit.diagnose().converged and (fit.extend(10).posterior["ar"].sel(lag=2) == 0.1).all()
    assert np.isfinite(fit.forecast(2, X[:2].to_numpy()).summary()).all(axis=None)
    assert "ar[2]" not in fit.sensitivity().index
    fit.report(tmp_path / "report.html")

    batch = jaxms.sample_many(model, pd.DataFrame({"one": Y, "other": 10 * Y}), X).summary()
    assert batch["median"].xs("beta[oil]", level="parameter").tolist() == [0.5, 0.5]
    alike = SwitchingRegression(lags=2, priors={"ar[2]": Fixed(0.1), "intercept": Normal(0, 1)})
    assert (jaxms.simulate(alike, length=20).params["ar"].sel(lag=2) == 0.1).all()
    calibration = jaxms.calibrate(alike, length=30, replications=200)
    assert calibration.passed, calibration
    assert (jaxms.sample(alike, Y).relabel("variance").posterior["ar"].sel(lag=2) == 0.1).all()


BOTH = ("intercept", "variance")
CASES = [
    case(
        "regression",
        SwitchingRegression(
            3,
            lags=2,
            errors="student",
            switching=(*BOTH, "df"),
            order_by="variance",
            priors=REGRESSION
            | SLOPE
            | {"intercept[0]": Fixed(0.3), "ar[2]": Fixed(-0.2), "variance[1]": Fixed(1.2)}
            | {"df": DF, "df[2]": Fixed(5), "intercept[1]": jaxms.Centered(1, 0.5)},
        ),
        slow=True,
        exog=FEW_X,
        jumps=True,
    ),
    case(
        "hamilton",
        HamiltonAR(lags=2, switching=("mean", "ar"), priors=HAMILTON | {"ar[2]": Fixed(0.3), "variance": Fixed(2)}),
        slow=True,
        jumps=True,
    ),
    case(
        "processes",
        HamiltonAR(
            {"a": 2, "b": 2},
            lags=2,
            switching={"a": "ar", "b": "variance"},
            priors=HAMILTON | {"ar[0, 2]": Fixed(0), "variance[0]": Fixed(1), "mean": Fixed(1)},
        ),
        slow=True,
    ),
    case(
        "var",
        SwitchingVAR(transitions=UNEVEN, priors=VAR | {"ar[a, b]": Fixed(0.1), "covariance": Fixed([[2, 0], [0, 1]])}),
        FEW_YY,
        slow=True,
    ),
    case(
        "garch",
        SwitchingGARCH(errors="student", priors=GARCH | {"beta[0]": Fixed(0.5), "intercept": Fixed(0), "df": Fixed(6)}),
        slow=True,
    ),
    case("smoothing", smoothing(0, 2, priors={**smoothing(0, 2).priors} | {"alpha": Fixed(0.4)}), slow=True),
    case(
        "poisson",
        jaxms.SwitchingPoisson(priors=INDEX | {"intercept[0]": Fixed(0.1)}),
        FEW_COUNTS,
        slow=True,
        exog=FEW_X,
    ),
    case("rates", jaxms.SwitchingPoisson(priors={"rate[1]": Fixed(3)}), FEW_COUNTS, slow=True),
]


@pytest.mark.parametrize(("model", "y", "options"), CASES)
def test_the_sweep_keeps_the_restricted_joint_distribution(model, y, options):
    assert geweke.passes(geweke.z_scores(model, y, **options))
