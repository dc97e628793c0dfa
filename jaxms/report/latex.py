"""Tables as LaTeX, in which users' text stays text."""

import os
import re
from typing import Any

import pandas as pd

from jaxms.errors import InputError
from jaxms.files import replacing
from jaxms.inputs import dates
from jaxms.report.text import formatted

RULE_BEFORE = "rule_before"  # the attribute of a table that numbers the row under its last rule

_SPELLED = {"\\": "textbackslash", "~": "textasciitilde", "^": "textasciicircum", "`": "textasciigrave"}
_SPELLED |= {"<": "textless", ">": "textgreater", "|": "textbar"}
_ESCAPES = str.maketrans(
    {sign: rf"\{name}{{}}" for sign, name in _SPELLED.items()}
    | {sign: rf"\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in '[]*"'}  # the end of the row before would read these as its arguments
    | dict.fromkeys([*range(32), 127], " ")
)
_NUMBERS = re.compile(r"[(\[]?-?\d[\d.,e+\- ]*[)\]]?")
_EXPONENT = re.compile(r"e\+?(-?)0*(\d+)")


def _text(label: Any) -> str:
    if isinstance(label, tuple):
        return ", ".join(map(_text, label))
    return "" if label is None else re.sub("-(?=-)", "-{}", dates.label(label).translate(_ESCAPES))


def _cell(value: Any) -> str:
    """Numbers are set as mathematics, so that their signs are minus signs."""
    if not isinstance(value, int | str) or not _NUMBERS.fullmatch(text := str(value)):
        return _text(value)
    grouped = re.sub(r",(?=\d)", "{,}", text)
    return "$" + _EXPONENT.sub(r"\\times10^{\1\2}", grouped) + "$"


def to_latex(table: pd.DataFrame | pd.Series, path: str | os.PathLike[str] | None = None) -> str:
    """A table as a LaTeX `tabular` with the rules of the booktabs package.

    Every name is escaped, and numbers get as many digits as their sd warrants. Names outside the Latin alphabet need
    XeLaTeX or LuaLaTeX, and a font that has their letters.

    Args:
        table: Any table of results, such as `fit.summary()` or that of `results_table`.
        path: A file to write it to as well.

    Returns:
        The LaTeX source.

    Raises:
        InputError: If `table` is no pandas table, or the folder of `path` does not exist.

    Example:
        >>> shares = pd.Series({"R&D": 0.25}, name="share")
        >>> print(jaxms.to_latex(shares).splitlines()[4])
        R\\&D & $0.2500$ \\\\
    """
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError(f"to_latex takes a table, and got a {type(table).__name__}: give one, such as fit.summary().")
    frame = table.to_frame() if isinstance(table, pd.Series) else table
    labels = [own if frame.index.nlevels > 1 else (own,) for own in frame.index]
    rows = [[*map(_text, frame.index.names), *map(_text, frame.columns)]]
    for own, cells in zip(labels, formatted(frame).itertuples(index=False), strict=True):
        rows.append([*map(_text, own), *map(_cell, cells)])
    head, *body = (" & ".join(row) + r" \\" for row in rows)
    if RULE_BEFORE in frame.attrs:
        body.insert(frame.attrs[RULE_BEFORE], r"\midrule")
    columns = "l" * frame.index.nlevels + ("c" if RULE_BEFORE in frame.attrs else "r") * frame.shape[1]
    lines = [
        rf"\begin{{tabular}}{{{columns}}}",
        r"\toprule",
        head,
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}",
    ]
    source = "\n".join(lines) + "\n"
    if path is not None:
        with replacing(path) as scratch:
            scratch.write_text(source, encoding="utf-8", errors="replace")
    return source
