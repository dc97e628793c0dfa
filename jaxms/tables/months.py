"""The names of the months in the main European languages."""

import functools

from jaxms.tables.spelling import unaccented

_ENGLISH = "january february march april may june july august september october november december".split()  # noqa: SIM905
# Not Croatian, whose "listopad" is October, while in Polish and Czech it is November.
_LANGUAGES = "fr de de_AT es ca it pt nl sv da nb fi pl cs sk sl hu ro el tr ru uk bg".split()  # noqa: SIM905
_ALSO = {"mrz": 3, "maerz": 3, "setiembre": 9}  # common in files, but not in the Unicode locale data
_SHORTEST = 3  # letters of an abbreviation


def _key(word: str) -> str:
    return unaccented(word.casefold()).rstrip(".")


@functools.cache
def _names() -> frozenset[tuple[str, int]]:
    from babel.dates import get_month_names  # loaded only for a file that is not in English

    found = set(_ALSO.items())
    for language in _LANGUAGES:
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                names = get_month_names(width, context, language)
                found |= {(_key(name), month) for month, name in names.items()}
    return frozenset(found)


@functools.lru_cache(maxsize=4096)
def number(word: str) -> int:
    """From 1 to 12, or 0 if the word neither is nor begins the name of exactly one month."""
    word = _key(word)
    if len(word) < _SHORTEST or not word.isalpha():
        return 0
    for month, name in enumerate(_ENGLISH, 1):
        if name.startswith(word):
            return month
    exact = {month for name, month in _names() if name == word}
    found = exact or {month for name, month in _names() if name.startswith(word)}
    return found.pop() if len(found) == 1 else 0
