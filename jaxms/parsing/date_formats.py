"""Dates that only a whole column can explain: Unix times, Excel's day numbers, year.month, or a stated pattern."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxms.errors import InputError
from jaxms.parsing import date_forms, spelling
from jaxms.parsing.spelling import Texts, as_floats, as_numpy, matching

Locate = Callable[[int], tuple[int, str]]  # the line and the text of the date at a position

UNIX, YEAR_MONTH, DECIMAL_YEAR, YEAR_QUARTER = "unix", "%Y.%m", "decimal_year", "year.quarter"
_MICROS = {"unix_s": 1e6, "unix_ms": 1e3, "unix_us": 1.0, "unix_ns": 1e-3}
_NUMBER = r"^-?\d+(?:\.\d*)?(?:[eE][-+]?\d+)?$"
_DOTTED = r"^(?P<year>1[6-9]\d\d|2[01]\d\d)(?:[.,](?P<part>\d+))?$"
_COMPACT = r"(?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:[01]\d|2[0-3])"
_COMPACT_FORMATS = {"%Y%m%d%H": "", "%Y%m%d%H%M": r"[0-5]\d", "%Y%m%d%H%M%S": r"[0-5]\d[0-5]\d"}
_EARLIEST, _LATEST = 1e8, 4.2e9  # seconds to 1973 and 2103: units are 1,000 apart, so only one puts a time between
_FURTHEST = 9e15  # microseconds, or 285 years from 1970: a time beyond it is in another unit
_MONTH_SLACK = 0.07  # of a month, for a decimal year rounded to two places


def detect(texts: Sequence[str]) -> str | None:
    """The format of a sample of numbers, if they can be dates."""
    if not texts:
        return None
    for pattern, rest in _COMPACT_FORMATS.items():
        if all(re.fullmatch(_COMPACT + rest, text) for text in texts):
            return pattern
    dotted = [match["part"] or "0" for text in texts if (match := re.match(_DOTTED, text))]
    if len(dotted) == len(texts) and any(map(int, dotted)):
        if set(dotted) == set("1234"):
            return YEAR_QUARTER
        if all(re.fullmatch(r"0?[1-9]|1[0-2]", part) for part in dotted):
            return YEAR_MONTH
        halves = 24 * np.array([float(f"0.{part}") for part in dotted])  # the start or the middle of a month
        return DECIMAL_YEAR if (abs(halves - halves.round()) < 2 * _MONTH_SLACK).all() else None
    if all(re.match(_NUMBER, text) for text in texts):
        largest = max(abs(float(text)) for text in texts)
        if any(_EARLIEST <= largest * scale / 1e6 <= _LATEST for scale in _MICROS.values()):
            return UNIX
    return None


def holds(texts: Texts, date_format: str) -> np.ndarray:
    """Which cells are meant as dates. Whether they are right is for `timestamps` to say."""
    return matching(texts, r"\d" if "%" in date_format and date_format != YEAR_MONTH else r"^-?\d")


def timestamps(blocks: Iterable[pa.Array], date_format: str, locate: Locate) -> pd.DatetimeIndex:
    try:
        index = _converted(blocks, date_format)
    except (ValueError, OverflowError, re.error) as error:
        raise InputError(
            f"date_format={date_format!r} is not valid ({error}): give a pattern such as '%d.%m.%Y', 'excel' or 'unix'."
        ) from None
    if index.hasnans:
        line, text = locate(int(np.argmax(index.isna())))
        raise InputError(f"Line {line} has {text!r}, which does not match date_format={date_format!r}: correct either.")
    return index if index.unit == "us" else index.as_unit("us")


def _converted(blocks: Iterable[pa.Array], date_format: str) -> pd.DatetimeIndex:
    if date_format == "excel":
        return pd.to_datetime(_all_floats(blocks), unit="D", origin="1899-12-30")
    if date_format in (UNIX, "%s", *_MICROS):
        return _unix(_all_floats(blocks), _MICROS.get(date_format))
    texts = pa.chunked_array(list(blocks), pa.string())
    if date_format in (YEAR_MONTH, YEAR_QUARTER, DECIMAL_YEAR):
        return _dotted(_unmarked(texts), date_format)
    index = pd.DatetimeIndex(pd.to_datetime(texts.to_pandas(), format=date_format, errors="coerce"))
    if index.hasnans:
        index = pd.DatetimeIndex(pd.to_datetime(_unmarked(texts).to_pandas(), format=date_format, errors="coerce"))
    return index


def _unmarked(texts: Texts) -> Texts:
    return spelling.rewrite_all(spelling.tidy_all(texts), date_forms.MARKS)


def _floats(texts: Texts) -> np.ndarray:
    if (values := as_floats(texts)) is not None:
        return values
    texts = _unmarked(texts)
    return as_numpy(pc.if_else(pc.match_substring_regex(texts, _NUMBER), texts, None).cast(pa.float64()))


def _all_floats(blocks: Iterable[pa.Array]) -> np.ndarray:
    gathered = bytearray()  # grows in place, where joining a list of blocks would hold them twice
    for block in blocks:
        gathered += _floats(block).data
    return np.frombuffer(gathered)


def _unix(counts: np.ndarray, stated: float | None) -> pd.DatetimeIndex:
    """Each time in its own unit, as some exchanges changed theirs. Near 1970 only the largest can tell the unit."""
    least, most = np.fmin.reduce(counts), np.fmax.reduce(counts)
    fitting = (scale for scale in _MICROS.values() if max(-least, most) * scale <= _LATEST * 1e6)
    scale: float | np.ndarray = stated or next(fitting, np.nan)
    if stated is None and least * scale < _EARLIEST * 1e6 and not np.isnan(own := _own_scales(counts)).any():
        scale = own
    micros = np.multiply(counts, scale, out=counts).round(out=counts)
    micros[(micros > _FURTHEST) | (micros < -_FURTHEST)] = np.nan
    return pd.DatetimeIndex(micros.astype("datetime64[us]"), copy=False)


def _own_scales(counts: np.ndarray) -> np.ndarray:
    """Microseconds to a unit, or NaN for a time that no unit puts between the earliest and the latest."""
    fits = [(counts >= _EARLIEST * 1e6 / scale) & (counts <= _LATEST * 1e6 / scale) for scale in _MICROS.values()]
    return np.select(fits, list(_MICROS.values()), np.nan)


def _dotted(texts: Texts, date_format: str) -> pd.DatetimeIndex:
    groups = pc.extract_regex(texts, _DOTTED)
    years, parts = _floats(pc.struct_field(groups, "year")), pc.struct_field(groups, "part").fill_null("")
    if date_format == DECIMAL_YEAR:
        month = np.floor(12 * _floats(pc.binary_join_element_wise("0.", parts, "")) + _MONTH_SLACK) + 1
    elif date_format == YEAR_QUARTER:
        month = 3 * _floats(parts) - 2
    else:
        month = np.where(_is_october(parts, years), 10, _floats(parts))
    count = np.where((month >= 1) & (month <= 12), 12 * (years - 1970) + month - 1, np.nan)
    return pd.DatetimeIndex(count.astype("datetime64[M]").astype("datetime64[us]"))


def _is_october(parts: Texts, years: np.ndarray) -> np.ndarray:
    """A spreadsheet shortens 1901.10 to 1901.1. Where January is 1901.1 too, the month beside it tells which it is."""
    shortened = matching(parts, "^1$")
    if matching(parts, "^0").any():
        return shortened
    beside = np.pad(np.where(matching(parts, "^(?:9|11)$"), years, np.nan), 1, constant_values=np.nan)
    return shortened & ((beside[:-2] == years) | (beside[2:] == years))
