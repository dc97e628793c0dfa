"""Text, as one cell or as a whole column. The rules that rewrite it suit both Python's re and Arrow's RE2."""

import re
import unicodedata
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Cell: TypeAlias = str | float  # a float is a number that the file itself typed as one
Texts: TypeAlias = pa.Array | pa.ChunkedArray
Rules = Sequence[tuple[str, str]]

_TRIAL = 50  # cells
# Before Unicode is normalised, which would turn a raised footnote number into one more digit.
_FOOTNOTES: Rules = ((r"\s*[⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾ᵖʳᵉ]+\)?$", ""),)
_WRAPPING: Rules = (
    (r"[−‐‑–—]", "-"),
    (r"""^="\s*(.*?)\s*"$|^'\s*(.*?)\s*'?$""", r"\1\2"),
)


def shown(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def as_numpy(array: Texts) -> np.ndarray:
    return array.to_numpy(zero_copy_only=False)


def matching(texts: Texts, pattern: str) -> np.ndarray:
    """Which texts contain the regular expression."""
    return as_numpy(pc.match_substring_regex(texts, pattern))


def as_floats(texts: Texts) -> np.ndarray | None:
    """By Arrow's parser, with NaN for nulls. None unless all the rest are plain finite numbers."""
    try:
        texts[:_TRIAL].cast(pa.float64())  # failing is slow, so it is done on a few
        values = as_numpy(texts.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    return values if np.count_nonzero(np.isfinite(values)) == len(texts) - texts.null_count else None


def rewrite(text: str, rules: Rules) -> str:
    for pattern, replacement in rules:
        text = re.sub(pattern, replacement, text)
    return text


def rewrite_all(texts: Texts, rules: Rules) -> Texts:
    for pattern, replacement in rules:
        if pc.any(pc.match_substring_regex(texts, pattern)).as_py():  # looking is much faster than replacing
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


def tidy(text: str) -> str:
    """Without the marks that spreadsheets put around a value, and with plain digits, spaces and signs."""
    if text.isascii() and text[:1].isalnum():
        return text
    return rewrite(unicodedata.normalize("NFKC", rewrite(text, _FOOTNOTES)), _WRAPPING).strip()


def tidy_all(texts: Texts) -> Texts:
    if not pc.all(pc.string_is_ascii(texts)).as_py():
        texts = pc.utf8_normalize(rewrite_all(texts, _FOOTNOTES), "NFKC")
    return rewrite_all(texts, _WRAPPING)


def normal(cell: Cell) -> str:
    """A heading without its case, padding, underscores or comment mark."""
    return " ".join(unicodedata.normalize("NFKC", shown(cell)).lstrip("#").replace("_", " ").split()).casefold()


def unaccented(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFKD", text) if not unicodedata.combining(letter))
