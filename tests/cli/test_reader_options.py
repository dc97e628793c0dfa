"""The reader's options as flags and in job files."""

import inspect
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import jaxms
from jaxms.cli.job_file import as_job, read_data
from jaxms.cli.later_files import read_later
from jaxms.cli.options import reads_a_file
from jaxms.inputs.observations import observe
from jaxms.inputs.regimes import first_row

FILES = Path(__file__).parents[1] / "tables" / "files"


def by_flags(name, column, line):
    app, found = typer.Typer(), {}

    @app.command()
    @reads_a_file
    def command(*, reader):
        found.update(read_data({"file": FILES / name, "column": column, **reader}))

    CliRunner().invoke(app, shlex.split(line), catch_exceptions=False)
    return found["y"]


def by_job(name, lines):
    text = f'out = "out"\n[model]\ntype = "SwitchingRegression"\n[data]\nfile = \'{FILES / name}\'\n{lines}'
    return read_data(as_job(tomllib.loads(text)).data)


def test_every_option_has_a_flag():
    flags = inspect.signature(reads_a_file(lambda reader: None)).parameters
    of_fit_alone = {"source", "column", "transform", "labels", "sequences"}
    assert inspect.signature(jaxms.read_series).parameters.keys() - flags == of_fit_alone


def test_the_advice_can_be_typed_as_it_stands():
    with pytest.raises(jaxms.InputError, match="--where LOCATION=AAA") as error:
        by_flags("long_format.csv", "Value", "")
    advice = str(error.value).split("as in ")[1].rstrip(".")
    assert by_flags("long_format.csv", "Value", advice).iloc[0] == 99.82
    with pytest.raises(jaxms.InputError, match="--where AAA is not valid"):
        by_flags("long_format.csv", "Value", "--where AAA")


def test_flags():
    assert len(by_flags("three_frequencies.csv", "ZQ7K", "--frequency quarterly")) == 12
    assert by_flags("three_heading_rows_two_tickers.csv", "Close / BBB", "").iloc[0] == 204.58
    assert (
        by_flags("epoch_headerless_bars.csv", "4", "--date 0 --date-format unix --first 2023-03-02").iloc[0] == 295.78
    )


def test_job_files():
    assert by_job("long_format.csv", 'where = { LOCATION = "BBB" }')["y"].iloc[0] == 98.88
    assert len(by_job("three_frequencies.csv", 'frequency = "yearly"')["y"]) == 3
    assert by_job("three_heading_rows_two_tickers.csv", 'column = ["Close", "BBB"]')["y"].iloc[0] == 204.58
    data = by_job("headerless_two_columns.csv", "column = 1\nexog = 0")
    assert (data["y"].iloc[3], data["exog"].iloc[3]) == (4.1, 895.3)


def test_a_backtest_starts_at_a_date_read_as_the_files_are(tmp_path):
    days = pd.date_range("2023-01-01", periods=400, name="date")
    pd.Series(np.arange(400.0), days, name="x").to_csv(file := tmp_path / "days.csv", date_format="%d/%m/%Y")
    data = read_data({"file": file, "first": "01/02/2023"}, start="01/12/2023")
    assert data["y"].iloc[0] == 31 and data["y"].iloc[first_row("start", data["start"], data["y"].index)] == 334
    with pytest.raises(jaxms.InputError, match="after the file's last date"):
        read_data({"file": file}, start="01/12/2024")
    with pytest.warns(UserWarning, match="month first"):
        assert first_row("start", "01/12/2023", days) == 11


def test_covariates_may_be_categories_whatever_their_names(tmp_path):
    columns = {"year": range(2001, 2013), "y": np.sin(range(12)), "x": np.cos(range(12)), "grade": [1, 2, 3] * 4}
    table = pd.DataFrame(columns | {"region": ["EU", "NA", "None", "NA"] * 3, "slip": ["1", "2", "3o"] * 4})
    table.to_csv(file := tmp_path / "table.csv", index=False)
    job = {"file": file, "column": "y", "exog": ["x", "region"], "transition_exog": "grade", "categories": "grade"}
    data = observe(**read_data(job | {"last": 2009}))
    assert (data.exog_names, data.transition_exog_names) == (("x", "region_NA", "region_None"), ("grade_2", "grade_3"))
    later = read_later(data, file, None, {})
    assert data.covariates_like("exog", later["exog"], later["exog"].index)[:, 1:].tolist() == [[1, 0], [0, 1], [1, 0]]
    with pytest.raises(jaxms.InputError, match=r"'3o'.*not a number.*--categories"):
        read_data({"file": file, "column": "y", "exog": "slip"})
    with pytest.raises(jaxms.InputError, match="categories='y' is not valid"):
        read_data(job | {"categories": "y"})


def test_a_finer_covariate_in_the_same_file_is_noted(tmp_path):
    quarters = [f"{quarter},{number}," for number, quarter in enumerate(pd.period_range("2001", periods=4, freq="Q"))]
    months = [f"{month},,{number}" for number, month in enumerate(pd.period_range("2001", periods=12, freq="M"))]
    (file := tmp_path / "mixed.csv").write_text("\n".join(["date,y,x", *quarters, *months]))
    with pytest.warns(UserWarning, match="exog has a higher frequency"):
        read_data({"file": file, "column": "y", "exog": "x"})
