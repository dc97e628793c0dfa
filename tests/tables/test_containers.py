"""Packed files, typed files and large files."""

import cProfile
import csv
import gzip
import io
import pstats
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import jaxms
from jaxms.tables import cells, delimited

SERIES = pd.Series([1.234, 2.5, np.nan, 4.0], pd.date_range("2020", periods=4, freq="QS", name="date"), name="y")


def check(series):
    assert list(series.index) == list(SERIES.index)
    np.testing.assert_array_equal(series, SERIES)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zip", "tar", "tar.gz", "tar.bz2", "tar.xz"])
def test_compression_is_told_from_the_bytes(tmp_path, ending):
    SERIES.to_csv(path := tmp_path / f"y.csv.{ending}")
    check(jaxms.read_series(io.BytesIO(path.read_bytes())))
    with pytest.raises(jaxms.InputError, match="cannot be unpacked"):
        jaxms.read_series(io.BytesIO(path.read_bytes()[: 520 if ending == "tar" else 60]))


def test_zstandard():
    check(jaxms.read_series(io.BytesIO(pa.compress(SERIES.to_csv().encode(), "zstd", asbytes=True))))


def test_an_archive_of_several_files(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "all.zip", "w") as archive:
        archive.writestr("data/y.csv", SERIES.to_csv())
        archive.writestr("about.txt", "Invented")
    with pytest.raises(jaxms.InputError, match=r"sheet=.*'data/y.csv', 'about.txt'"):
        jaxms.read_series(path)
    check(jaxms.read_series(path, sheet="y.csv"))


def test_the_limit_is_enforced_while_unpacking(monkeypatch):
    monkeypatch.setattr(cells, "MAX_BYTES", 2**20)
    packed = gzip.compress(b"1\n" * 2**19) * 100
    tracemalloc.start()
    with pytest.raises(jaxms.InputError, match="unpacked file is beyond the limit"):
        jaxms.read_series(io.BytesIO(packed))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 2**20


@pytest.mark.parametrize("version", [114, 118])
def test_stata_with_value_labels(tmp_path, version):
    frame = pd.concat([SERIES.reset_index().assign(land="A", y=0.0), SERIES.reset_index().assign(land="B")])
    frame = frame.astype({"land": "category"})
    frame.to_stata(path := tmp_path / "y.dta", convert_dates={"date": "tq"}, write_index=False, version=version)
    check(jaxms.read_series(path, "y", where={"land": "B"}))


def test_typed_numbers_have_no_decimal_mark(tmp_path):
    SERIES.astype(object).replace(2.5, "2,5").to_excel(tmp_path / "y.xlsx")
    check(jaxms.read_series(tmp_path / "y.xlsx", "y"))
    for series in (SERIES.to_period(), SERIES.tz_localize("Europe/Paris")):
        series.to_frame().to_parquet(tmp_path / "y.parquet")
        check(jaxms.read_series(tmp_path / "y.parquet", decimal=","))


def test_two_sheets_of_data_are_still_a_doubt(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "y.xlsx") as book:
        SERIES.to_excel(book, sheet_name="Index")
        SERIES.to_excel(book, sheet_name="Rates")
    with pytest.raises(jaxms.InputError, match="sheet="):
        jaxms.read_series(path, "y")


def test_blocks_keep_quoted_cells_and_line_numbers(monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 20)
    monkeypatch.setattr(delimited, "_BLOCK_LINES", 0)
    text = SERIES.to_frame().assign(note="one, two\nthree and some more\nfour").to_csv()
    check(jaxms.read_series(io.StringIO(text), "y"))
    with pytest.raises(jaxms.InputError, match="Line 14 has 'oops'"):
        jaxms.read_series(io.StringIO(text + "2021-01-01,oops\n"), "y")


def long_file(rows, **options):
    index = pd.date_range("2020-01-13", periods=rows, freq="min", name="date")
    return pd.DataFrame({"y": np.arange(rows) / 8, "note": "a, b"}, index).to_csv(**options)


@pytest.mark.parametrize(
    "options", [{}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "quoting": csv.QUOTE_ALL}]
)
def test_python_is_not_called_for_each_row(options):
    calls = []
    for rows in (1000, 30_000):
        source = io.StringIO(long_file(rows, **options))
        with cProfile.Profile() as profile:
            assert jaxms.read_series(source).iloc[-1] == (rows - 1) / 8
        calls.append(pstats.Stats(profile).total_calls)
    assert calls[1] < calls[0] + 10_000


def test_every_cell_is_checked_beyond_the_sample():
    with pytest.raises(jaxms.InputError, match="Line 4002 has '5OO"):
        jaxms.read_series(io.StringIO(long_file(5000).replace(",500.0", ",5OO.0")))
