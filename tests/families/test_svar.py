"""Structural VARs and Sims and Zha's prior, against their definitions written out again."""

import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import assert_within_errors
from scipy import special, stats

import jaxms
from jaxms import Fixed, Gamma, InputError, Markov, Minnesota, Normal, SimsZha, SwitchingSVAR, SwitchingVAR
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind

rng = np.random.default_rng(0)
NAMES = ["gdp", "prices", "rate"]
Y = pd.DataFrame([5, -2, 3] + [1, 2, 0.5] * rng.normal(size=(30, 3)), columns=NAMES)
X = pd.DataFrame({"oil": 2 + rng.normal(size=30)})
SIMULTANEOUS = np.array([[1, 0, 0], [1, 1, 1], [0, 1, 1]], bool)
POLICY = {
    "regimes": {"policy": 2, "volatility": 2},
    "switching": {"policy": "equation[rate]", "volatility": "variance"},
}
HETEROSKEDASTIC = {"identify": "heteroskedasticity"}


def test_the_likelihood_is_the_sum_over_all_paths():
    def by_policy(values):
        both = np.stack([values, values])
        both[1, 2] *= rng.uniform(0.5, 1.5, values.shape[1:])
        return both

    a, f = by_policy(SIMULTANEOUS * rng.normal(size=(3, 3))), by_policy(0.3 * rng.normal(size=(3, 5)))
    variances, moves = rng.uniform(0.5, 4, (2, 3)), np.array([[[0.9, 0.1], [0.1, 0.9]], [[0.6, 0.4], [0.4, 0.6]]])
    params = {"contemporaneous": a, "intercept": f[..., 0], "ar": f[:, None, :, 1:4], "beta": f[..., 4:]}
    params |= {"variance": variances, "policy_transition": moves[0], "volatility_transition": moves[1]}
    y, z = Y.to_numpy()[2:6], np.column_stack([np.ones(4), Y[:4], X[2:6]])
    terms = []
    for policy, volatility in itertools.product(itertools.product(range(2), repeat=4), repeat=2):
        m, v = np.array(policy), np.array(volatility)
        shocks = np.einsum("tij,tj->ti", a[m], y) - np.einsum("tij,tj->ti", f[m], z)
        path = np.log(moves[0, m[:-1], m[1:]] * moves[1, v[:-1], v[1:]]).sum() + np.log(0.25)
        terms.append(path + stats.norm.logpdf(shocks, 0, variances[v] ** 0.5).sum() + np.linalg.slogdet(a[m])[1].sum())
    model = SwitchingSVAR(**POLICY, lags=[2], identify=SIMULTANEOUS, priors={"ar": SimsZha("learned")})
    found = jaxms.log_likelihood(model, params | {"tightness": 0.3}, Y[:6], X[:6])
    np.testing.assert_allclose(found, special.logsumexp(terms), rtol=1e-10)


def dummies(scale, mean, own_lag, tightness, lags=2):
    """X and Y, with the constant first. The weights are 2 on the sums, and 3 on the first observation."""
    x = [np.column_stack([np.zeros(3 * lags), np.diag(np.outer(1.0 + np.arange(lags), scale).ravel())]) / tightness]
    y = [np.diag(own_lag * scale) / tightness, np.zeros((3 * lags - 3, 3))]
    x += [
        2 * np.column_stack([np.zeros(3), *[np.diag(own_lag * mean)] * lags]),
        3 * np.r_[1, np.tile(mean, lags)][None],
    ]
    y += [2 * np.diag(own_lag**2 * mean), 3 * mean[None]]
    return np.concatenate([*x, np.eye(1, 1 + 3 * lags) / 0.7]), np.concatenate([*y, np.zeros((1, 3))])


@pytest.mark.parametrize("structural", [False, True])
def test_sims_and_zhas_prior_is_the_posterior_of_its_dummy_observations(structural, x64):
    prior = SimsZha(Gamma(2, 5), own_lag={"gdp": 0.5}, sum_of_coefficients=2, initial_observation=3, scale=[1, 2, 0.5])
    options = {
        "lags": 2,
        "priors": {"ar": prior, "intercept": Normal(0, 0.7 if structural else 0.7 * np.array([1, 2, 0.5]))},
    }
    model = SwitchingSVAR(1, **options) if structural else SwitchingVAR(1, form="intercept", switching=(), **options)
    target, scale = bind(model, observe(Y)).target, np.array([1, 2, 0.5])

    def gap(tightness):
        """Between the two log densities. It is a Jacobian, and so the same everywhere."""
        f, a = rng.normal(0, 0.1, (3, 7)), np.tril(rng.uniform(0.5, 1, (3, 3))) if structural else np.eye(3)
        x, y = dummies(scale, Y[:2].mean().to_numpy(), np.array([0.5, 1, 1]), tightness)
        means, spread = a @ np.linalg.lstsq(x, y, rcond=None)[0].T, np.linalg.inv(x.T @ x)
        sizes = np.ones(3) if structural else scale**2
        expected = sum(stats.multivariate_normal(means[i], sizes[i] * spread).logpdf(f[i]) for i in range(3))
        expected += stats.gamma.logpdf(tightness, 2, scale=0.2) - structural * np.sum((a * scale) ** 2) / 2
        user = {"intercept": f[:, 0], "ar": f[:, 1:].reshape(3, 2, 3).swapaxes(0, 1), "tightness": np.array(tightness)}
        params = target.to_internal(user | {"contemporaneous": a, "transition": np.ones((1, 1))})
        return target.equation.coefficients.log_density(params) - expected

    np.testing.assert_allclose(gap(0.05), gap(0.9), rtol=1e-8)


def test_own_lags_go_by_variable():
    for own_lag in ({"rate": 1}, [0, 0, 1], pd.Series({"rate": 1, "gdp": 0, "prices": 0})):
        prior = SwitchingVAR(lags=2, priors={"ar": Minnesota(own_lag=own_lag)}).resolved(observe(Y)).priors["ar"]
        np.testing.assert_array_equal(prior.mean, [np.diag([0, 0, 1]), np.zeros((3, 3))])
        assert SwitchingSVAR(priors={"ar": Minnesota(own_lag=own_lag)}).resolved(observe(Y)).priors["ar"].own_lag == (
            0,
            0,
            1,
        )


def test_a_mask_can_be_written_in_several_ways():
    table = pd.DataFrame(SIMULTANEOUS, NAMES, NAMES).iloc[::-1, [1, 0, 2]]
    for mask in (np.where(SIMULTANEOUS, np.nan, 0), table, {"prices": ["gdp", "rate"], "rate": "prices"}):
        model = jaxms.spec.from_plain(jaxms.spec.to_plain(SwitchingSVAR(identify=mask).resolved(observe(Y))))
        np.testing.assert_array_equal(model.structure(NAMES).mask, SIMULTANEOUS)
    # Over-identified, though the rank condition does not show it.
    SwitchingSVAR(identify=[[1, 1, 0, 0, 0], [0, 1, 0, 1, 0], [1, 1, 1, 0, 1], [1, 0, 1, 1, 0], [0, 0, 1, 0, 1]])


def test_each_process_is_ordered_by_its_own_equation():
    y, switching = Y.rename(columns={"gdp": "gdp, real"}), {"a": "equation[gdp, real]", "b": "equation[rate]"}
    model = SwitchingSVAR({"a": 2, "b": 3}, switching=switching, order_by="-ar[1, rate, gdp, real]")
    terms = bind(model, observe(y)).target.ordering.terms
    assert [(term.process.name, term.name, term.element) for term in terms] == [
        ("a", "contemporaneous", (0, 0)),
        ("b", "ar", (0, 2, 0)),
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"identify": [[1, 1, 0], [1, 1, 1], [0, 1, 1]]}, "need at least 3"),
        ({"identify": [[1, 1, 0], [1, 1, 0], [0, 0, 1]]}, "mixing some equations"),
        ({"identify": [[1, 1, 0], [0, 1, 1], [1, 0, 1]]}, "mixing some equations"),  # identified, but only locally
        ({"identify": [[0, 1, 0], [1, 0, 0], [1, 1, 1]]}, "its own equation"),
        ({"identify": np.tri(2)}, "y has 3 columns"),
        ({"identify": 2 * np.tri(3)}, "not a valid mask"),
        ({"identify": {"rates": ["gdp"]}}, "Did you mean 'rate'"),
        (HETEROSKEDASTIC | {"regimes": 1}, "two regimes or more"),
        (HETEROSKEDASTIC | {"switching": "equation"}, "two regimes or more"),
        (HETEROSKEDASTIC | {"switching": ("variance", "equation[rate]")}, "a process of their own"),
        (HETEROSKEDASTIC | {"reference": np.ones((3, 3))}, "independent columns"),
        ({"switching": "equation[rates]"}, "Did you mean 'equation.rate.'"),
        ({"switching": "ar"}, "Choose from: 'equation', 'variance'"),
        ({"regimes": {"a": 2, "b": 2}, "switching": {"a": "equation", "b": "equation[rate]"}}, "both 'a' and 'b'"),
        (POLICY | {"order_by": "intercept[gdp]"}, "common to all regimes"),
        ({"priors": {"intercept": Normal(1, 1)}}, "must have the mean 0"),
        ({"priors": {"intercept[gdp]": Fixed(0)}}, "cannot hold 'intercept' fixed"),
        ({"priors": {"ar": Minnesota(cross=0.1)}}, "no own variable"),
        ({"priors": {"ar": SimsZha(own_lag=[1, 1])}}, "own_lag"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        bind(SwitchingSVAR(**options), observe(Y))


@pytest.mark.slow
def test_bognanni_and_herbsts_evidence_with_no_switching(data_folder):
    y = pd.read_csv(data_folder / "us_swz_dynare.csv", index_col=0)
    prior = SimsZha(1, 1.2, scale=[0.0076, 0.0110, 0.0090], mean=[-0.0010, 0.0122, 0.0343])
    model = SwitchingSVAR(1, lags=5, priors={"ar": prior, "intercept": Normal(0, 0.1)})
    evidence = jaxms.sample(model, y, chains=16).evidence()
    assert abs(evidence.log_evidence - 1759.03) < 0.005 + 4 * evidence.standard_error


@pytest.mark.slow
@pytest.mark.parametrize("switching", [{"m": (), "v": "variance"}, {"m": "equation[prices]", "v": "variance"}], ids=str)
def test_the_evidence_counts_every_labelling_of_shocks_and_regimes(switching):
    """Against the mean likelihood over draws from the prior, with no labels at all."""
    y, count, sizes = Y[["gdp", "prices"]][:6].to_numpy() - [5, -2], 400_000, (2 if switching["m"] else 1, 2)
    priors = {"contemporaneous": Normal(0, 1), "intercept": Normal(0, 0.5), "variance": jaxms.InverseGamma(2, 1)}
    even = {name: Markov(fixed=np.full((size, size), 1 / size)) for name, size in zip("mv", sizes, strict=True)}
    model = SwitchingSVAR(
        dict(zip("mv", sizes, strict=True)),
        lags=0,
        switching=switching,
        priors=priors,
        transitions=even,
        **HETEROSKEDASTIC,
    )
    fit = jaxms.sample(model, pd.DataFrame(y, columns=NAMES[:2]), chains=32, jumps=False)
    rows = rng.normal(size=(count, sizes[0], 1, 2, 3)) * [1, 1, 0.5]
    rows[:, :, :, 0] = rows[:, :1, :, 0]
    logs = np.log(rng.gamma(2, size=(count, 1, 2, 2)))
    sds = np.exp((logs.mean(axis=2, keepdims=True) - logs) / 2)
    likelihoods = np.ones(count)
    for date in np.column_stack([y, -np.ones(len(y))]):
        densities = stats.norm.pdf(rows @ date, 0, sds).prod(axis=-1) * np.abs(np.linalg.det(rows[..., :2]))
        likelihoods *= densities.mean(axis=(1, 2))
    if switching["m"]:  # the equation that switches is the one more like the reference's second shock
        mixtures = rows[:, :, 0, :, :2] @ np.array(fit.model.reference)
        likeness = np.sum(mixtures**2 / np.sum(mixtures**2, axis=-1, keepdims=True), axis=1)
        likelihoods = likelihoods[np.isin(likeness.reshape(-1, 4).argmax(axis=1), (0, 3))]
    evidence, error = fit.evidence(), likelihoods.std() / likelihoods.mean() / np.sqrt(len(likelihoods))
    assert_within_errors(evidence.log_evidence, np.log(likelihoods.mean()), np.hypot(error, evidence.standard_error))


IMPACT = np.array([[1.0, 0.5, -0.3], [-0.6, 2.0, 0.4], [0.2, 0.3, 0.5]])
VARIANCES = np.array([[1.0, 1, 1], [1, 4, 12], [9, 16, 2]])


def simulated(variances, length=600):
    a = np.linalg.inv(IMPACT)
    params = {"contemporaneous": a, "intercept": [0.5, 0, 1], "ar": a @ np.diag([0.3, 0.6, 0.9]), "variance": variances}
    params["transition"] = 0.94 * np.eye(len(variances)) + 0.06 / len(variances)
    return jaxms.simulate(SwitchingSVAR(len(variances), **HETEROSKEDASTIC), params, length, columns=NAMES)[0]


@pytest.mark.slow
def test_three_variance_regimes_recover_the_impacts():
    """The first shock, by which they would be ordered, does not tell the first two apart."""
    fit = jaxms.sample(SwitchingSVAR(3, **HETEROSKEDASTIC), simulated(VARIANCES), chains=32)
    assert fit.diagnose().converged and not fit.diagnose().cautions
    ordering = NAMES.index(fit.model.order_by.removeprefix("variance[").removesuffix("]"))
    variances, table = VARIANCES[np.argsort(VARIANCES[:, ordering])], fit.impulse_responses(0)
    assert_within_errors(table["mean"], (IMPACT * np.sqrt(variances)[:, None]).ravel(), table["sd"])
    relative = fit.relative_variances()
    assert_within_errors(relative["mean"], (variances[1:] / variances[0]).ravel(), relative["sd"])
    assert relative["identified"].all()


@pytest.mark.slow
def test_shocks_whose_variances_move_together_are_not_called_identified():
    fit = jaxms.sample(SwitchingSVAR(**HETEROSKEDASTIC), simulated(np.array([[1.0, 1, 1], [2, 2, 30]])), chains=32)
    assert fit.diagnose().converged and "'gdp' and 'prices'" in str(fit.diagnose().cautions)
    assert fit.relative_variances()["identified"].tolist() == [False, False, True]
    with pytest.warns(UserWarning, match="do not differ enough"):
        fit.impulse_responses()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning", "ignore:.*explode", "ignore:The relative variances")
def test_the_other_verbs_work_with_it(tmp_path):
    y = simulated(VARIANCES[[0, 2]], 120)
    model = SwitchingSVAR(identify=SIMULTANEOUS, errors="outliers", priors={"ar": SimsZha("learned")})
    fit = jaxms.sample(model, y, chains=16, draws=400, jumps=False)
    fit.save(tmp_path / "fit.nc")
    again = jaxms.load(tmp_path / "fit.nc")
    assert again.model == fit.model
    pd.testing.assert_frame_equal(again.impulse_responses(2), fit.impulse_responses(2))
    assert (again.forecast(2, given={"rate": [1, 2]}).draws[:, :, 2] == [1, 2]).all()
    assert np.isfinite([again.evidence().log_evidence, *again.outliers()["probability"]]).all()
    assert np.isfinite(jaxms.simulate(again).y).all()
    again.report(tmp_path / "report.html")
    assert "relative to the first regime" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_select_finds_that_the_variances_switch():
    y = simulated(VARIANCES[[0, 2]], 600)
    selection = jaxms.select(SwitchingSVAR(**HETEROSKEDASTIC), y, regimes=[1, 2], chains=16, jumps=False)
    assert selection.best.model.regimes == 2 and np.isfinite(selection.table["log_evidence"]).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_it_is_calibrated():
    model = SwitchingSVAR(lags=0, priors={"intercept": jaxms.Normal(0, 1)})
    assert jaxms.calibrate(model, length=30, replications=200, columns=["a", "b"], progress=False).passed


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_a_portfolio_of_its_series_is_forecast_and_backtested():
    y, run = simulated(VARIANCES[[0, 2]], 120), {"chains": 16, "draws": 400, "jumps": False, "progress": False}
    weights = dict(zip(y, [0.5, -1, 2], strict=True))
    forecast = jaxms.sample(SwitchingSVAR(), y[:-2], **run).forecast(1)
    totals = forecast.draws.to_numpy()[:, 0] @ list(weights.values())
    quantile = forecast.risk(0.05, weights=weights)["value_at_risk"].item()
    assert np.mean(totals < quantile) == pytest.approx(0.05, abs=2 / len(totals))
    quantile = jaxms.backtest(SwitchingSVAR(), y, start=-2, weights=weights, **run).quantiles[0.05].iloc[0]
    assert np.mean(totals < quantile) == pytest.approx(0.05, abs=4 * np.sqrt(0.05 * 0.95 * 2 / 4000))
