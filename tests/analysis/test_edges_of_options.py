"""Where an option makes a verb's usual answer wrong or impossible."""

import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import assert_within_errors
from scipy import stats
from unsampled import fit_of

import jaxms
from jaxms import Markov, SwitchingRegression
from jaxms.analysis.regimes.probabilities import scores
from jaxms.analysis.regimes.relabel import sorting_order
from jaxms.inputs.observations import observe
from jaxms.parameters.processes import Process
from jaxms.posterior.binding import bind

Y = jaxms.datasets.gnp_growth()
SEASONAL = SwitchingRegression(1, lags=1, switching=(), seasonal=("ar", "variance"), seasons="quarter")
PHI, SD = np.array([0.5, 0.9, 0.7, 1.6]), np.array([0.2, 0.5, 2.0, 1.0])
SEASONAL_PARAMS = {"intercept": 0.0, "ar": PHI[:, None], "variance": SD**2, "transition": [[1.0]]}
TWO = {"intercept": [0, 2], "variance": [1, 1]}


@pytest.mark.slow
def test_what_the_transitions_forbid_is_dropped_with_a_note_or_refused():
    model = SwitchingRegression(transitions=Markov.change_points(2))
    params = TWO | {"transition": [[0.8, 0.2], [0, 1]]}
    mixed = point_fit(model, params, Y[:4], [[0, 0, 0, 0], [0, 0, 1, 1], [0, 1, 1, 1], [0, 0, 0, 1]])
    forecast = mixed.forecast(2, known_regimes=[np.nan, 0], draws=100)
    assert (forecast.regimes == 0).all() and "75.0% of the posterior draws" in repr(forecast)
    moved = point_fit(model.replace(visit_all=True), params, Y[:4], [0, 0, 1, 1])
    with pytest.raises(jaxms.InputError, match="known_regimes cannot hold at 1952Q3"):
        moved.forecast(2, known_regimes=[np.nan, 0])
    with pytest.raises(jaxms.InputError, match="No draw of the fit allows the new data at 1952Q2"):
        moved.update(Y[4:6], known_regimes=[0, 0])


def test_seasonal_responses_start_at_the_first_modelled_date_and_cycle_past_the_sample():
    fit = point_fit(SEASONAL, SEASONAL_PARAMS, Y[:7])  # the first modelled date is in Q3
    expected = np.cumprod(np.append(SD[2], PHI[(2 + np.arange(1, 21)) % 4]))
    np.testing.assert_allclose(fit.impulse_responses(20)["median"], expected)
    labelled = SEASONAL.replace(seasons=None)
    fit = point_fit(labelled, SEASONAL_PARAMS, Y[:11], seasons=Y.index[:11].quarter)
    np.testing.assert_allclose(fit.impulse_responses(20)["median"], expected)
    fit = point_fit(labelled, SEASONAL_PARAMS, Y[:7], seasons=[0, 1, 2, 3, 3, 1, 0])
    with pytest.raises(jaxms.InputError, match="give a horizon of at most 5"):
        fit.impulse_responses(20)


@pytest.mark.slow
def test_a_simulation_runs_in_through_all_the_seasons():
    """The first modelled date is in Q4, whose coefficient alone would be explosive."""
    index = pd.period_range("2000Q3", periods=6, freq="Q")
    first = jaxms.simulate(SEASONAL, SEASONAL_PARAMS, index=index, replications=4000).y[:, 0]
    variance = 0
    for quarter in np.arange(403) % 4:
        variance = PHI[quarter] ** 2 * variance + SD[quarter] ** 2
    assert_within_errors(float(first.var()), variance, variance * np.sqrt(2 / 4000))


@pytest.mark.slow
def test_seasons_with_no_cycle_are_flagged():
    matrices = np.array([[[0.9, 0.1], [0.2, 0.8]], [[0.5, 0.5], [0.6, 0.4]]])
    model, labels = SwitchingRegression(transitions=jaxms.Periodic(initial=[1, 0])), [0, 1, 1, 0, 0]
    fit = point_fit(model, TWO | {"transition": matrices}, Y[:5], seasons=labels)
    with pytest.warns(jaxms.ApproximationWarning, match="do not repeat"):
        shares = fit.long_run_shares()
    laws = [np.array([1, 0])]
    for label in labels * 50:
        laws.append(laws[-1] @ matrices[label])
    np.testing.assert_allclose(shares["mean"], np.mean(laws[-5:], axis=0))
    assert shares.attrs["approximate"]


@pytest.mark.slow
def test_one_draw_of_df_near_two_does_not_carry_off_the_sd():
    df = np.append(np.linspace(2.5, 3.5, 1000), 2 + 1e-9)
    draws = {"intercept": 0 * df, "variance": 4 + 0 * df, "df": df, "transition": np.ones((len(df), 1, 1))}
    fit = fit_of(SwitchingRegression(1, switching=(), errors="student"), draws, Y[:9])
    expected = stats.t.std(np.median(df), scale=2)
    for table in (fit.residuals(draws=1001), fit.residuals("realized", draws=1001), fit.update(Y[9:11]).predictions):
        np.testing.assert_allclose(table["sd"], expected)
        assert "median" in table.attrs["note"]
    forecast = fit.forecast(1)
    assert_within_errors(forecast.summary()["sd"], expected, expected / np.sqrt(2 * len(forecast.draws)))
    assert "median" in repr(forecast)
    assert fit.impulse_responses(0)["median"].item() == pytest.approx(np.median(stats.t.std(df, scale=2)))


@pytest.mark.slow
def test_visit_all_with_too_many_regimes_to_follow_is_flagged():
    params = {"intercept": np.arange(9), "variance": np.ones(9), "transition": np.full((9, 9), 1 / 9)}
    fit = point_fit(SwitchingRegression(9, visit_all=True), params, Y[:18], np.arange(18) % 9)
    with pytest.warns(jaxms.ApproximationWarning, match="visit_all is left out"):
        assert fit.regime_probabilities("filtered").attrs["approximate"]


def test_an_update_shows_the_notes_on_its_data():
    params = {"intercept": [-0.3, 1.1], "variance": 0.7, "transition": [[0.75, 0.25], [0.1, 0.9]]}
    fit = point_fit(SwitchingRegression(switching="intercept"), params, Y[:101])
    assert not fit.update(Y[101:103]).notes
    undated = fit.update(Y[101:103].to_numpy())
    assert "has no dates" in undated.notes[0] and undated.notes[0] in repr(undated)


def test_a_chronology_is_matched_by_its_labels_in_any_form():
    probabilities = pd.DataFrame({0: [0.9, 0.8, 0.3]}, Y.index[1:4])
    chronology = pd.Series([0, 1, 1, 0, 1], Y.index[:5])
    stamped = chronology.to_timestamp()
    for given in (chronology, stamped, stamped.rename_axis("time").to_xarray(), [0, 1, 1, 0]):
        assert scores(probabilities, given, 0)["qps"] == pytest.approx(2 * np.mean([0.01, 0.04, 0.09]))
    with pytest.raises(jaxms.InputError, match="chronology is not 0 or 1 at 1951Q3"):
        scores(probabilities, chronology[2:], 0)


@pytest.mark.parametrize(
    ("transitions", "known", "expected"),
    [
        (Markov(), None, [2, 1, 0]),
        (Markov(), {Y.index[0]: 0}, [0, 2, 1]),
        (Markov([[1, 1, 0], [1, 1, 1], [0, 1, 1]]), None, [2, 1, 0]),
        (Markov(initial=[0.25, 0.25, 0.5]), None, [1, 0, 2]),
        (Markov.change_points(3), None, [0, 1, 2]),
    ],
)
def test_estimates_are_sorted_as_far_as_the_likelihood_allows(transitions, known, expected):
    target = bind(SwitchingRegression(3, transitions=transitions), observe(Y, known_regimes=known)).target
    assert sorting_order(target, Process.only(3), np.array([3.0, 2.0, 1.0])).tolist() == expected


@pytest.mark.slow
def test_a_seasonal_term_orders_the_estimates_and_their_errors_together():
    seasons = jaxms.Seasons("quarter", {"a": [1, 4], "b": [2, 3]})
    model = SwitchingRegression(switching="intercept", seasonal="intercept", seasons=seasons, order_by="intercept")
    first, *others = (jaxms.maximize(model, Y, starts=32, seed=seed) for seed in range(4))
    assert (np.diff(first.params["intercept"]) > 0).all()
    assert (np.diff(first.standard_errors["intercept"]) < 0).all()  # recessions are the fewer
    for other in others:
        np.testing.assert_allclose(other.summary(), first.summary(), atol=1e-4)


@pytest.mark.slow
def test_an_order_that_the_maximum_breaks_is_noted_and_one_from_a_prior_is_kept():
    model = SwitchingRegression(switching="intercept", order_by="intercept")
    best = jaxms.maximize(model, Y, known_regimes={"1974Q4": 1, "1975Q1": 1, "1958Q1": 1, "1959Q1": 0})
    assert np.diff(best.params["intercept"]) < 0 and any("not in the order" in note for note in best.notes)
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.normal(3, 0.5, 50), rng.normal(-1, 2, 50)])
    ratios = jaxms.Ratios(jaxms.InverseGamma(2, 1), jaxms.InverseGamma(2, 2))
    assert np.diff(jaxms.maximize(SwitchingRegression(priors={"variance": ratios}), y).params["variance"]) > 0


@pytest.mark.slow
def test_evidence_of_an_unordered_model_does_not_depend_on_which_term_is_named_first():
    model = SwitchingRegression(switching=("df", "variance"), errors="student", order_by=())
    rng = np.random.default_rng(0)
    draws = {
        "intercept": rng.normal(0.8, 0.2, 600),
        "variance": rng.lognormal(0, 0.5, (600, 2)),
        "df": 2 + rng.gamma(2, 10, (600, 2)),
        "transition": np.stack([rng.dirichlet([8, 2], 600), rng.dirichlet([2, 8], 600)], axis=1),
    }
    swapped = model.replace(switching=("variance", "df"))
    first, second = (fit_of(own, draws, Y[:30]).evidence(draws=200) for own in (model, swapped))
    assert first.log_evidence == pytest.approx(second.log_evidence)
