"""What the commands on a saved fit share. Each imports what it needs, so that --help loads neither JAX nor pandas."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxms.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxms.fit import Fit

_CSV_ENDINGS = (".csv", ".txt", ".dat", "")  # a device such as /dev/stdout has none
Saved = Annotated[Path, typer.Argument(metavar="FIT", help="A fit.nc, or the folder that holds one.")]
Out = Annotated[Path | None, typer.Option(help="A .csv or .tex file to write instead of printing.")]
NewFile = Annotated[Path, typer.Option(help="The file to write.")]
Process = Annotated[str | None, typer.Option(help="One of several regime processes.")]
SequenceLabel = Annotated[str | None, typer.Option("--sequence", help="One of several pooled sequences.")]
Prob = Annotated[float | None, typer.Option(help="The probability of intervals. The default is 0.9.")]


def load_fit(path: Path) -> "Fit":
    from jaxms.fit import load

    return load(path / "fit.nc" if path.is_dir() else path, lazy=True)


def require_free(path: Path | None, overwrite: bool) -> None:
    if path is not None and path.exists() and not overwrite:
        raise InputError(f"{path} already exists, and was left as it is. Give another name, or --overwrite.")


def require_table_file(path: Path | None, overwrite: bool) -> None:
    if path is not None and path.suffix.lower() not in (*_CSV_ENDINGS, ".tsv", ".tex"):
        raise InputError(
            f"No table can be written as {path.suffix!r}: give --out a name that ends in .csv, .tsv or .tex."
        )
    require_free(path, overwrite)


def emit(table: "pd.DataFrame", out: Path | None, notes: Iterable[str] = ()) -> None:
    from jaxms.cli.csv_output import write_csv
    from jaxms.report.latex import to_latex
    from jaxms.report.text import table_text

    if out is None:
        print(table_text(table))
    elif out.suffix.lower() == ".tex":
        to_latex(table, out)
    else:
        write_csv(table, out, separator="\t" if out.suffix.lower() == ".tsv" else ",")
    for note in notes:
        typer.echo(note, err=True)
