"""Each verb against each option, on tiny data. A cell is right, flagged as approximate, or refused by name."""

import contextlib
import functools
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from analysis.pinned import CASES, NEW
from oracles import OUTLIER_SCALES, assert_frequencies, assert_within_errors, outlier_chances
from scipy import special, stats

import jaxms
from jaxms.analysis.draws import over_draws, some_params
from jaxms.analysis.prediction import ahead
from jaxms.analysis.prediction.sequential import pointwise_log_likelihood
from jaxms.inputs.observations import observe
from jaxms.studies.design import Design
from jaxms.studies.real_time import carried_forward

DRAWS = 4000


@pytest.fixture(
    scope="module",
    params=[pytest.param(name, marks=pytest.mark.slow if place else ()) for place, name in enumerate(CASES)],
)
def case(request):
    return CASES[request.param]


@pytest.fixture(scope="module")
def fit(case):
    """Its paths are independent draws from their exact posterior."""
    chosen = np.random.default_rng(0).choice(case.truth.paths, DRAWS, p=np.exp(case.truth.log_weights(case.dates)))
    return case.fit(chosen[:, : case.dates])


@pytest.fixture(scope="module")
def update(case, fit):
    with flagged(case):
        return fit.update(case.new, **case.later, draws=4)


def flagged(case):
    return pytest.warns(jaxms.ApproximationWarning) if case.approximate else contextlib.nullcontext()


def likeliest_path(case):
    return case.truth.paths[np.argmax(case.truth.log_weights(case.dates))]


@pytest.mark.parametrize(("kind", "own_date"), [("predicted", 0), ("filtered", 1)])
def test_probabilities_in_turn(case, fit, kind, own_date):
    with flagged(case):
        table = fit.regime_probabilities(kind, draws=4)
    expected = [case.truth.probabilities(date, date + own_date) for date in range(case.dates)]
    np.testing.assert_allclose(table, expected, atol=1e-10)
    assert bool(table.attrs["approximate"]) == case.approximate


def test_smoothed_probabilities(case, fit):
    smoothed = fit.regime_probabilities(draws=4)
    expected = np.array([case.truth.probabilities(date, case.dates) for date in range(case.dates)])
    assert not smoothed.attrs["approximate"]
    if case.approximate:  # they are the shares of the paths
        assert_within_errors(smoothed, expected, np.sqrt(expected * (1 - expected) / DRAWS))
    else:
        np.testing.assert_allclose(smoothed, expected, atol=1e-10)
        np.testing.assert_allclose(smoothed.iloc[-1], fit.regime_probabilities("filtered", draws=4).iloc[-1])


def test_one_step_residuals(case, fit):
    with flagged(case):
        scores = fit.residuals(draws=4)["log_score"].to_numpy()[:: case.columns]
    dates = np.arange(case.dates - len(scores), case.dates)
    expected = [np.nan if date + case.skip == case.gap else case.truth.log_score(date) for date in dates]
    np.testing.assert_allclose(scores, expected)


@pytest.mark.slow
def test_realized_residuals(case):
    path = likeliest_path(case)
    table = case.fit(path[: case.dates]).residuals("realized")
    np.testing.assert_allclose(table["residual"], (table["observed"] - table["mean"]) / table["sd"])
    first = table.iloc[:: case.columns].iloc[-1]
    if case.columns == 1:
        df = case.params.get("df")
        unit = stats.norm() if df is None else stats.t(df, scale=np.sqrt((df - 2) / df))
        chances = outlier_chances(case.params.get("outlier_chance", [0] * 3)[path[case.dates - 1]])
        scales = OUTLIER_SCALES / np.sqrt(chances @ OUTLIER_SCALES**2)
        density = chances @ (unit.pdf(first["residual"] / scales) / scales) / first["sd"]
        assert np.log(density) == pytest.approx(case.log_density(path)[case.dates - 1])
    else:
        regime = path[case.dates - 1]
        df = case.params["df"][regime] if "df" in case.params else np.inf
        assert first["sd"] ** 2 == pytest.approx(case.params["covariance"][regime][0][0] / (1 - 2 / df))


def test_update(case, update):
    dates = range(case.dates, case.dates + NEW)
    assert update.log_score == pytest.approx(sum(case.truth.log_score(date) for date in dates))
    expected = [case.truth.probabilities(date, date + 1) for date in dates]
    np.testing.assert_allclose(update.regime_probabilities, expected, atol=1e-10)
    assert bool(update.predictions.attrs["approximate"]) == case.approximate


@pytest.mark.slow
def test_update_with_a_known_regime(case, fit):
    with flagged(case):
        update = fit.update(case.new, **case.later, known_regimes=[1, np.nan], draws=4)
    truth = case.truth
    weights = np.exp(truth.log_weights(case.dates + NEW)) * (truth.paths[:, case.dates] == 1)
    expected = weights @ (truth.paths[:, -1:] == truth.regimes) / weights.sum()
    np.testing.assert_allclose(update.regime_probabilities, [truth.regimes == 1, expected], atol=1e-10)


def test_forecast_against_update(case, fit, update):
    forecast = fit.forecast(NEW, **case.later, draws=DRAWS)
    simulated, filtered = forecast.summary().iloc[: case.columns], update.predictions.iloc[: case.columns]
    assert_within_errors(simulated["mean"], filtered["mean"], filtered["sd"] / np.sqrt(DRAWS))
    first = forecast.draws.isel(time=0).to_numpy().reshape(DRAWS, -1)
    squares = (first - first.mean(axis=0)) ** 2
    assert_within_errors(simulated["sd"] ** 2, filtered["sd"] ** 2, squares.std(axis=0) / np.sqrt(DRAWS))
    pit = filtered["pit"].to_numpy()
    below = np.mean(first <= filtered["observed"].to_numpy(), axis=0)
    assert_within_errors(below, pit, np.sqrt(pit * (1 - pit) / DRAWS))
    for step in range(NEW):
        counts = np.bincount(forecast.regimes[:, step], minlength=case.model.regimes)
        assert_frequencies(counts, case.truth.probabilities(case.dates + step, case.dates))
    if case.columns == 1:
        weights, densities = np.exp(case.truth.log_weights(case.dates)), np.exp(case.truth.terms[:, case.dates])
        error = np.sqrt(np.cov(densities, aweights=weights, ddof=0) / DRAWS)
        assert_within_errors(forecast.density(case.new[:1]).iloc[0, 0], weights @ densities, error)


def test_scenario(case, fit):
    """Each last regime that allows the scenario keeps its posterior weight."""
    forecast = fit.forecast(NEW, **case.later, known_regimes=[np.nan, 1], draws=DRAWS)
    assert (forecast.regimes[:, 1] == 1).all()
    through = case.matrices[case.dates] * case.matrices[case.dates + 1][:, 1]
    allowed = through.any(axis=1)
    last = np.bincount(fit.paths[0, :, -1], minlength=len(through))[allowed]
    expected = last / last.sum() @ (through[allowed] / through[allowed].sum(axis=1, keepdims=True))
    assert_frequencies(np.bincount(forecast.regimes[:, 0], minlength=len(through)), expected)
    assert any("forbid" in note for note in forecast.notes) == (not allowed.all())


@pytest.mark.slow
def test_responses_against_simulation(case):
    """While a regime lasts, the variance of a forecast is the sum of the squared responses to each date's shock."""
    fit = case.fit(np.ones(case.dates))
    forecast = fit.forecast(NEW, **case.later, known_regimes=[1, 1], draws=DRAWS)
    responses = fit.impulse_responses(1, draws=4).loc[1, "median"].to_numpy().reshape(NEW, case.columns, -1)
    first, second = forecast.draws.to_numpy().reshape(DRAWS, NEW, -1).swapaxes(0, 1)
    for later, response in zip((first, second), responses, strict=True):
        products = (later - later.mean(axis=0))[:, :, None] * (first - first.mean(axis=0))[:, None]
        assert_within_errors(products.mean(axis=0), response @ responses[0].T, products.std(axis=0) / np.sqrt(DRAWS))
    shares = fit.variance_decomposition(1, draws=4).loc[1, "median"].to_numpy().reshape(responses.shape)
    np.testing.assert_allclose(shares[1], np.sum(responses**2, axis=0) / np.sum(responses**2, axis=(0, 2))[:, None])


def test_durations_and_shares(case, fit):
    year = case.matrices_at((case.skip + np.arange(1, 5)) % 4, np.full(4, case.table["z"][: case.length].mean()))
    law = case.initial @ np.linalg.matrix_power(np.linalg.multi_dot(year), 500)
    time, exits = 0, 0
    for matrix in year:
        time, exits, law = time + law, exits + law * (1 - np.diag(matrix)), law @ matrix
    np.testing.assert_allclose(fit.long_run_shares()["median"], time / 4, atol=1e-10)
    with np.errstate(divide="ignore", invalid="ignore"):
        expected = np.where(time > 1e-100, time / exits, 1 / (1 - np.diag(year[0])))
    np.testing.assert_allclose(fit.durations()["median"], expected)


@pytest.mark.slow
def test_predictive_check(case, fit):
    """Against the mean of the last observation over every path that the chain, its labels and visit_all allow."""
    table = fit.predictive_check({"last": lambda y: y[-1]}, draws=DRAWS)
    weights = special.softmax(case.truth.log_prior + case.truth.labels.sum(axis=1))
    expected = weights @ [case.last_mean(path[: case.dates]) for path in case.truth.paths]
    assert_within_errors(table["mean"], expected, table["sd"] / np.sqrt(DRAWS))


def test_likelihoods(case):
    run, truth = case.fit(None).run, case.truth
    if case.gap is not None and case.model.layout.reach:
        with pytest.raises(jaxms.InputError, match="missing values that are lags"):
            pointwise_log_likelihood(run)
        with pytest.raises(jaxms.InputError, match="log_likelihood cannot be combined with missing values"):
            jaxms.log_likelihood(case.model, case.params, case.y, **case.data)
        with pytest.raises(jaxms.InputError, match="maximize cannot be combined with missing values"):
            jaxms.maximize(case.model, case.y, **case.data)
        return
    with flagged(case):
        pointwise = pointwise_log_likelihood(run)[0, 0]
        whole = jaxms.log_likelihood(case.model, case.params, case.y, **case.data)
    dates = [date for date in range(case.dates) if truth.scored[date] or case.model.layout.opening]
    np.testing.assert_allclose(pointwise, [truth.log_score(date, labels=True) for date in dates])
    unrestricted = truth.log_chain + (truth.terms + truth.labels)[:, : case.dates].sum(axis=1)
    assert whole == pytest.approx(special.logsumexp(unrestricted))


def test_most_likely_path(case, fit):
    sample = case.truth.paths[:, : case.dates]
    posterior = np.bincount(
        np.unique(sample, axis=0, return_inverse=True)[1], np.exp(case.truth.log_weights(case.dates))
    )
    with warnings.catch_warnings(action="ignore", category=jaxms.ApproximationWarning):
        path = fit.most_likely_path(draws=4)
    if "misses a regime" in str(path.attrs["approximate"]):
        assert case.model.visit_all and len(set(path[case.truth.scored])) < case.model.regimes
    else:
        np.testing.assert_array_equal(path, np.unique(sample, axis=0)[posterior.argmax()])
        assert bool(path.attrs["approximate"]) == case.approximate


def test_transition_probabilities(case, fit):
    table = fit.transition_probabilities(draws=4)
    np.testing.assert_allclose(table["mean"], case.matrices[: case.dates].ravel(), atol=1e-12)
    if "transition_beta" in case.params:
        chosen = fit.transition_probabilities({"z": [-1, 2]}, draws=4)
        np.testing.assert_allclose(chosen["median"], case.matrices_at(None, np.array([-1.0, 2])).ravel())
    else:
        with pytest.raises(jaxms.InputError, match="no covariates"):
            fit.transition_probabilities([1.0])


def test_an_update_goes_on_and_forecasts(case, fit, update):
    first, second = (case.beside(slice(case.length + step, case.length + step + 1)) for step in range(NEW))
    with flagged(case):
        halfway = fit.update(case.new[:1], **first, draws=DRAWS)
        rest, forecast = halfway.update(case.new[1:], **second), halfway.forecast(1, **second, draws=DRAWS)
    pd.testing.assert_frame_equal(rest.predictions, update.predictions[case.columns :])
    pd.testing.assert_frame_equal(rest.regime_probabilities, update.regime_probabilities[1:])
    assert forecast.index.equals(case.new.index[1:])
    pit, below = rest.predictions["pit"].to_numpy(), forecast.draws.to_numpy() <= case.new[1:].to_numpy()
    assert_within_errors(below.mean(axis=0).ravel(), pit, np.sqrt(pit * (1 - pit) / DRAWS))
    counts = np.bincount(forecast.regimes[:, 0], minlength=case.model.regimes)
    assert_frequencies(counts, case.truth.probabilities(case.dates + 1, case.dates + 1))


@pytest.mark.slow
def test_a_forecast_given_the_next_date_is_that_after_an_update(case, fit, update):
    """Candidates repeat the fit's paths, so the errors are those of the effective draws."""
    given = pd.DataFrame(case.new[:1])
    forecast = fit.forecast(NEW, **case.later, given=given, draws=DRAWS)
    effective = int(re.search(r"leaves ([\d,]+) effective", " ".join(forecast.notes))[1].replace(",", ""))
    draws, share = forecast.draws.to_numpy().reshape(DRAWS, NEW, -1), 1 / effective + 1 / DRAWS
    assert (draws[:, 0] == given.to_numpy()).all()
    pit = update.predictions["pit"].to_numpy()[case.columns :]
    below = np.mean(draws[:, 1] <= case.new.to_numpy()[1], axis=0)
    assert_within_errors(below, pit, np.sqrt(pit * (1 - pit) * share))
    filtered = update.regime_probabilities.iloc[0].to_numpy()
    errors = np.sqrt(np.maximum(filtered * (1 - filtered), 1 / effective) * share)
    assert_within_errors(forecast.regime_probabilities().iloc[0], filtered, errors)


@pytest.mark.slow
def test_responses_with_switching_against_simulation(case):
    """Errors are uncorrelated, so the covariance with a first date in regime 1 is the response times the impact."""
    if getattr(case.model, "seasonal", ()):
        pytest.skip("the shock lands in another season than the forecast's first")
    fit = case.fit(np.ones(case.dates))
    forecast = fit.forecast(NEW, **case.later, known_regimes=[1, np.nan], draws=5 * DRAWS)
    responses = fit.impulse_responses(1, switching=True, draws=4).loc[1, "median"].to_numpy()
    responses = responses.reshape(NEW, case.columns, -1)
    first, second = forecast.draws.to_numpy().reshape(5 * DRAWS, NEW, -1).swapaxes(0, 1)
    products = (second - second.mean(axis=0))[:, :, None] * (first - first.mean(axis=0))[:, None]
    assert_within_errors(
        products.mean(axis=0), responses[1] @ responses[0].T, products.std(axis=0) / np.sqrt(len(first))
    )


@pytest.mark.slow
def test_historical_decomposition(case):
    """With no shocks, the last date is at its mean along the path."""
    path = likeliest_path(case)[: case.dates]
    parts = case.fit(path).historical_decomposition(draws=4)["mean"].to_numpy().reshape(case.dates, case.columns, -1)
    y = pd.DataFrame(case.complete).to_numpy()[case.skip : case.length]
    kept = case.truth.scored | (np.arange(case.dates) != case.gap)
    np.testing.assert_allclose(parts.sum(axis=2)[kept], y[kept], atol=1e-10)
    if not case.model.layout.opening:  # whose first observations are data here, and not drawn
        np.testing.assert_allclose(parts[-1, :, -1], case.last_mean(path), atol=1e-10)


@pytest.mark.slow
def test_predictions_ahead_match_all_paths(case, fit):
    """What a backtest makes of one fit, at horizons of one and two."""
    whole = observe(pd.concat([case.y, case.new]), **case.data | case.beside(slice(None)))
    if case.model.visit_all:
        with pytest.raises(jaxms.InputError, match="backtest cannot be combined with visit_all"):
            jaxms.backtest(case.model, whole, start=-1)
        return
    truth, date = case.truth, case.dates
    for horizon in (1, 2):
        design = Design(whole, 1, None, horizon, False, (0.3,), DRAWS)
        rows = list(carried_forward(design, fit.run, case.length - 1))
        filtered = [truth.probabilities(own - 1, own) for own in range(date, date + NEW + 1)]
        np.testing.assert_allclose([row["filtered"] for row in rows], filtered, atol=1e-10)
        weights, densities = np.exp(truth.log_weights(date)), np.exp(truth.terms[:, date])
        if horizon == 1:
            error = np.sqrt(np.cov(densities, aweights=weights, ddof=0) / DRAWS)
            assert_within_errors(np.exp(rows[0]["log_score"]), weights @ densities, error)
        forecast = fit.forecast(NEW, **case.later, draws=DRAWS)
        simulated = forecast.draws.to_numpy().reshape(DRAWS, NEW, -1)[:, horizon - 1]
        if case.columns == 1:  # a forecast averages over simulated errors, whose densities are below one
            density, score = forecast.density(rows[0]["observed"]).iloc[0, horizon - 1], rows[0]["log_score"]
            error = np.hypot(np.sqrt(density / DRAWS), density * rows[0]["log_score_error"])
            assert_within_errors(np.exp(score), density, error)
        for share, limit in ((0.3, rows[0]["quantiles"][:, 0]), (rows[0]["pit"], rows[0]["observed"])):
            assert_within_errors(np.mean(simulated <= limit, axis=0), share, np.sqrt(2 * share * (1 - share) / DRAWS))


def _both_ways(target, params):
    moves, origin = target.transitions.moves(params), target.dates - 2
    return ahead._by_last_regime(target, params, moves, origin), ahead._by_one_filter(
        target, params, moves, np.array([origin])
    )


def test_a_rolling_windows_faster_filter_agrees_with_the_plain_one(case, fit):
    target = fit.run.problem.target
    if target.equation.layout.memory != 0:
        pytest.skip("it serves only models with no memory of earlier regimes")
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, atol=1e-10),
        *over_draws(_both_ways, target, some_params(fit.run, 1), size=1),
    )
