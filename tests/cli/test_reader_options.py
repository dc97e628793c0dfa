"""The reader's options as flags and in job files."""

import inspect
import shlex
import tomllib
from pathlib import Path

import pytest
import typer
from typer.testing import CliRunner

import jaxms
from jaxms.cli.job_file import as_job, read_data
from jaxms.cli.options import reads_a_file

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
