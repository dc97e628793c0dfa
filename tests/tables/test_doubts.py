"""Files whose marks, weeks, headings or types could be taken for something else, and the dates that bound them."""

import decimal
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxms
from jaxms.parsing import months

FILES = Path(__file__).parent / "files"
MONTHS = pd.date_range("2001-01-01", periods=30, freq="MS", unit="us", name="date")
VALUES = np.sin(np.arange(30)).round(3)
TABLE = pd.DataFrame({"date": MONTHS, "x": VALUES})


def read(table, column=None, **options):
    text = table if isinstance(table, str) else table.to_csv(index=False)
    return jaxms.read_series(io.StringIO(text), column, **options)


def from_parquet(table, column=None, **options):
    return jaxms.read_series(io.BytesIO(table.to_parquet()), column, **options)


def check(series, dates=MONTHS):
    assert (series.index.tolist(), series.tolist()) == (list(dates), VALUES[: len(dates)].tolist())


def test_months_in_other_languages():
    names = {"Jänner": 1, "févr.": 2, "Mrz": 3, "kwietnia": 4, "Μαΐου": 5, "čvn": 6, "июля": 7, "Aralık": 12, "jui": 0}
    assert {name: months.number(name) for name in names} == names


@pytest.mark.parametrize(
    "period", [MONTHS.strftime("%B"), MONTHS.month, MONTHS.strftime("%m"), MONTHS.strftime("M%m")], ids=str
)
@pytest.mark.parametrize("header", [",,x\n", ""])
def test_a_year_and_a_month_need_no_heading(period, header):
    check(read(header + pd.DataFrame({0: MONTHS.year, 1: period, 2: VALUES}).to_csv(index=False, header=False)))


def test_a_month_may_come_before_its_year_but_values_near_2000_are_no_years():
    check(read(pd.DataFrame({"x": VALUES, "in": MONTHS.strftime("%b"), "of": MONTHS.year})))
    assert read(pd.DataFrame({"in": MONTHS.strftime("%b"), "sales": 2000 + (50 * VALUES).astype(int)})).name == "sales"


def test_the_layout_of_destatis():
    with pytest.warns(UserWarning, match="read as zeros"):
        table = jaxms.read_series(FILES / "unheaded_year_and_month.csv")
    assert table.index.equals(pd.date_range("2003-01", "2005-04", freq="MS"))
    assert table.isna().sum().tolist() == [0, 12, 1]
    assert table.sum().iloc[[0, 2]].tolist() == pytest.approx([2292.8, 4.7])


def test_a_dash_is_zero_only_with_a_reason():
    def third(cells, note="", **options):
        rows = "".join(f"{year},{cell}\n" for year, cell in enumerate(cells.split(), 2001))
        return read(f"year,x\n{rows}{note}", **options).iloc[2]

    assert np.isnan(third("1 -1 - 2")) and third("1 -1 - 2", dash="zero") == 0
    assert third("1 3 – 2", "\n– = nil\n") == third("1 3 - 2", "\nA dash means zero.\n") == 0
    assert np.isnan(third(". -1 - 2", dash="missing")) and np.isnan(third(". -1 - 2", missing="-"))
    with pytest.warns(UserWarning, match="read as zeros"):
        assert third(". -1 - 2") == 0
    for cells in (". 101 - 102", ". -1 - 0 2", "NA -1 - 2"):
        with pytest.warns(UserWarning, match="read as missing.*dash='zero'"):
            assert np.isnan(third(cells))


def weekly(first, heading="week"):
    """MMWR weeks, numbered by the year and the place of their Wednesdays."""
    sundays = pd.date_range(first, periods=30, freq="7D")
    middle = sundays + pd.Timedelta(days=3)
    return pd.DataFrame({"year": middle.year, heading: (middle.day_of_year + 6) // 7, "x": VALUES}), sundays


@pytest.mark.parametrize("first", ["2014-09-28", "2015-09-27", "2025-09-28"])
def test_epidemiological_weeks_show_at_the_turn_of_a_year(first):
    table, sundays = weekly(first)
    with pytest.warns(UserWarning, match="weeks='mmwr'"):
        check(read(table), sundays)
    check(read(table, weeks="mmwr"), sundays)
    check(read(weekly(first, "MMWR Week")[0]), sundays)
    check(read(pd.DataFrame({"epiweek": 100 * table["year"] + table["week"], "x": VALUES})), sundays)
    dashed = table["year"].astype(str) + table["week"].map("-{:02}".format)
    check(read(pd.DataFrame({"year_week": dashed, "x": VALUES}), date=0, weeks="mmwr"), sundays)
    with pytest.raises(jaxms.InputError, match=r"weeks='mmwr'|skips a period"):
        read(table, weeks="iso")


def test_weeks_are_iso_weeks_unless_told():
    table, sundays = weekly("2018-02-04")
    check(read(table), sundays + pd.Timedelta(days=1))
    check(read(table, weeks="mmwr", last="2018-W07"), sundays[:2])


@pytest.mark.parametrize(
    "names",
    [
        ["dec1", "dec10"],
        ["Mar20", "Jun20", "Sep20"],
        ["NA", "None", "nan"],
        ["2020Q1", "mean"],
        ["2010", "2020"],
        ["NA"],
    ],
    ids=str,
)
@pytest.mark.parametrize("form", ["%Y%m%d", "%Y%m%d.0", "%Y-%m-%d"])
@pytest.mark.parametrize("numbered", [False, True])
def test_headings_may_look_like_dates_or_missing_values(names, form, numbered):
    text = pd.DataFrame({"date": MONTHS.strftime(form)} | dict.fromkeys(names, VALUES)).to_csv(index=numbered)
    table = pd.DataFrame(read(text))
    assert list(table) == names
    check(table[names[-1]])
    check(read(text, names[-1]))


@pytest.mark.parametrize("names", [["NA", "None"], ["x", "nan"], ["dec9", "dec10"]], ids=str)
def test_such_headings_need_no_dates(names):
    table = pd.DataFrame(dict.fromkeys(names, VALUES))
    pd.testing.assert_frame_equal(pd.DataFrame(read(table)), table)
    pd.testing.assert_series_equal(read(table, names[-1]), table[names[-1]])
    assert read(table.iloc[:, -1:], names[-1]).tolist() == VALUES.tolist()


@pytest.mark.parametrize("code", ["019999901", "10599901", "433", 433, "200101"])
@pytest.mark.parametrize("top", ["Title,Umbrellas\nidBank,{}\nPeriod,\n", "date,{}\n", "Series,{}\n"])
def test_a_code_may_be_all_digits(code, top):
    check(read(top.format(code) + TABLE.to_csv(index=False, header=False), code))


def test_a_code_of_digits_within_a_heading():
    check(read(TABLE.rename(columns={"x": "Umbrellas (019999901)"}), "019999901"))


PARQUET = {
    "lists": TABLE.assign(tags=[["a", "b"]] * 30),
    "Arrow lists": TABLE.assign(tags=pd.array([[1, 2]] * 30, pd.ArrowDtype(pa.list_(pa.int64())))),
    "records and bytes": TABLE.assign(record=[{"a": 1}] * 30, raw=b"\xff", wait=pd.Timedelta(days=1)),
    "Arrow dates": TABLE.assign(date=pd.array(MONTHS.date, "date32[pyarrow]")),
    "Arrow times": TABLE.convert_dtypes(dtype_backend="pyarrow").set_index("date"),
    "date objects": TABLE.assign(date=MONTHS.date),
    "periods": TABLE.assign(date=MONTHS.to_period("M")).set_index("date"),
    "categories": TABLE.assign(date=pd.Categorical(MONTHS.strftime("%Y-%m"))),
    "zone": TABLE.assign(date=MONTHS.tz_localize("Asia/Tokyo")),
    "decimals": TABLE.assign(x=[decimal.Decimal(str(value)) for value in VALUES]),
    "index also a column": TABLE.set_index("date", drop=False),
    "level also a column": TABLE.assign(firm="a").set_index(["firm", "date"]).assign(firm="a"),
    "unnamed dates": TABLE.set_index("date").rename_axis(None),
    "shuffled": TABLE.sample(frac=1, random_state=0),
    "reversed": TABLE[::-1],
}


@pytest.mark.parametrize("table", PARQUET.values(), ids=PARQUET)
def test_parquet_types_and_indexes(table):
    check(from_parquet(table, "x"))
    check(from_parquet(table))


@pytest.mark.parametrize("name", ["year", None])
def test_a_run_of_years_dates_a_parquet_file(name):
    table = pd.DataFrame({"x": VALUES[::-1]}, pd.RangeIndex(2020, 1990, -1, name=name))
    check(from_parquet(table), pd.date_range("1991", "2020", freq="YS"))


DAYS = pd.Series(np.arange(400.0), pd.date_range("2023-01-01", periods=400, name="date"), name="x")


@pytest.mark.parametrize(
    ("form", "options", "bound", "count"),
    [
        ("%d/%m/%Y", {}, "01/12/2023", 335),
        ("%d.%m.%y", {}, "1.12.23", 335),
        ("%m/%d/%Y", {}, "01/12/2023", 12),
        ("%Y-%m-%d", {"dayfirst": True}, "01/12/2023", 335),
        ("%Y-%m-%d", {}, "13/03/2023", 72),
        ("%d/%m/%Y", {}, "2023-01-12", 12),
        ("%d/%m/%Y", {}, "févr. 2023", 59),
        ("%d/%m/%Y", {}, "2023-T1", 90),
        ("%d/%m/%Y", {}, 2023, 365),
        ("%d/%m/%Y", {}, pd.Timestamp("2023-01-12"), 12),
        ("%Y|%d|%m", {"date_format": "%Y|%d|%m", "separator": ","}, "2023|01|12", 335),
        ("%d/%m/%Y %H", {"date_format": "%d/%m/%Y %H"}, "01/12/2023", 335),
        ("%Y%m%d", {"date_format": "%Y%m%d"}, "202311", 334),
        ("%Y-%m-%d %H:%M+0100", {"date_format": "%Y-%m-%d %H:%M%z"}, "2023-01", 31),
    ],
)
def test_bounds_are_read_as_the_files_dates_are(form, options, bound, count):
    assert len(read(DAYS.to_csv(date_format=form), last=bound, **options)) == count


def test_bounds_cover_their_whole_span_and_say_when_they_are_in_doubt():
    hours = DAYS.set_axis(pd.date_range("2023-01-01", periods=400, freq="30min", name="date")).to_csv()
    assert read(hours, first="2023-01-02", last="2023-01-02").tolist() == list(range(48, 96))
    assert read(hours, first="2023-01-01 01:00", last="2023-01-01 02").tolist() == [2, 3, 4, 5]
    assert read("x\n5\n7\n6\n9\n", first="1", last=2).tolist() == [7, 6]
    with pytest.warns(UserWarning, match="read as 2023-01-12.*dayfirst=True"):
        assert len(read(DAYS.to_csv(), last="01/12/2023")) == 12
    with pytest.raises(jaxms.InputError, match="'spring' is not a date"):
        read(DAYS.to_csv(), first="spring")


def test_sequences_keep_their_names_and_order():
    table = pd.concat([TABLE[count:].assign(id=name) for count, name in enumerate(["nan", "NA", "None", "007"])])
    series = read(table, "x", sequences="id", last="2001-06")
    assert series.groupby("id", sort=False).size().to_dict() == {"nan": 6, "NA": 5, "None": 4, "007": 3}
    check(series["nan"], MONTHS[:6])
