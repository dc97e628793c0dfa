"""Numbers that stand for a missing value: those that a file declares, and those that give themselves away."""

import re
from collections.abc import Iterable

import numpy as np

from jaxms.parsing.spelling import Texts, matching, shown, tidy
from jaxms.tables import notes
from jaxms.tables.cells import Grid, Row
from jaxms.tables.numbers import is_number

_ABSENCE = (
    r"(?:missing|not available|unavailable|no[ _-]?data|_?fill[ _]?value|fehlend|fehlwert|manquant|faltante|mancant"
    r"|ontbrekend)"
)
_NUMBER = r"(?<![\w.-])-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?(?![\w%]|[-/.]\d)"
_MARK = rf"""["']?({_NUMBER}|[^\s\d"',;.]+)["']?"""
_MARKED_BY = r"(?:indicated|denoted|coded|marked|shown|represented|flagged|recorded) (?:by|as|with)"
_STATED = (
    rf"{_ABSENCE}[^.;\d]*?\b{_MARKED_BY} {_MARK}",
    rf"{_MARK} ?(?:=|\b(?:denotes|indicates|means|marks|represents|stands for)) (?:an? |data |value )?{_ABSENCE}",
    rf"{_ABSENCE}[\w ]*?(?:code|flag|marker|indicator)s?(?: is)? ?[:=]? ?({_NUMBER})",
    # After a mere colon, a positive number may be a count of the missing values.
    rf"{_ABSENCE}(?:[ _](?:values?|data))?(?: is| are| ?[:=])? ?(?=-)({_NUMBER})",
)
DASH = r"^[-−‐‑–—]$"
_DASH_IS_ZERO = (
    r"""(?i)(?:(?:^|[\s(])["']?-["']?|\bdash)\s*(?:[=:]|\b(?:denotes|indicates|means|represents|stands for)\b)?\s*"""
    r"(?:exactly |genau )?(?:zero|nil|nichts vorhanden|néant|cero)\b(?![- ]\w{5})"
)
_DOTS = r"^(?:\.+|…)$"
_LAST_ROWS = 100  # searched for a key to the marks
_WHOLES = [digit * count for digit in "987" for count in range(2, 9) if digit == "9" or count > 3]
_SIZES = [float(f"{whole}.{whole[0] * decimals}") for whole in _WHOLES for decimals in range(5)]
_USUAL = frozenset({*_SIZES, *(-size for size in _SIZES), -9.0, -9.9, -9.99, -9.999, -32768.0, 1e20, 1e30, -1e30})
_FAR_DEVIATIONS, _FAR_RANGES = 5, 0.5  # a crash in daily returns is many deviations out, but not half a range more


def declared(rows: Iterable[Row]) -> list[str]:
    """The marks that notes such as "Missing data are indicated by -99.99 or -999" give."""
    marks = []
    for row in rows:
        text = tidy(" ".join(map(shown, row.filled)))
        if re.search(_ABSENCE, text, re.IGNORECASE):
            marks += [mark for pattern in _STATED for mark in re.findall(pattern, text, re.IGNORECASE)]
            numbers = re.findall(_NUMBER, text, re.IGNORECASE)
            marks += [number for number in numbers if _is_code(float(number.replace(",", ".")))]
    return marks


def _is_code(value: float) -> bool:
    return value in _USUAL and value != 99  # which in a sentence is more often a count or a percentile


def dash_is_zero(name: str, values: np.ndarray, marks: Texts, grid: Grid) -> bool:
    """Many statistical offices write zero as a dash, and what is unknown as dots. `marks` are the column's gaps."""
    around = [*grid.head, *grid.rows_from(max(0, len(grid) - _LAST_ROWS))]
    texts = [tidy(" ".join(map(shown, row.filled))) for row in around if not any(map(is_number, row.cells))]
    if any(re.search(_DASH_IS_ZERO, text) for text in texts):
        return True
    is_destatis = any(text.startswith("GENESIS-") for text in texts)
    has_dots = matching(marks, _DOTS).any() or any(re.match(_DOTS, shown(cell)) for row in around for cell in row.cells)
    if not (is_destatis or has_dots) and matching(marks, f"^$|{DASH}").all():
        return False
    changes_sign = (values < 0).any() and (values > 0).any()
    is_zero = bool(is_destatis or (has_dots and changes_sign and not (values == 0).any()))
    notes.warn(
        f"Column {name!r} has dashes, and the table marks missing values in another way, so a dash may mean zero. They "
        f"were read as {'zeros' if is_zero else 'missing'}: to choose, give dash='zero' or dash='missing'."
    )
    return is_zero


def warn_of_undeclared(name: str, values: np.ndarray) -> None:
    if not {np.fmin.reduce(values), np.fmax.reduce(values)} & _USUAL:
        return
    suspect = np.isin(values, list(_USUAL))
    rest = values[~suspect & np.isfinite(values)]
    if len(rest) < 3:
        return
    far = max(_FAR_DEVIATIONS * rest.std(), _FAR_RANGES * np.ptp(rest))
    codes = [code for code in np.unique(values[suspect]) if not rest.min() - far <= code <= rest.max() + far]
    if codes:
        listed = ", ".join(map(shown, codes))
        notes.warn(
            f"Column {name!r} has {listed}, far from its other values of {rest.min():g} to {rest.max():g}. It was "
            f"kept as data: if it stands for a missing value, give missing=[{listed}]."
        )
