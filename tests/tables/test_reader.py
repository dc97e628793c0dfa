import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxms
from jaxms.tables import cells

DATES = pd.date_range("1999-01-01", periods=9, freq="QS", unit="us")
VALUES = [1234.5, -2.25, np.nan, 0.125, 7.0, 1_000_000.5, 3.5, 4.5, 5.5]
CLEAN = pd.Series(VALUES, pd.DatetimeIndex(DATES.to_list(), name="date").as_unit("us"), name="GDP")


def read(text, column="GDP", **options):
    return jaxms.read_series(io.BytesIO(text if isinstance(text, bytes) else text.encode()), column, **options)


def written(date="{0:%Y-%m-%d}", separator=",", number=repr, missing="", header=("date", "GDP"), series=CLEAN):
    rows = [
        (date.format(day, day.quarter), missing if np.isnan(value) else number(value)) for day, value in series.items()
    ]
    quoted = [
        [
            f'"{cell}"' if separator in cell and not (place == 0 and len(header) > 2) else cell
            for place, cell in enumerate(row)
        ]
        for row in rows
    ]
    return "".join(separator.join(row) + "\n" for row in [header, *quoted])


def continental(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


VARIANTS = {
    "byte-order mark": written().encode("utf-8-sig"),
    "utf-16": written(separator="\t").encode("utf-16"),
    "utf-16 with no mark": written().encode("utf-16-be"),
    "windows-1252": ("Crédit – été\n" + written()).encode("cp1252"),
    "old mac line ends": written().replace("\n", "\r"),
    "decimal comma": written(separator=";", number=continental),
    "quoted decimal comma": written(number=continental),
    "thousands": written(number="{:,}".format),
    "spaced thousands": written(
        separator="|", number=lambda value: f"{value:,}".replace(",", "\u202f").replace("-", "−")
    ),
    "aligned with spaces": written(separator=" ").replace(" ", "    "),
    "case and padding": written(header=(" DATE ", "  gdp ")).replace(",", " , "),
    "title and metadata": "GDP\nSource,Bureau\nBase year,2015\n\n"
    + written().replace("GDP\n", "GDP\nUnits,billions\nReleased,30-Oct-2025\n"),
    "notes below": written() + "\nNote: revised in 2001, see above.\nTotal,12.5\n",
    "second table": written() + "\nAnnual\ndate,GDP\n1999-01-01,5\n2000-01-01,6\n",
    "empty rows": written().replace("\n2000", "\n,\n\n2000") + ",\n,\n",
    "newest first": written(series=CLEAN[::-1]),
    "year and month": written("{0:%Y},{0.month}", header=("Year", "Month", "GDP")),
    "year and month name": written("{0:%Y},{0:%B}", header=("Year", "Month", "GDP")),
    "year and quarter": written("{0:%Y},Q{1}", header=("year", "quarter", "GDP")),
    **{f"missing as {mark}": written(missing=mark) for mark in (".", "NA", "N/A", "null", "#N/A")},
    **{
        form: written(form)
        for form in (
            "{0:%Y}Q{1}",
            "{0:%Y}:{1}",
            "Q{1} {0:%Y}",
            "{0:%Y%m}",
            "{0:%b-%y}",
            "{0:%Y}M{0:%m}",
            "{0:%d %B %Y}",
            "{0:%b %d, %Y}",
            "{0:%Y/%m/%d 00:00}",
            "{0:%Y%m%d}",
        )
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_files_as_people_have_them(name):
    pd.testing.assert_series_equal(read(VARIANTS[name]), CLEAN)


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e9, 1e9).map(lambda value: round(value, 2)) | st.just(np.nan), min_size=13, max_size=30),
    st.sampled_from(["{0:%Y-%m-%d}", "{0:%d/%m/%Y}", "{0:%m/%d/%y}", "{0:%d.%m.%Y}", "{0:%d-%b-%Y}"]),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from([repr, "{:,}".format, continental]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
    st.booleans(),
)
def test_any_mixture_of_conventions_reads_the_same(values, date, separator, number, encoding, newest_first):
    series = pd.Series([0.5, *values], pd.date_range("1999-12-25", periods=len(values) + 1))
    text = written(date, separator, number, "NA", ("Día", "Año €"), series[:: -1 if newest_first else 1])
    result = read(text.encode(encoding), "año €")
    np.testing.assert_array_equal(result, series)
    assert (result.index == series.index).all()


def test_spreadsheets_parquet_and_standard_input(tmp_path, monkeypatch):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Notes"]}).to_excel(book, sheet_name="Read me")
        CLEAN.to_frame().to_excel(book, sheet_name="Data", startrow=3, startcol=1)
    CLEAN.to_frame().to_parquet(tmp_path / "table.parquet")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(written().encode())))
    for source in (tmp_path / "book.xlsx", tmp_path / "table.parquet", "-"):
        pd.testing.assert_series_equal(jaxms.read_series(source, "GDP"), CLEAN)


def test_several_columns_none_and_no_dates():
    text = "date,a,name,b\n2000Q1,1,x,2\n2000Q2,2,y,8\n2000Q3,4,z,16\n"
    assert read(text, ["b", "a"]).to_numpy().tolist() == [[2, 1], [8, 2], [16, 4]]
    assert list(read(text, None)) == ["a", "b"] and read(text, "name", labels=True).tolist() == ["x", "y", "z"]
    np.testing.assert_allclose(read(text, "a", transform="logdiff"), np.log(2))
    assert read("v\n1,5\n2,25\n3\n", "v").tolist() == read("1.5\n2.25\n3\n", None).tolist() == [1.5, 2.25, 3]


@pytest.mark.parametrize(
    ("rows", "message", "option", "expected"),
    [
        ("01/02/2024,1\n01/03/2024,2", "Line 2.*dayfirst=", {"dayfirst": True}, {"2024-02-01": 1, "2024-03-01": 2}),
        ("2024-01-01,1\n2024-01-01,3", "Lines 2 and 3.*duplicates=", {"duplicates": "mean"}, {"2024-01-01": 2}),
        (
            "2024Q1,1\n2024Q2,2\n2024Q4,4",
            "Line 4.*skipped=",
            {"skipped": "missing"},
            {"2024-01-01": 1, "2024-04-01": 2, "2024-07-01": np.nan, "2024-10-01": 4},
        ),
        (
            '2024Q1,"1,234"\n2024Q2,"2,345"',
            "Line 2.*decimal=",
            {"decimal": ","},
            {"2024-01-01": 1.234, "2024-04-01": 2.345},
        ),
        ("2024Q1,1\n2024Q2,tbc", "Line 3.*missing=", {"missing": "tbc"}, {"2024-01-01": 1, "2024-04-01": np.nan}),
        ("45292,1\n45293,2", "Line 2.*date_format=", {"date_format": "excel"}, {"2024-01-01": 1, "2024-01-02": 2}),
    ],
)
def test_an_ambiguous_file_names_the_line_and_the_option(rows, message, option, expected):
    with pytest.raises(jaxms.InputError, match=message):
        read(f"date,GDP\n{rows}\n")
    result = read(f"date,GDP\n{rows}\n", **option)
    assert result.index.strftime("%Y-%m-%d").tolist() == list(expected)
    np.testing.assert_array_equal(result, list(expected.values()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (written().replace("GDP", "GDPs"), "Did you mean 'GDPs'"),
        (written().replace("2000-04-01", "2000-04-31"), "Line 7"),
        (written().replace("2000-04-01", "April"), "Line 7"),
        (written().replace("2001-01-01", "2001-O1-01"), "Line 10"),
        (written().replace("1234.5", "1,234.5"), "Line 2 has more cells"),
        ("date,GDP,GDP\n2000Q1,1,2\n", "2 columns named"),
        ("<!DOCTYPE html><p>Not found", "web page"),
        (" \n", "empty"),
    ],
)
def test_a_broken_file_is_never_read_in_part(text, message):
    with pytest.raises(jaxms.InputError, match=message):
        read(text)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(jaxms.InputError, match="128 MiB"):
        jaxms.read_series(tmp_path / "huge.csv", "GDP")


@pytest.mark.parametrize(
    ("name", "column", "count", "first", "last", "mean"),
    [
        ("fred_DGS10.csv", "DGS10", 15_317, ("1962-01-02", 4.06), ("2023-04-28", 3.44), 5.88995),
        ("rba_g1-data.csv", "Consumer price index", 414, ("1922-06-30", 2.8), ("2025-09-30", 143.6), 39.01812),
        ("rba_g1-data.csv", "GCPIAG", 414, ("1922-06-30", 2.8), ("2025-09-30", 143.6), 39.01812),
        ("ecb_eurofxref-hist.csv", "USD", 6747, ("1999-01-04", 1.1789), ("2025-05-09", 1.1252), 1.18285),
    ],
)
def test_files_as_their_publishers_issue_them(files_folder, name, column, count, first, last, mean):
    series = jaxms.read_series(files_folder / name, column).dropna()
    assert [(f"{day:%Y-%m-%d}", value) for day, value in series.iloc[[0, -1]].items()] == [first, last]
    assert (len(series), series.mean()) == (count, pytest.approx(mean, abs=1e-5))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("asked", [{"column": "sales", "sequences": "firm"}, {"column": "firm", "labels": True}])
def test_labels_in_a_guessed_encoding_bring_a_warning(tmp_path, asked):
    path = tmp_path / "long.csv"
    rows = "".join(f"2020-0{month}-15,北京,{month}.5\n" for month in range(1, 6))
    path.write_bytes(f"date,firm,sales\n{rows}".encode("gbk"))
    with pytest.warns(UserWarning, match="read as cp1252.*encoding="):
        jaxms.read_series(path, **asked)
    assert "北京" in jaxms.read_series(path, **asked, encoding="gbk").to_csv()
