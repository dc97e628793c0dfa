import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxms
from jaxms import HamiltonAR, InverseGamma, Markov, Normal, Periodic, Seasons, SwitchingRegression, SwitchingVAR
from jaxms.engine.executors import Executor
from jaxms.inputs import dates, seasons
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.spec import from_plain, to_plain

Y = jaxms.datasets.gnp_growth()
MODEL = SwitchingRegression(lags=1)


def sample(model=MODEL, y=Y, **options):
    return lambda: jaxms.sample(model, y, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SwitchingRegression(regimes=0), "regimes=0.*at least 1"),
        (lambda: SwitchingRegression(lags=(1, 1)), "lag twice"),
        (lambda: SwitchingRegression(switching="varaince"), "Did you mean 'variance'"),
        (lambda: SwitchingRegression(switching="variance", order_by="intercept"), "must be in switching"),
        (lambda: SwitchingRegression(priors={"sigma": Normal(0, 1)}), "'sigma'"),
        (lambda: SwitchingRegression(3, transitions=Markov([[8, 2], [2, 8]])), r"shape \(2, 2\).*\(3, 3\)"),
        (lambda: SwitchingRegression(transitions=Markov(fixed=[[0.7, 0.7], [None, None]])), "Row 0"),
        (lambda: Normal(0, -1), "sd=-1.*above 0"),
        (lambda: Markov(1, durations=4), "two ways"),
        (lambda: Seasons("month", {"a": [1, 2], "b": [2]}), "month 2 twice"),
        (lambda: HamiltonAR(errors="student", initial="stationary"), "cannot be combined"),
        (lambda: jaxms.SwitchingSmoothing(errors="student"), "does not offer"),
        (sample(chains=2.5), "chains=2.5"),
        (sample(dtype="float16"), "dtype='float16'"),
        (sample(chains=10, superchains=4), "must divide"),
        (sample(SwitchingRegression), "call it"),
        (sample(y=jaxms.datasets.macro()), "4 columns"),
        (sample(y=Y[::-1]), "sort_index"),
        (sample(y=pd.concat([Y, Y[-1:]])), "1984Q4 twice"),
        (sample(y=["1.5", "2"]), "not a real number"),
        (sample(exog=Y[5:]), "no row for 5 of y's dates, first 1951Q2"),
        (sample(exog=np.ones(10)), "10 rows"),
        (sample(exog=Y.shift()), "missing at 1951Q2"),
        (sample(transition_exog=Y), "does not use it"),
        (sample(SwitchingVAR(), exog=Y), "form='intercept'"),
        (sample(known_regimes={"1960Q1": 2}), "regimes are 0 to 1"),
        (sample(MODEL.replace(transitions=jaxms.Logistic())), "transition_exog="),
        (sample(MODEL.replace(transitions=Periodic("quarter")), Y.to_numpy()), "need dates"),
        (sample(MODEL.replace(transitions=Periodic(Seasons("quarter", {"a": [1, 2]})))), "No season has quarter 3"),
        (sample(MODEL.replace(transitions=Periodic()), seasons=Y > 0), "do not repeat"),
        (sample(MODEL.replace(priors={"variance": Normal(1, 1)})), "InverseGamma"),
        (sample(MODEL.replace(priors={"ar": Normal([0, 0, 0], 1)})), r"shape \(3,\)"),
        (sample(MODEL.replace(priors={"variance": InverseGamma(0, 0)})), "improper.*visit_all"),
        (sample(MODEL.replace(switching="ar[3]")), r"ar\[3\]"),
        (sample(MODEL.replace(lags=3), Y.mask(Y.index == "1951Q3")), "among the first 3"),
        (
            sample(MODEL.replace(transitions=Markov.change_points(2)), known_regimes={"1960Q1": 1, "1970Q1": 0}),
            "cannot reach",
        ),
        (lambda: jaxms.log_likelihood(MODEL, {"ar": 0.5}, Y), "lacks"),
        (
            lambda: jaxms.log_likelihood(
                MODEL, {"intercept": [0, 1], "ar": 0.5, "variance": [1, 2], "transition": [[0.9, 0.2], [0.1, 0.8]]}, Y
            ),
            "transpose",
        ),
        (lambda: jaxms.load(__file__), "not a netCDF file"),
    ],
)
def test_bad_input_is_named(call, message, monkeypatch):
    monkeypatch.setattr(Executor, "map", lambda *_: pytest.fail("reached the compiler"))
    with pytest.raises(jaxms.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "y",
    [
        [1, 4, None, 2],
        np.array([1, 4, np.nan, 2]),
        jnp.array([1, 4, jnp.nan, 2]),
        pd.Series([1, 4, None, 2], list("wxyz"), "Int64"),
        np.ma.masked_equal([1, 4, 9, 2], 9),
    ],
)
def test_any_kind_of_array_will_do(y):
    np.testing.assert_array_equal(observe(y).y[:, 0], [1, 4, np.nan, 2])


def test_ends_are_trimmed_with_a_note_and_covariates_are_aligned_by_index():
    y = Y.mask((Y.index < "1952Q1") | (Y.index == "1984Q4"))
    data = observe(y, exog=(2 * Y)[::-1])
    assert "3 at the start and 1 at the end" in bind(MODEL, data).notes[0]
    np.testing.assert_array_equal(data.exog, 2 * data.y)


def test_models_are_values():
    model = SwitchingRegression(
        lags=[2, 1],
        order_by={"intercept": 0.5},
        priors={"ar": Normal(np.zeros(2), 1)},
        transitions=Periodic(Seasons("month", {"all": range(1, 13)}), fixed=[[np.nan, 0.1], [None, None]]),
    )
    for copy in (from_plain(json.loads(json.dumps(to_plain(model)))), pickle.loads(pickle.dumps(model))):
        assert copy == model and hash(copy) == hash(model)
    with pytest.raises(AttributeError):
        model.lags = 3


def test_regimes_that_the_transitions_tell_apart_are_not_ordered():
    assert not bind(MODEL.replace(transitions=Markov.change_points(2)), observe(Y)).target.ordering.terms
    assert not bind(MODEL, observe(Y, known_regimes={"1975Q1": 1})).target.ordering.terms
    assert bind(MODEL, observe(Y)).target.ordering.relabels


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.DatetimeIndex(["2023-09-30", "2023-12-31", "2024-03-31"]), ["2024-06-30", "2024-09-30"]),
        (pd.DatetimeIndex(["2023-11-15", "2023-12-15", "2024-01-15"]), ["2024-02-15", "2024-03-15"]),
        (pd.Index([1990, 1995, 2000]), ["2005", "2010"]),
    ],
)
def test_later_dates(index, expected):
    assert list(map(dates.label, dates.continuation(index, 2)[0])) == expected


def test_the_cycle_of_seasons_comes_from_the_calendar():
    days = pd.bdate_range("2024-01-03", periods=30).delete(3)  # starts on a Wednesday, and has a holiday
    weekly = Seasons("weekday", {"Monday": ["Mon"], "rest": [1, 2, 3, 4]})
    assert seasons.cycle(weekly, observe(pd.Series(1.0, days)), 0).tolist() == [1, 1, 0, 1, 1]
    assert seasons.cycle(None, observe(np.ones(7), seasons=list("bcabcab")), 1).tolist() == [0, 1, 2]
