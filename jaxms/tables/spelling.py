"""Rules that rewrite text, for one cell or for a whole column. Their patterns suit both Python's re and Arrow's RE2."""

import re
import unicodedata
from collections.abc import Sequence

import pyarrow.compute as pc

from jaxms.tables.cells import Cell, Texts, shown

Rules = Sequence[tuple[str, str]]

# Before Unicode is normalised, which would turn a raised footnote number into one more digit.
_FOOTNOTES: Rules = ((r"\s*[⁰¹²³⁴⁵⁶⁷⁸⁹⁽⁾ᵖʳᵉ]+\)?$", ""),)
_WRAPPING: Rules = (
    (r"[−‐‑–—]", "-"),
    (r"""^="\s*(.*?)\s*"$|^'\s*(.*?)\s*'?$""", r"\1\2"),
)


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
