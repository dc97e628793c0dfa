"""Numbers as people write them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from jaxms.errors import InputError
from jaxms.tables.cells import Cell

MISSING = frozenset(
    {
        "",
        ".",
        "..",
        "...",
        "-",
        "--",
        ":",
        "na",
        "n/a",
        "n.a.",
        "#n/a",
        "#na",
        "nd",
        "nan",
        "null",
        "none",
        "<na>",
        "\\n",
    }
)
_PLAIN = re.compile(r"-?\d+(\.\d+)?", re.ASCII)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}})"
    return re.compile(rf"[-+]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def tidy(text: str) -> str:
    """Without the marks that spreadsheets put around a value, and with plain digits, spaces and signs."""
    if text.isascii() and text[:1].isalnum():
        return text
    text = re.sub(r"[−‐‑–—]", "-", unicodedata.normalize("NFKC", text)).strip()
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", text).strip()


def _bare(text: str) -> str:
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", tidy(text))
    return re.sub(r"^([-+]?)\s*[$€£¥₹]\s*|\s*[%$€£¥₹]$", r"\1", text)


def is_missing(cell: Cell, extra: Collection[str] = ()) -> bool:
    return (tidy(cell).casefold() in MISSING or cell in extra) if isinstance(cell, str) else False


def conventions(cell: Cell) -> set[str]:
    """The decimal marks under which the cell is a number."""
    return {mark for mark, pattern in _PATTERNS.items() if not isinstance(cell, str) or pattern.fullmatch(_bare(cell))}


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_PLAIN.fullmatch(cell) or conventions(cell))


def _value(cell: Cell, decimal: str) -> float:
    if not isinstance(cell, str):
        return cell
    return float(re.sub(r"[, '’]" if decimal == "." else r"[. '’]", "", _bare(cell)).replace(",", "."))


def parse(
    name: str,
    cells: Sequence[Cell],
    lines: Sequence[int],
    decimal: str | None,
    missing: Collection[str],
    others: Iterable[Cell],
    separator: str | None,
) -> np.ndarray:
    """One column. Its decimal mark is the one that fits all its cells, or failing that the table's `others`."""
    cells = [
        {"true": 1.0, "false": 0.0}.get(cell.casefold(), cell) if isinstance(cell, str) else cell for cell in cells
    ]
    present = [place for place, cell in enumerate(cells) if not is_missing(cell, missing)]
    marks = {decimal} if decimal else {".", ","}
    for place in present:
        if not (fitting := marks & conventions(cells[place])):
            why = "its decimal mark differs from the other rows'" if conventions(cells[place]) else "it is not a number"
            raise InputError(
                f"Line {lines[place]} has {cells[place]!r} in column {name!r}, and {why}. Correct it, or if it "
                "stands for a "
                f"missing value give missing=[{cells[place]!r}]."
            )
        marks = fitting
    doubtful = next((place for place in present if len({_value(cells[place], mark) for mark in marks}) > 1), None)
    if doubtful is not None:
        marks = next((found for found in map(conventions, others) if len(found) == 1), marks)
        if len(marks) > 1 and (separator == ";" or "," in str(cells[doubtful])):
            raise InputError(
                f"Line {lines[doubtful]} has {cells[doubtful]!r} in column {name!r}, where the mark could be "
                "for decimals "
                "or thousands. Give decimal='.' or decimal=','."
            )
    mark, values = max(marks), np.full(len(cells), np.nan)
    values[present] = [_value(cells[place], mark) for place in present]
    values[np.isin(values, [float(code) for code in missing if _PLAIN.fullmatch(code)])] = np.nan
    if len({str(cells[place]).endswith("%") for place in present}) > 1:
        raise InputError(
            f"Column {name!r} has a % sign on some lines only, so its units are unclear: write them all alike."
        )
    return values
