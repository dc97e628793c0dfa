"""The names of the months in the main European languages.

months.txt has a line for each month: its English name, and then its other names and cases as the Unicode locale data
(CLDR) give them, without accents. Croatian is left out: its "listopad" is October, but November in Polish and Czech.
"""

import functools
import importlib.resources

from jaxms.parsing.spelling import unaccented

_SHORTEST = 3  # letters of an abbreviation


@functools.cache
def _names() -> list[list[str]]:
    text = (importlib.resources.files("jaxms.parsing") / "months.txt").read_text("utf-8")
    return [line.split() for line in text.splitlines()]


@functools.lru_cache(maxsize=4096)
def number(word: str) -> int:
    """From 1 to 12, or 0 if the word neither is nor begins the name of exactly one month."""
    word = unaccented(word.casefold()).rstrip(".")
    if len(word) < _SHORTEST or not word.isalpha():
        return 0
    months = list(enumerate(_names(), 1))
    found = (
        [month for month, names in months if names[0].startswith(word)]
        or [month for month, names in months if word in names]
        or [month for month, names in months if any(name.startswith(word) for name in names)]
    )
    return found[0] if len(found) == 1 else 0
