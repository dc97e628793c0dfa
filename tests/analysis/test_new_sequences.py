"""A pooled fit on sequences that it has not seen."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from unsampled import fit_of

import jaxms
from jaxms import InputError

rng = np.random.default_rng(0)
LABELS = np.repeat(["a", "b"], 10)
Y, X = 100 + rng.normal(size=20), pd.DataFrame({"x": rng.normal(size=20)})
DATES = pd.period_range("1990Q1", periods=7, freq="Q")
NEW, NEW_X = pd.Series(100 + 2 * rng.normal(size=7), DATES), pd.DataFrame({"x": 3 + rng.normal(size=7)}, DATES)
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
DRAWS = {
    "intercept": [50, 70],
    "ar": [[0.5], [0.3]],
    "beta": [[0.1], [-0.2]],
    "variance": [[1, 9], [2, 5]],
    "transition": [[[0.9, 0.1], [0.2, 0.8]], [[0.6, 0.4], [0.1, 0.9]]],
}


@pytest.fixture(scope="module")
def fit():
    return fit_of(MODEL, DRAWS, Y, exog=X, sequences=LABELS)


def joint_densities():
    """Of the new data up to each date and the regime there, by date and draw."""
    rows, matrices = [], np.array(DRAWS["transition"])
    leaving = matrices[:, [1, 0], [0, 1]]
    chances = leaving / leaving.sum(axis=1, keepdims=True)
    for last, value, x in zip(NEW[:-1], NEW[1:], NEW_X["x"][1:], strict=True):
        means = np.c_[DRAWS["intercept"]] + last * np.array(DRAWS["ar"]) + x * np.array(DRAWS["beta"])
        rows.append(chances * stats.norm.pdf(value, means, np.sqrt(DRAWS["variance"])))
        chances = np.einsum("di,dij->dj", rows[-1], matrices)
    return np.array(rows)


def test_a_new_sequence_starts_afresh(fit):
    joint, update = joint_densities(), fit.update(NEW, NEW_X, sequence="c")
    assert update.log_score == pytest.approx(np.log(joint[-1].sum() / 2)) and "'c'" in update.notes[0]
    expected = special.softmax(np.log(joint.sum(axis=1)), axis=1)
    np.testing.assert_allclose(update.regime_probabilities.loc[DATES[1:]], expected)
    begun = fit.update(NEW[:2], NEW_X, sequence="c")
    pd.testing.assert_frame_equal(begun.update(NEW[2:], NEW_X).predictions, update.predictions[1:])


def test_a_long_table_goes_on_with_old_sequences_and_begins_new_ones(fit):
    y, x = (
        pd.concat({"c": own, "b": own.set_axis(range(10, 17))})
        for own in (NEW.reset_index(drop=True), NEW_X.reset_index(drop=True))
    )
    updates = fit.update(y.rename_axis(["unit", "t"]), x, sequences="unit")
    alone = {"c": fit.update(NEW, NEW_X, sequence="c"), "b": fit.update(NEW.to_numpy(), NEW_X.to_numpy(), sequence="b")}
    assert updates.log_scores.to_dict() == pytest.approx({label: own.log_score for label, own in alone.items()})
    assert updates.log_score == pytest.approx(updates.predictions["log_score"].sum())
    assert updates.regime_probabilities.groupby("unit").size().to_dict() == {"b": 7, "c": 6}


def test_what_is_refused_is_named(fit):
    for arguments, message in (
        ((NEW.mask(NEW.index == DATES[3]), NEW_X), "missing at 1990Q4"),
        ((NEW[:1], NEW_X), "too few"),
        ((NEW,), "pass their 7 later rows"),
    ):
        with pytest.raises(InputError, match=message):
            fit.update(*arguments, sequence="c")
