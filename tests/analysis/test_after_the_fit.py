"""All that a fit can do, for every family and kind of transitions, on a fit that has been saved and loaded."""

import base64
import functools
import re
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_within_errors

import jaxms

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning", "ignore::jaxms.ConvergenceWarning")

HOSTILE = "=<b>$x^$&"
MACRO = jaxms.datasets.macro()
GROWTH = 100 * np.log(MACRO[["real_gdp", "cpi"]]).diff().dropna().rename(columns={"cpi": HOSTILE})
GDP, RATE = GROWTH["real_gdp"], MACRO[["tbill_rate"]].iloc[1:]
PERIODIC = jaxms.Periodic(jaxms.Seasons("quarter", {"winter": [1, 4], "summer": [2, 3]}))
GAPPY = GDP.mask(np.isin(np.arange(len(GDP)), [30, 31, 90]))
CASES = {
    "periodic var": (jaxms.SwitchingVAR(transitions=PERIODIC), GROWTH, {}),
    "smoothing": (jaxms.SwitchingSmoothing(max_histories=8), GDP.cumsum(), {}),
    "hamilton, fixed entry": (
        jaxms.HamiltonAR(
            lags=2, switching=("variance", "mean"), transitions=jaxms.Markov(fixed=[[0.95, None], [None, None]])
        ),
        GDP,
        {},
    ),
    "logistic student regression with gaps": (
        jaxms.SwitchingRegression(lags=1, switching="variance", errors="student", transitions=jaxms.Logistic()),
        GAPPY,
        {"exog": RATE, "transition_exog": RATE},
    ),
    "intercept var": (
        jaxms.SwitchingVAR(form="intercept", switching="covariance", errors="student", transitions=jaxms.Logistic()),
        GROWTH,
        {"exog": RATE, "transition_exog": RATE},
    ),
    "periodic smoothing with gaps": (
        jaxms.SwitchingSmoothing(transitions=PERIODIC, max_histories=8),
        GDP.cumsum().where(GAPPY.notna()),
        {},
    ),
    "long hamilton, visiting": (jaxms.HamiltonAR(3, lags=(1, 8), visit_all=True, transitions=PERIODIC), GDP, {}),
    "seasonal regression, known regimes": (
        jaxms.SwitchingRegression(seasonal="intercept", seasons="quarter"),
        GAPPY,
        {"known_regimes": {"1974Q3": 0}},
    ),
    "change point": (jaxms.SwitchingRegression(lags=1, transitions=jaxms.Markov.change_points(2)), GDP, {}),
    "one regime": (jaxms.HamiltonAR(1), GDP, {}),
}


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.slow if (place > 0) else ()) for place, name in enumerate(CASES)],
)
def case(request, tmp_path_factory):
    model, y, data = CASES[request.param]
    with warnings.catch_warnings(action="ignore", category=jaxms.ConvergenceWarning):
        fresh = jaxms.sample(model, y[:-4], **data, chains=16, draws=300, warmup=200, jumps=False, paths=2000)
    fresh.save(path := tmp_path_factory.mktemp("fits") / "fit.nc")
    return (
        fresh,
        jaxms.load(path),
        path,
        y[-4:],
        {name: value for name, value in data.items() if name != "known_regimes"},
    )


def test_the_loaded_fit_is_the_fresh_one(case):
    fresh, fit, path, *_ = case
    xr.testing.assert_identical(fit.posterior, fresh.posterior)
    xr.testing.assert_identical(fit.paths, fresh.paths)
    xr.testing.assert_identical(jaxms.load(path, lazy=True).posterior, fresh.posterior)
    assert fit.model == fresh.model and fit.y.equals(fresh.y) and fit.notes == fresh.notes and repr(fit) == repr(fresh)
    xr.testing.assert_identical(fit.extend(5).posterior, fresh.extend(5).posterior)
    container = fit.to_arviz()
    import arviz

    assert len(arviz.summary(container, kind="stats")) == len(fit.summary())
    np.testing.assert_array_equal(arviz.from_netcdf(path).posterior["transition"], fit.posterior["transition"])


def test_regimes(case):
    fit = case[1]
    smoothed, filtered = fit.regime_probabilities(), fit.regime_probabilities("filtered")
    np.testing.assert_allclose(smoothed.sum(axis=1), 1)
    assert (
        bool(filtered.attrs["approximate"]) == (not fit.run.problem.target.exact_filter)
        and not smoothed.attrs["approximate"]
    )
    shares = (fit.paths == 0).mean("draw")
    errors = np.hypot(shares.std("chain", ddof=1) / 4, 0.5 / np.sqrt(2000))
    assert_within_errors(shares.mean("chain"), smoothed[0].to_numpy(), errors)
    assert fit.regime_probabilities(statistic="sd").to_numpy().max() <= 0.5
    assert fit.spells()["length"].sum() == len(smoothed)
    assert fit.long_run_shares()["mean"].sum() == pytest.approx(1) and (fit.durations()["lower"] >= 1).all()


def test_the_forecast_agrees_with_the_filter(case):
    """Two independent routes to the next observation's law: simulation from the paths, and the filter's mixture."""
    _, fit, _, new, later = case
    forecast, update = fit.forecast(4, **later, draws=2000), fit.update(new, **later, draws=1000)
    assert forecast.index.equals(new.index) and update.regime_probabilities.index.equals(new.index)
    count = 1 if new.ndim == 1 else new.shape[1]
    simulated, filtered = forecast.summary().iloc[:count], update.predictions.iloc[:count]
    assert_within_errors(simulated["mean"], filtered["mean"], simulated["sd"] * np.sqrt(1 / 2000 + 1 / 1000))
    first = forecast.draws.isel(time=0).to_numpy().reshape(2000, count)
    assert_within_errors(
        np.mean(first <= filtered["observed"].to_numpy(), axis=0), filtered["pit"], 0.5 * np.sqrt(1 / 2000 + 1 / 1000)
    )
    density = forecast.density(column=fit.run.problem.data.names[0])
    np.testing.assert_allclose(np.trapezoid(density, density.index, axis=0), 1, atol=0.01)
    equal, shortest = forecast.summary(), forecast.summary(interval="hdi")
    assert (shortest["upper"] - shortest["lower"] <= 1.01 * (equal["upper"] - equal["lower"])).all()
    assert np.isfinite(update.log_score) and update.effective_draws.iloc[-1] < 1000


def test_checks(case):
    fit = case[1]
    for kind in ("one-step", "realized"):
        residuals = fit.residuals(kind)
        assert residuals["residual"].isna().equals(residuals["observed"].isna())
        assert 0.7 < residuals["residual"].std() < 1.3
    assert np.isfinite(fit.error_measures()).all().all()
    assert 0.001 < fit.predictive_check(draws=200).loc["mean", ["p_value"]].to_numpy().min() < 0.999
    shares = fit.variance_decomposition()["mean"].groupby(["regime", "horizon", "column"]).sum()
    np.testing.assert_allclose(shares, 1)


def test_evidence_has_an_honest_error(case):
    first, second = (case[1].evidence(seed=seed) for seed in (0, 1))
    assert 0 < first.standard_error < 0.3
    assert_within_errors(first.log_evidence, second.log_evidence, np.hypot(first.standard_error, second.standard_error))


def test_the_report_is_one_page_with_the_verdict_first_and_names_as_text(case, tmp_path):
    fit = case[1]
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("onverged") < page.index("<table") and page.count("<img") >= 5
    assert "<b>" not in page + fit._repr_html_() and not re.search(r'(src|href)="(?!data:)|<script', page)
    assert not plt.get_fignums()
    if fit.model.multivariate:
        images = (base64.b64decode(text).decode() for text in re.findall(r'base64,([^"]+)', page))
        assert any("=&lt;b&gt;$x^$&amp;" in image for image in images)


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_simulation_batches_and_maximum_likelihood(name):
    model, y, data = CASES[name]
    sample = functools.partial(jaxms.sample_many, model, **data, chains=16, draws=500)
    single, fits = jaxms.sample(model, y[:150], **data, chains=16, draws=500, jumps=False), sample([y, y[:150]])
    means = [
        np.column_stack([array.mean("draw").to_numpy().reshape(16, -1) for array in np.arctan(fit.posterior).values()])
        for fit in (single, fits[1])
    ]
    errors = np.sqrt(sum(part.var(axis=0, ddof=1) for part in means) / 16) + 1e-9
    assert_within_errors(means[0].mean(axis=0), means[1].mean(axis=0), errors)
    assert np.isfinite(jaxms.simulate(single, replications=3).y).all()
    if model.layout.reach == 0 or pd.DataFrame(y).notna().all().all():
        best = jaxms.maximize(model, y, **data, starts=16)
        assert jaxms.log_likelihood(model, best.params, y, **data) == pytest.approx(best.log_likelihood)
