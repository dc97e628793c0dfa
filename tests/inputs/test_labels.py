"""Labels order and match the rows and columns, whatever their kind and their library."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import jaxms
from jaxms import InputError
from jaxms.inputs import frames, readings, regimes
from jaxms.inputs.labelled_values import in_model_order
from jaxms.inputs.later import with_future, with_observations
from jaxms.inputs.observations import observe
from jaxms.parsing import date_labels

LENGTH, SAMPLE = 40, 36
VALUES = np.random.default_rng(0).normal(size=LENGTH)
DAYS = pd.date_range("2019-12-01", periods=LENGTH)
MONTHS = pd.period_range("1967-01", periods=LENGTH, freq="M")
QUARTERS = pd.period_range("1990Q1", periods=LENGTH, freq="Q")
TRADING = pd.bdate_range("2020-11-02", periods=60)
LABELS = {
    "dates": DAYS,
    "zoned hours": pd.date_range("2020-10-24", periods=LENGTH, freq="h", tz="Europe/Paris"),
    "date objects": pd.Index(DAYS.date),
    "arrow dates": pd.Index(DAYS.date, dtype="date32[pyarrow]"),
    "periods": QUARTERS,
    "period objects": QUARTERS.astype(object),
    "iso text": DAYS.strftime("%Y-%m-%d"),
    "text with times": DAYS.strftime("%Y-%m-%dT%H:%M:%S"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "months with the day first": MONTHS.strftime("01/%m/%Y"),
    "twelve hours": pd.date_range("2020-03-13", periods=LENGTH, freq="h").strftime("%m/%d/%Y %I:%M %p"),
    "year, month and day": pd.MultiIndex.from_arrays([DAYS.year, DAYS.month, DAYS.day]),
    "spelled days": DAYS.strftime("%b %d, %Y"),
    "text months": MONTHS.strftime("%Y-%m"),
    "short years": MONTHS.strftime("%b-%y"),
    "text quarters": QUARTERS.astype(str),
    "quarter first": QUARTERS.strftime("Q%q %Y"),
    "categories": pd.CategoricalIndex(QUARTERS.astype(str)),
    "years": pd.RangeIndex(1960, 1960 + LENGTH),
    "text years": pd.RangeIndex(1960, 1960 + LENGTH).astype(str),
    "fractional years": pd.Index(1990 + np.arange(LENGTH) / 4),
    "packed months": MONTHS.strftime("%Y%m").astype(int),
    "packed days": DAYS.strftime("%Y%m%d").astype(int),
    "durations": pd.to_timedelta(np.arange(LENGTH), "s"),
    "year and quarter": pd.MultiIndex.from_arrays([QUARTERS.year, QUARTERS.quarter]),
    "year and month": pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.strftime("%b")]),
    "one group": pd.MultiIndex.from_product([["acme"], QUARTERS]),
}
every_kind = pytest.mark.parametrize("index", LABELS.values(), ids=LABELS)
every_library = pytest.mark.parametrize(
    "table", [pd.DataFrame, pl.DataFrame, pl.LazyFrame, pa.table], ids=["pandas", "polars", "lazy", "arrow"]
)


def later_labels(result):
    data = result[0]
    return data.index[data.sample_length :].tolist()


@every_kind
def test_dates_that_run_backwards_or_repeat_are_refused(index):
    y = pd.Series(VALUES, index)
    assert observe(y).index.equals(index)
    assert bool(observe(y).notes) == (index is LABELS["months with the day first"])  # which could be days of January
    with pytest.raises(InputError, match="not in increasing order"):
        observe(y.iloc[::-1])
    with pytest.raises(InputError, match="sample_many"):
        observe(pd.concat([y, y]))


@every_kind
def test_later_data_keep_their_labels_and_must_follow_on(index):
    y = pd.Series(VALUES, index)
    data, expected = observe(y.iloc[:SAMPLE]), index[SAMPLE:].tolist()
    assert later_labels(with_observations(data, y.iloc[SAMPLE:])) == expected
    assert later_labels(with_future(data, 4, None)) == expected
    assert later_labels(with_future(data, 4, expected)) == expected
    guessed = with_observations(data, VALUES[SAMPLE:])
    assert later_labels(guessed) == expected and "has no dates" in guessed[1][0]
    with pytest.raises(InputError, match="count twice"):
        with_observations(data, y.iloc[SAMPLE - 2 :])
    with pytest.raises(InputError, match="increasing order"):
        with_observations(data, y.iloc[SAMPLE:].iloc[::-1])
    with pytest.raises((InputError, UserWarning), match="skips dates"):
        with_observations(data, y.iloc[SAMPLE + 2 :])
    with pytest.warns(UserWarning, match="skips dates"):
        with_future(data, 2, expected[2:])


@every_kind
def test_companions_are_matched_by_label(index):
    y = pd.Series(VALUES, index)
    x, seasons = (2 * y).iloc[::-1], (y > 0).iloc[::-1]
    data = observe(y.iloc[:SAMPLE], x, seasons=seasons, known_regimes={index[3]: 1})
    assert np.flatnonzero(data.known_regimes["regime"] == 1).tolist() == [3]
    longer = with_future(data, 4, None, exog=x, seasons=seasons)[0]
    np.testing.assert_array_equal(longer.exog[:, 0], 2 * VALUES)
    np.testing.assert_array_equal(longer.seasons, VALUES > 0)
    np.testing.assert_array_equal(regimes.outcomes(seasons, index[2:]), VALUES[2:] > 0)
    with pytest.raises(InputError, match=r"2 row.* after the sample's last date"):
        with_future(data, 4, None, exog=y.iloc[SAMPLE - 2 : SAMPLE + 2], seasons=seasons)


FORMS = [QUARTERS, QUARTERS.to_timestamp(), *(LABELS[name] for name in ("quarter first", "year and quarter"))]


@pytest.mark.parametrize("own", FORMS)
@pytest.mark.parametrize("other", [*FORMS, QUARTERS.to_timestamp().strftime("%d.%m.%Y")])
def test_the_same_dates_match_in_any_two_forms(own, other):
    x = pd.Series(2 * VALUES, other)
    data = observe(pd.Series(VALUES, own).iloc[:SAMPLE], x.iloc[::-1], known_regimes=(0 * x).iloc[4:8])
    assert np.flatnonzero(data.known_regimes["regime"] == 0).tolist() == [4, 5, 6, 7]
    longer = with_observations(data, x.iloc[SAMPLE:] / 2, exog=x)[0]
    assert longer.index.tolist() == own.tolist()
    np.testing.assert_array_equal(longer.exog, 2 * longer.y)


def test_unread_dates_still_show_their_direction_and_bare_numbers_get_a_note():
    weeks = pd.Series(VALUES, pd.date_range("2019-10-07", periods=LENGTH, freq="W").strftime("%G-W%V"))
    assert later_labels(with_observations(observe(weeks[:SAMPLE]), weeks[SAMPLE:])) == weeks.index[SAMPLE:].tolist()
    with pytest.raises(InputError, match="oldest row first"):
        observe(weeks[::-1])
    with pytest.raises(InputError, match="count twice"):
        with_observations(observe(weeks[:SAMPLE]), weeks[SAMPLE - 1 :])
    with pytest.raises(InputError, match="oldest row first"):
        observe(pd.Series(VALUES[:4], ["Total", "2020-03-02", "March 1, 2020", "2020-02-29"]))
    assert "order given" in observe(pd.Series(VALUES)[::-1]).notes[0]
    assert "skip 1 time" in observe(pd.Series(VALUES, LABELS["years"]).drop(1970)).notes[0]


def test_rows_numbered_afresh_follow_the_sample_unless_they_repeat_it():
    y = pd.Series(VALUES)
    data = observe(y[:SAMPLE])
    assert later_labels(with_observations(data, y[SAMPLE:].reset_index(drop=True))) == [36, 37, 38, 39]
    for overlapping in (y, y[SAMPLE - 1 :]):
        with pytest.raises(InputError, match="count twice"):
            with_observations(data, overlapping)


@pytest.mark.parametrize("form", [lambda days: days, lambda days: days.strftime("%Y-%m-%d")], ids=["dates", "text"])
def test_supplied_dates_beat_guessed_ones_over_a_holiday(form):
    open_days = form(TRADING.drop(pd.to_datetime(["2020-12-24", "2020-12-25"])))
    x = pd.Series(np.arange(len(open_days)), open_days)
    data, expected = observe(x[:SAMPLE], x), open_days[SAMPLE : SAMPLE + 4].tolist()
    for future in (x, x[SAMPLE : SAMPLE + 4]):
        for result in (with_future(data, 4, None, exog=future), with_observations(data, np.ones(4), exog=future)):
            assert later_labels(result) == expected and result[1] == ()
    assert "no holidays" in with_future(data, 4, None, exog=np.ones(4))[1][0]
    with pytest.warns(UserWarning, match="skips dates"):
        with_future(data, 4, None, exog=x[-4:])


def test_later_data_of_another_frequency_are_refused():
    data = observe(pd.Series(VALUES, QUARTERS.to_timestamp()))
    with pytest.raises(InputError, match="changes frequency"):
        with_observations(data, pd.Series(1.0, pd.date_range("2000-01-01", periods=3, freq="MS")))
    with pytest.raises(InputError, match="not of the same kind"):
        with_observations(data, pd.Series(1.0, ["a", "b"]))


@pytest.mark.parametrize("times", [DAYS[:4], DAYS[:4].astype(str), range(2000, 2004), pd.RangeIndex(4, name="t")])
@pytest.mark.parametrize("groups", [pd.RangeIndex(10, name="firm"), list("abcdefghij")])
def test_a_stacked_panel_is_refused(groups, times):
    y = pd.Series(VALUES, pd.MultiIndex.from_product([groups, times]))
    for panel in (y, y.swaplevel().sort_index()):
        with pytest.raises(InputError, match=r"stacked panel.*sample_many"):
            observe(panel)


def test_levels_that_divide_time_are_one_series():
    y = pd.Series(VALUES, pd.MultiIndex.from_product([DAYS[:4], range(10)], names=["date", "hour"]))
    assert not observe(y).notes
    with pytest.raises(InputError, match="increasing order"):
        observe(y[::-1])


@every_library
@pytest.mark.parametrize("days", [list(DAYS.date), list(DAYS.to_pydatetime()), list(DAYS.astype(str))])
def test_a_column_of_dates_labels_the_rows(table, days):
    data = observe(table({"day": days, "y": VALUES}), table({"x": 2 * VALUES[::-1], "day": days[::-1]}))
    assert (data.names, data.exog_names) == (("y",), ("x",)) and str(data.index[0]).startswith("2019-12-01")
    np.testing.assert_array_equal(data.exog, 2 * data.y)
    np.testing.assert_array_equal(observe(table({"day": days, "y": VALUES}), table({"x": VALUES})).exog, data.y)
    assert list(frames.as_pandas(table({"day": days, "a": VALUES, "b": VALUES}))) == ["a", "b"]
    with pytest.raises(InputError, match="increasing order"):
        observe(table({"day": days[::-1], "y": VALUES}))
    with pytest.raises(InputError, match="increasing order"):
        observe(VALUES, table({"day": days[::-1], "x": VALUES}))
    with pytest.raises(InputError, match="sample_many"):
        observe(table({"firm": ["a"] * 20 + ["b"] * 20, "day": days[:20] * 2, "y": VALUES}))


@every_library
def test_columns_are_matched_by_name(table):
    both = table({"a": VALUES, "b": -VALUES})
    data, swapped = observe(both, both, both), table({"b": [2.0], "a": [1.0]})
    longer = with_observations(data, swapped, exog=swapped, transition_exog=swapped)[0]
    assert [part[-1].tolist() for part in (longer.y, longer.exog, longer.transition_exog)] == [[1, 2]] * 3
    with pytest.raises(InputError, match="give the same ones"):
        with_future(data, 1, None, exog=table({"a": [1.0], "c": [2.0]}), transition_exog=swapped)
    unnamed = observe(VALUES, np.c_[VALUES, -VALUES])
    assert with_future(unnamed, 1, None, exog=swapped)[0].exog[-1].tolist() == [2, 1]


def test_cuts_of_one_table_need_only_one_column_of_dates():
    table = pd.DataFrame({"day": DAYS, "y": VALUES, "x": 2 * VALUES})
    for y, exog in ((["day", "y"], "x"), ("y", ["day", "x"])):
        np.testing.assert_array_equal(observe(table[y], table[exog]).exog[:, 0], 2 * VALUES)
        with pytest.raises(InputError, match="increasing order"):
            observe(table[y][::-1], table[exog][::-1])


def test_xarray_is_matched_by_its_coordinates():
    y = xr.DataArray(VALUES, {"time": DAYS})
    np.testing.assert_array_equal(observe(y, y[::-1]).exog[:, 0], VALUES)
    assert observe(y.expand_dims(column=["a", "b"])).names == ("a", "b")
    assert observe(xr.Dataset({"a": y, "b": y})).index.equals(DAYS)


SIZES = ["small", "large", "medium", "small"] * 10


@pytest.mark.parametrize(
    ("exog", "levels"),
    [
        (pd.DataFrame({"size": SIZES}), ["large", "medium", "small"]),
        (pd.Series(pd.Categorical(SIZES, ["small", "medium", "large", "unused"]), name="size"), SIZES[:0:-1]),
        (pd.DataFrame({"size": pd.Categorical([3, 1, 2, 3] * 10)}), [1, 2, 3]),
        (pl.DataFrame({"size": pl.Series(SIZES, dtype=pl.Categorical)}), ["large", "medium", "small"]),
        (pd.CategoricalIndex([3, 1, 2, 3] * 10, name="size"), [1, 2, 3]),
        (pl.Series("size", SIZES, dtype=pl.Enum(["small", "medium", "large"])), SIZES[:0:-1]),
        (pa.table({"size": pa.array(SIZES).dictionary_encode()}), SIZES),
    ],
)
def test_categories_become_dummies(exog, levels):
    base, second, third = levels[:3]
    data = observe(VALUES, exog)
    assert data.exog_names == (f"size_{second}", f"size_{third}") and "dummies" in data.notes[0]
    cells = frames.as_table("exog", exog)["size"].to_numpy()
    np.testing.assert_array_equal(data.exog, np.c_[cells == second, cells == third])
    for future in ([third, base], pl.DataFrame({"size": [third, base]}), [[0, 1], [0, 0]]):
        assert with_future(data, 2, None, exog=future)[0].exog[-2:].tolist() == [[0, 1], [0, 0]]
    with pytest.raises(InputError, match="level 'huge', which the sample lacks"):
        with_future(data, 1, None, exog=["huge"])


def test_numbers_that_were_read_as_text_are_not_categories():
    with pytest.raises(InputError, match="to_numeric"):
        observe(VALUES, ["1,5", "n/a"] * 20)


def test_text_dates_give_seasons_and_spans_of_known_regimes():
    index = LABELS["text quarters"]
    assert jaxms.Seasons("quarter").calendar(index).numbers.tolist() == [0, 1, 2, 3] * 10
    data = observe(pd.Series(VALUES, index), known_regimes={"1991": 1, datetime.date(1990, 4, 1): 0})
    assert data.known_regimes["regime"][:9].tolist() == [-1, 0, -1, -1, 1, 1, 1, 1, -1]


def test_parameter_values_are_matched_by_label():
    coords, dims = {"regime": range(2), "covariate": ("a", "b")}, ("regime", "covariate")
    table = pd.DataFrame({"b": [2, 4], "a": [1, 3]})
    for value in (table, table.T, table[::-1], xr.DataArray(table, dims=dims).T):
        assert np.asarray(in_model_order("beta", value, dims, coords)).tolist() == [[1, 2], [3, 4]]
    assert np.asarray(in_model_order("beta", table.iloc[0], dims[1:], coords)).tolist() == [1, 2]
    with pytest.raises(InputError, match="covariate labels"):
        in_model_order("beta", table.rename(columns={"b": "c"}), dims, coords)


FINER = pd.Series(np.arange(120.0) % 2, pd.date_range("1990-01-01", periods=120, freq="MS"))


@pytest.mark.parametrize("labels", [FINER.index, FINER.index.to_period("M"), FINER.index.strftime("%d/%m/%Y")])
@pytest.mark.parametrize("name", ["exog", "transition_exog", "seasons"])
def test_a_companion_of_a_higher_frequency_is_noted(name, labels):
    y, finer = pd.Series(VALUES, QUARTERS.to_timestamp()), {name: FINER.set_axis(labels)}
    with pytest.warns(UserWarning, match=f"^{name} has a higher frequency"):
        assert "higher frequency" in observe(y, **finer).notes[-1]
    data = observe(y[:SAMPLE], **{name: FINER[::3]})
    assert not data.notes
    with pytest.warns(UserWarning, match="higher frequency"):
        assert "higher frequency" in with_future(data, 1, None, **finer)[1][-1]


def test_a_higher_frequency_is_seen_in_periods_and_panels():
    y = pd.Series(VALUES, QUARTERS)
    with pytest.raises(InputError, match="higher frequency"):
        observe(y, FINER)
    with pytest.warns(UserWarning, match="known_regimes has a higher frequency"):
        observe(y, known_regimes=FINER)
    with pytest.warns(UserWarning, match="exog has a higher frequency"):
        observe(pd.concat(dict.fromkeys("ab", y.to_timestamp()), names=["firm"]), FINER, sequences="firm")
    every_day = pd.Series(np.arange(100.0), pd.date_range(TRADING[0], periods=100))
    assert not observe(pd.Series(VALUES, TRADING[:LENGTH]), every_day).notes


def test_codes_are_not_months():
    for codes in (["set 10", "set 11", "set 11"], ["dec10", "dec11", "dec11"]):
        assert "order given" in observe(pd.Series(VALUES[:3], codes)).notes[0]


@pytest.mark.parametrize("first", [3, 10])
def test_a_month_of_one_digit_before_a_dot_is_a_month(first):
    months = MONTHS[first:]
    reading = readings.read(pd.Index([f"{month.month}.{month.year}" for month in months]))
    assert reading.dates.equals(months) and reading.pattern == "%m.%Y"


@pytest.mark.parametrize(("form", "zone"), [("2020-01-02 09:30:00.{}", None), ("2020-01-02T10:30:00.{}+01:00", "UTC")])
def test_text_labels_keep_their_nanoseconds(form, zone):
    labels = pd.Index([form.format(digits) for digits in ("000001", "000001001", "0000015", "000001999", "999999999")])
    expected = pd.Timestamp("2020-01-02 09:30") + pd.to_timedelta([1000, 1001, 1500, 1999, 999_999_999], "ns")
    assert readings.read(labels).dates.equals(expected.tz_localize(zone))
    assert date_labels.one_by_one(labels).equals(expected)
    assert observe(pd.Series(VALUES[:5], labels)).index.equals(labels)  # rounded, some would repeat
