"""Whatever a model is given with labels goes by them."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxms
from jaxms import InputError, Markov, Normal, SwitchingRegression
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.spec import from_plain, to_plain

rng = np.random.default_rng(0)
DATES = pd.period_range("2000Q1", periods=30, freq="Q")
Y = pd.Series(rng.normal(size=30), DATES)
X = pd.DataFrame(rng.normal(size=(30, 2)), DATES, ["oil", "rate"])
NAMES = ("bust", "boom")
BACKWARDS = pd.DataFrame([[4.0, 3.0], [2.0, 1.0]], ["boom", "bust"], ["rate", "oil"])
MOVES = pd.DataFrame([[4.0, 3.0], [2.0, 1.0]], ["boom", "bust"], ["boom", "bust"])


def resolved(model, y=Y, exog=X, **beside):
    restored = from_plain(json.loads(json.dumps(to_plain(model))))
    assert restored == model and hash(restored) == hash(model)
    return bind(restored, observe(y, exog, **beside)).model


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (pd.Series({"rate": 2, "oil": 1}), [[1, 2], [1, 2]]),
        ({"rate": 2, "oil": 1}, [[1, 2], [1, 2]]),
        ({"boom": 2, "bust": 1}, [[1, 1], [2, 2]]),
        ({1: 2, 0: 1}, [[1, 1], [2, 2]]),
        (pd.Series([1, 2]), [[1, 2], [1, 2]]),
        (BACKWARDS, [[1, 2], [3, 4]]),
        (BACKWARDS.T, [[1, 2], [3, 4]]),
        (BACKWARDS.stack(), [[1, 2], [3, 4]]),
        (BACKWARDS.to_dict(), [[1, 2], [3, 4]]),
        (xr.DataArray([[1, 3], [2, 4]], dims=("covariate", "regime")), [[1, 2], [3, 4]]),
    ],
)
def test_a_prior_goes_by_its_labels(given, expected):
    model = SwitchingRegression(switching="beta", regime_names=NAMES, priors={"beta": Normal(given, 1)})
    np.testing.assert_array_equal(np.broadcast_to(resolved(model).priors["beta"].mean, (2, 2)), expected)


def test_lags_columns_steps_and_processes_have_labels_too():
    scale = jaxms.InverseWishart({"boom": 9, "bust": 5}, {"rate": 2, "oil": 1})
    var = jaxms.SwitchingVAR(lags=2, regime_names=NAMES, priors={"covariance": scale, "ar": Normal(0, {2: 0.1, 1: 1})})
    priors = resolved(var, X, None).priors
    assert priors["covariance"] == jaxms.InverseWishart([5, 9], [1, 2])
    assert priors["ar"] == Normal(0, [[[1]], [[0.1]]])
    steps = jaxms.Shifts(Normal(0, 1), Normal({"high": 2, "middle": 1}, 1))
    model = SwitchingRegression(3, regime_names=["low", "middle", "high"], priors={"intercept": steps})
    assert resolved(model).priors["intercept"].shift.mean == (1, 2)
    model = SwitchingRegression(
        {"cycle": 2, "noise": 3},
        switching={"cycle": "intercept", "noise": "variance"},
        regime_names={"cycle": NAMES},
        priors={"intercept": Normal({"boom": 2, "bust": 1}, 1)},
    )
    assert resolved(model).priors["intercept"].mean == (1, 2)


@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        (
            Markov(durations={"boom": 20, "bust": 4}, weight={"boom": 3, "bust": 8}),
            Markov(durations=[4, 20], weight=[8, 3]),
        ),
        (Markov(MOVES), Markov([[1, 2], [3, 4]])),
        (Markov(MOVES.rename_axis(index="to_regime", columns="from_regime")), Markov([[1, 3], [2, 4]])),
        (Markov(fixed={"boom": {"bust": 0.1}}), Markov(fixed=[[None, None], [0.1, None]])),
        (Markov(initial={"boom": 1}), Markov(initial=[0, 1])),
        (Markov.change_points(2, durations={"bust": 9}), Markov.change_points(2, durations=9)),
        (
            jaxms.Periodic("quarter", durations={"Q4": 5, "Q3": 4, "Q1": 2, "Q2": 3}),
            jaxms.Periodic("quarter", durations=[[2], [3], [4], [5]]),
        ),
        (
            jaxms.Logistic(Normal(MOVES, 1), Normal({"rate": 2, "oil": 1}, 1)),
            jaxms.Logistic(Normal([[1, 2], [3, 4]], 1), Normal([1, 2], 1)),
        ),
        (
            jaxms.DurationDependent(3, beta=Normal(MOVES, 1)),
            jaxms.DurationDependent(3, beta=Normal([[1, 2], [3, 4]], 1)),
        ),
    ],
)
def test_transitions_go_by_their_labels(labelled, plain):
    beside = {"transition_exog": X} if plain.reads else {}
    first, second = (
        resolved(SwitchingRegression(transitions=own, regime_names=NAMES), **beside) for own in (labelled, plain)
    )
    assert first == second
    assert resolved(first.replace(regime_names=["a", "b"]), **beside).transitions == second.transitions


@pytest.mark.parametrize("given", [{"oil": 1}, pd.Series({"oil": 1, "rat": 2}), pd.Series({"a": 1, "b": 2}), BACKWARDS])
def test_other_labels_are_refused(given):
    with pytest.raises(InputError, match=r"prior mean of 'beta' has the labels .* \['oil', 'rate'\]"):
        resolved(SwitchingRegression(priors={"beta": Normal(given, 1)}))


def test_names_of_regimes_need_the_models():
    with pytest.raises(InputError, match="regime_names="):
        SwitchingRegression(transitions=Markov(durations={"boom": 20, "bust": 4}))
    with pytest.warns(UserWarning, match="goes by position"):
        SwitchingRegression(transitions=Markov(durations=pd.Series({"boom": 20, "bust": 4})))
