"""Invented files in the forms that publishers use, and other spellings of the same forms."""

import contextlib
import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxms

FILES = Path(__file__).parent / "files"
CASES = json.loads((FILES / "expected.json").read_text())
MIXED = ("three_frequencies.csv", "year_and_period.tsv")
MONTHS = pd.date_range("2019-01-01", periods=24, freq="MS")
VALUES = (50 + 3 * np.sin(np.arange(24))).round(2)


def read(text, column=None, **options):
    return jaxms.read_series(io.StringIO(text), column, **options)


def table(header, dates, values=VALUES, separator=","):
    rows = [f"{date}{separator}{value}" for date, value in zip(dates, values, strict=False)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def monthly(values=VALUES):
    return table("date,y", MONTHS.strftime("%Y-%m"), values)


def check(series, dates=MONTHS, values=VALUES):
    assert list(series.index) == list(dates)
    np.testing.assert_array_equal(series, values[: len(dates)])


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_each_publishers_form(case):
    with pytest.warns(UserWarning, match="frequency=") if case["file"] in MIXED else contextlib.nullcontext():
        series = jaxms.read_series(FILES / case["file"], case["column"], where=case.get("where"))
    assert (len(series), series.isna().sum()) == (case["n"], case["n_missing"])
    assert series.sum() == pytest.approx(case["sum"])
    np.testing.assert_array_equal(series.iloc[[0, -1]], np.array([case["first_value"], case["last_value"]], float))
    if case["first_date"] is None:
        assert isinstance(series.index, pd.RangeIndex)
    else:
        assert list(series.index[[0, -1]].strftime("%Y-%m-%d")) == [case["first_date"], case["last_date"]]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("late_starting_column.csv", ["LONG_N.B", "SHORT_N.B"]),
        ("index_sheet_and_data.xlsx", ["B1000001X", "B1000002Y", "B1000003Z"]),
        ("three_heading_rows_two_tickers.csv", ["Close / AAA", "Close / BBB", "Open / AAA", "Open / BBB"]),
        ("epoch_headerless_bars.csv", [f"column {number}" for number in (2, 3, 4, 5, 6, 8, 9, 10, 11, 12)]),
    ],
)
def test_the_names_that_columns_are_given_read_them_again(name, expected):
    frame = jaxms.read_series(FILES / name)
    assert list(frame) == expected
    pd.testing.assert_frame_equal(jaxms.read_series(FILES / name, expected), frame)


@pytest.mark.parametrize(
    "names",
    [
        "Jan. Feb. Mrz. Apr. Mai Juni Juli Aug. Sept. Okt. Nov. Dez.",
        "Jänner Februar März April Mai Juni Juli August September Oktober November Dezember",
        "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
        "ENE FEB MAR ABR MAY JUN JUL AGO SEP OCT NOV DIC",
        "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
        "jan fev mar abr mai jun jul ago set out nov dez",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
        "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
        "январь февраль март апрель май июнь июль август сентябрь октябрь ноябрь декабрь",
    ],
)
@pytest.mark.parametrize("form", ["{name} {year}", "1 de {name} de {year}", "{year};{name}"])
def test_months_in_other_languages(names, form):
    dates = [form.format(name=names.split()[day.month - 1], year=day.year) for day in MONTHS]
    check(read(table("Jahr;Monat;y" if ";" in form else "x;y", dates[::-1], VALUES[::-1], ";"), "y"))


@pytest.mark.parametrize("header", ["timestamp,y", "open_time,y", "bar,y", ""])
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_times(unit, header):
    hours = pd.date_range("2023-03-01", periods=24, freq="h")
    check(read(table(header, hours.as_unit(unit).asi8[::-1], VALUES[::-1])), hours)


def test_unix_times_that_change_unit_or_cross_1970():
    days = pd.date_range("2024-12-20", periods=24)
    check(read(table("time,y", [*days[:12].as_unit("ms").asi8, *days[12:].as_unit("us").asi8])), days)
    years = pd.date_range("1965", periods=24, freq="YS")
    check(read(table("time,y", years.as_unit("ms").asi8)), years)
    check(read(table("x,y", years[:6].as_unit("ms").asi8), date_format="unix_ms"), years[:6])


def test_large_rising_numbers_are_not_taken_for_times():
    people = 1_200_000_000 + np.cumsum(np.random.default_rng(0).integers(10**6, 10**7, 24))
    assert list(read(table("population,y", people))) == ["population", "y"]


WEEKS = pd.date_range("2020-11-02", periods=24, freq="7D")
QUARTERS = pd.date_range("2019-01-01", periods=24, freq="QS")
HOURS = pd.date_range("2023-03-13", periods=24, freq="h")


@pytest.mark.parametrize(
    ("header", "written", "dates"),
    [
        ("week,y", WEEKS.strftime("%G-W%V"), WEEKS),
        ("x,y", WEEKS.strftime("%GW%V"), WEEKS),
        ("x,y", WEEKS.strftime("%G-W%V-1"), WEEKS),
        ("year,week,y", WEEKS.strftime("%G,%V"), WEEKS),
        ("Date,y", [f"{day.year}.{day.month}" for day in MONTHS], MONTHS),
        ("Date,y", [float(f"{day:%Y.%m}") for day in MONTHS], MONTHS),
        ("", MONTHS.strftime("%Y.%m"), MONTHS),
        ("Date,y", [round(day.year + (day.month - 1) / 12, 3) for day in MONTHS], MONTHS),
        ("Date,y", [f"{day.year}.{day.quarter}" for day in QUARTERS], QUARTERS),
        ("Year,Period,y", [f"{day.year},Q0{day.quarter}" for day in QUARTERS], QUARTERS),
        ("year,code,y", MONTHS.strftime("%Y,M%m"), MONTHS),
        ("Year,Month,y", [f"{day.year if day.month == 1 else ''},{day:%b}" for day in MONTHS], MONTHS),
        ("x,y", [f"{day.year}-T{day.quarter}" for day in QUARTERS], QUARTERS),
        ("x,y", [f"{day.quarter}. Quartal {day.year}" for day in QUARTERS], QUARTERS),
        ("time,y", HOURS.strftime("%Y%m%d%H"), HOURS),
        ("time,y", HOURS.strftime("%m/%d/%Y %I:%M %p"), HOURS),
        ("Date,Time,y", HOURS.strftime("%d.%m.%Y,%H:%M:%S"), HOURS),
        ("time,y", HOURS.strftime("%Y-%m-%dT%H:%M:%S+01:00"), HOURS - pd.Timedelta(hours=1)),
        ("time,y", HOURS.strftime("%Y/%m/%d %H:%M -0330"), HOURS + pd.Timedelta(hours=3.5)),
        ("time,y", MONTHS.strftime("%Y-%m-%d 00:00:00-05:00"), MONTHS),
    ],
)
def test_more_forms_of_date(header, written, dates):
    check(read(table(header, written)), dates)


def test_a_stated_year_dot_month_keeps_october():
    check(read(table("x,y", [float(f"{day:%Y.%m}") for day in MONTHS]), date_format="%Y.%m"))


@pytest.mark.parametrize("mark", [" (p)", "(P)", " [r]", "*", " p", "p", " (provisional)", " †", "¹", " (1)"])
@pytest.mark.parametrize("form", ["%b %Y", "%Y-%m", "%Y-%m-%d"])
def test_marked_dates_are_kept(form, mark):
    dates = [f"{day:{form}}{mark * (count in (0, 22, 23))}" for count, day in enumerate(MONTHS)]
    check(read(table("Month,y", dates)))


@pytest.mark.parametrize("flag", [" p", " bp", "(P)", "*", "²"])
def test_flags_on_values_are_passed_over(flag):
    check(read(monthly([f"{value}{flag * (count > 20)}" for count, value in enumerate(VALUES)])))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (monthly() + "Jan 2021 flash estimate,5\n", "Line 26 has 'Jan 2021 flash estimate'"),
        (monthly() + "2021-01,5 bn\n", "'5 bn'.*not a number: correct it"),
        (monthly() + '2021-01,5,"open\n2021-02,6\n', "Line 26 opens a quote"),
        (table("x,y", [f"moon {count} of 2020" for count in range(24, 0, -1)]), "where a date belongs"),
        (table("Zeitraum,y", [f"P{count}" for count in range(24, 0, -1)]), "where a date belongs"),
        (table("t,y", range(24, 0, -1)), "where a date belongs"),
        (table("week,y", ["2021-W51", "2021-W52", "2021-W53"]), "Line 4.*not a date"),
        (table("time,y", ["2021-01-01 10:00", "2021-01-01 25:00"]), "Line 3.*not a date"),
        (table("t,y", range(24)) + "24,5..1\n", "Line 26 has '5..1'"),
    ],
)
def test_what_cannot_be_read_is_not_dropped(text, message):
    with pytest.raises(jaxms.InputError, match=message):
        read(text, "y")


def test_a_remark_among_the_rows_does_not_end_the_series():
    for column in ("y", None):
        check(read(monthly().replace("2019-06", "New method\n2019-06"), column))
    with pytest.warns(UserWarning, match="Line 14 looks like the heading of another table"):
        check(read(monthly().replace("2020-01", "Break,see note\n2020-01")), MONTHS[:12])
    with pytest.warns(UserWarning, match="Line 26 was left out"):
        check(read(monthly() + "Flash for Jan 2021,5\n"))


@pytest.mark.parametrize("blank", ["", "NA"])
def test_columns_that_start_late(blank):
    text = "a,b\n" + f"1.5,{blank}\n" * 300 + "2.5,7\n"
    assert read(text).shape == (301, 2) and read(text, "b").isna().sum() == 300
    assert read("b\n" + "NA\n" * 300 + "7\n").isna().sum() == 300


@pytest.mark.parametrize(
    "text",
    [
        pd.Series(VALUES, name="y").to_csv(),
        pd.Series(VALUES).to_csv(),
        pd.Series(VALUES, 3 * np.arange(24), name="y").to_csv(),
        table("obs,y", range(1, 25)),
        table("", range(1, 25)),
        table('"y"', [f'"{count}"' for count in range(1, 25)], separator=" "),
    ],
)
def test_row_numbers_are_not_a_series(text):
    check(read(text), range(24))


@pytest.mark.parametrize(
    ("note", "code"),
    [
        ("Missing data are indicated by -99.99 or -999.", "-999"),
        ("# missing_value = -9999", "-9999.0"),
        ("Missing value code,-1", "-1"),
        ("999.9 denotes missing data", "999.9"),
        ("x = not available", "x"),
    ],
)
def test_a_declared_code_is_missing(note, code):
    body = monthly([code, *VALUES[1:]])
    for text in (f"{note}\n\n{body}", f"{body}\n{note}\n"):
        check(read(text, "y"), values=[np.nan, *VALUES[1:]])


def test_only_a_far_undeclared_code_gets_a_warning():
    with pytest.warns(UserWarning, match=r"missing=\[-99.99\]") as caught:
        assert read(monthly([-99.99, *VALUES[1:]])).iloc[0] == -99.99
    assert caught[0].filename == __file__
    assert read(monthly([99.9, 98.1, 97.0, 95.2, 99.0])).notna().all()
    assert read("Missing values: 3\n" + monthly([3, 4, 5, 3]), "y").notna().all()


def test_a_frequency_can_be_chosen():
    path = FILES / "three_frequencies.csv"
    assert jaxms.read_series(path, frequency="yearly").tolist() == [5.5, 4.0, 0.7]
    assert len(jaxms.read_series(path, frequency="quarterly")) == 12
    assert jaxms.read_series(FILES / "year_and_period.tsv", "value", frequency="yearly").iloc[-1] == 248.7
    for source in (path, io.StringIO(monthly())):
        with pytest.raises(jaxms.InputError, match=r"no weekly rows.*monthly"):
            jaxms.read_series(source, frequency="weekly")
    check(read(monthly().replace("2019-05", "2019-05-01")))


def long_table(by_date):
    rows = [(land, sex, day) for land in ("FR", "DE") for sex in (1, 2) for day in range(24)]
    rows.sort(key=lambda row: row[2] * by_date)
    cells = [f"{land},{sex},{MONTHS[day]:%Y-%m},{VALUES[day] + (land == 'FR') + 2 - sex}" for land, sex, day in rows]
    return "land,sex,date,y\n" + "\n".join(cells).replace("DE,2,2019-01,50.0", "DE,2,2019-01,50")


@pytest.mark.parametrize("by_date", [False, True])
def test_a_long_table_names_its_groups(by_date):
    text = long_table(by_date)
    with pytest.raises(jaxms.InputError, match=r"where=\{'land': 'FR', 'sex': '1'\}") as error:
        read(text, "y")
    assert "duplicates" not in str(error.value)
    np.testing.assert_allclose(read(text, where={"LAND": "de", "sex": 2}), VALUES)
    with pytest.raises(jaxms.InputError, match="No row has 'IT'"):
        read(text, "y", where={"land": "IT"})
    with pytest.raises(jaxms.InputError, match=r"not a heading.*where=\{'land': 'DE'\}"):
        read(text, "DE")
    with pytest.warns(UserWarning, match="merges what look like several series"):
        read(text, "y", duplicates="mean")


@pytest.mark.parametrize(
    ("extra", "is_true_repeat"),
    [
        ("2020-12,7\n", True),
        ("2020-10,7\n2020-11,7\n2020-12,7\n", True),
        (monthly().removeprefix("date,y\n"), True),
        (monthly(VALUES + 1).removeprefix("date,y\n"), False),
        ("2019-01,7\n2020-01,8\n", False),
    ],
)
def test_duplicates_is_advised_only_for_true_repeats(extra, is_true_repeat):
    with pytest.raises(jaxms.InputError, match="both have the date") as error:
        read(monthly() + extra)
    assert ("duplicates=" in str(error.value)) == is_true_repeat


def test_rows_of_a_table_whose_time_runs_across():
    path = FILES / "periods_across_with_flags.tsv"
    whole = jaxms.read_series(path, "M,SA,PC,AD")
    for series in (jaxms.read_series(path, "AD"), jaxms.read_series(path, where={"geo": "AD"})):
        pd.testing.assert_series_equal(series, whole, check_names=False)
    text = "Land,Series,2003 [YR2003],2002 [YR2002],2001 [YR2001]\nA,gdp,3,2,..\nA,cpi,6,5,4\nB,gdp,9,8,7\n\nSource: x"
    years = pd.date_range("2001", periods=3, freq="YS")
    check(read(text, ("A", "gdp")), years, [np.nan, 2, 3])
    check(read(text, "A", where={"Series": "cpi"}), years, [4, 5, 6])
    assert list(read(text)) == ["A / gdp", "A / cpi", "B / gdp"]
    with pytest.raises(jaxms.InputError, match=r"where=\{'Series': 'gdp'\}"):
        read(text, "A")
    assert read("Land,2001,2002,2003\nA,1,2,3\nB,4,5,6\n", "2002").tolist() == [2, 5]


def test_months_or_quarters_across():
    grid = pd.DataFrame(VALUES.reshape(2, 12), pd.Index([2019, 2020], name="Year"), MONTHS[:12].strftime("%B"))
    grid.iloc[1, 9:] = np.nan
    text = "Series Id:,CUUR0000SA0\n\n" + grid.assign(Annual=[1, 2]).to_csv()
    for column in (None, "value", "CUUR0000SA0"):
        check(read(text, column), MONTHS[:21])
    assert read(text, "Annual").tolist() == [1, 2]
    check(read(grid.reindex([2018, 2019, 2020]).T.to_csv()), MONTHS[:21])
    check(read("Year,Qtr1,Qtr2,Qtr3,Qtr4\n2020,5,6,,\n2019,1,2,3,4\n"), QUARTERS[:6], [1, 2, 3, 4, 5, 6])
    with pytest.raises(jaxms.InputError, match="Choose from: 'date', 'value'"):
        read(text, "cpi")


def test_columns_by_tuple_code_and_position():
    text = "date,Close,,Open,\n,A,B,A,B\n" + "".join(f"2020-0{month},1,2,3,4\n" for month in (1, 2, 3))
    assert read(text, ("open", "B")).tolist() == [4] * 3
    assert read(text, [("Close", "B"), ("Open", "A")]).iloc[0].tolist() == [2, 3]
    text = "date,Dollar (EXR.D.USD),Debt to GDP\n2020-01,1,2\n2020-02,1,2\n"
    assert read(text, "EXR.D.USD").tolist() == [1, 1] and read(text, 2).name == "Debt to GDP"
    assert read(text, ("Debt to GDP", "EXR.D.USD")).shape == (2, 2)
    for column, message in (("GDP", "no column 'GDP'"), (0, "holds the dates"), (3, "positions 0 to 2")):
        with pytest.raises(jaxms.InputError, match=message):
            read(text, column)
    assert read("Decimals,2\ndate,a,b\n2020-01,1,7\n2020-02,1,8\n", 2).tolist() == [7, 8]
    maturities = "date,5,1\n2020-01,50,10\n2020-02,51,11\n"
    assert read(maturities, 1).tolist() == [10, 11] and list(read(maturities)) == ["5", "1"]


@pytest.mark.parametrize("place", [0, 4, 20])
@pytest.mark.parametrize("column", ["y", None])
def test_a_word_in_a_single_column_is_no_heading(column, place):
    text = "y\n" + "".join(f"{'tbc' if count == place else value}\n" for count, value in enumerate(VALUES))
    check(read(text, column, missing="tbc"), range(24), np.where(np.arange(24) == place, np.nan, VALUES))
    if place:
        with pytest.raises(jaxms.InputError, match=f"Line {place + 2} has 'tbc'"):
            read(text, column)


def test_a_first_row_of_data_is_no_heading():
    dates = [f"{'A' * bool(count)},{day:%Y-%m}" for count, day in enumerate(MONTHS)]
    check(read(table("name,date,y", dates)))
    assert read("0\n1.5\n2.5\n", 0).tolist() == [0, 1.5, 2.5]
    assert read("1,5,10\n0.5,1.5,2.5\n0.6,1.6,2.6\n", "5").tolist() == [1.5, 1.6]


def test_words_over_a_table_without_headings():
    check(read("# Invented\n" + table("", MONTHS.strftime("%Y-%m"))))
    check(read("Invented\n" + table("", MONTHS.strftime("%Y-%m")), 1))
    check(read(table("a,y\n-,-", VALUES), "y"), range(24))


def test_years_written_with_a_point():
    check(read(table("year,month,y", [f"{day.year}.0,{day.month}.0" for day in MONTHS])))


def test_dates_alone_are_no_series():
    for text in ("date\n2020-01\n2020-02\n", "date,y\n2020-01,\n2020-02,\n"):
        with pytest.raises(jaxms.InputError, match="no column of numbers"):
            read(text)
