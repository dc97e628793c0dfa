"""The forms in which people write dates. The patterns suit both Python's re and Arrow's RE2."""

import enum
import functools
import re

from jaxms.parsing import months, spelling
from jaxms.parsing.spelling import Cell, shown


class Frequency(enum.IntEnum):
    """What the spelling of a date says of its period, coarsest first. 0 stands for no date."""

    YEARLY = 1
    HALF_YEARLY = 2
    QUARTERLY = 3
    MONTHLY = 4
    WEEKLY = 5
    DAILY = 6

    @property
    def word(self) -> str:
        return self.name.lower().replace("_", "-")


_MONTH = r"(?P<name>[a-zÀ-ӿ]{3,})\.?"
_YEAR, _ANY_YEAR = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|er)?"
_DAYNAME = r"(?P<dayname>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*)\.?"
_WEEKDAY = rf"(?:{_DAYNAME},? )?"
_TIME = r"(?:,?[ t](?P<time>\d\d?[:h]\d\d.*|\d\d(?:\d\d){0,2}z?))?"
_ORDINAL = r"(?:st|nd|rd|th|er|e|o|°|\.)?"
_QUARTER = r"(?:q|qtr|quarter|quartal|t|trim|trimestre|k|kv|kvartal|kwartaal)\.?"
_HALF, _WEEK = r"(?:h|s|half|semester|semestre)", r"(?:w|wk|week|kw)"
_BARE_YEAR = r"(?P<year>1[6-9]\d\d|2[01]\d\d)"
_SPELLED = (
    (Frequency.DAILY, rf"{_WEEKDAY}{_YEAR}[-/.m] ?(?P<month>\d\d?)[-/.d] ?(?P<day>\d\d?)\.?{_TIME}"),
    (Frequency.DAILY, rf"{_YEAR}-(?P<month>\d\d)-(?P<day>\d\d),? {_DAYNAME}"),
    (Frequency.DAILY, rf"{_YEAR} (?P<month>\d\d) (?P<day>\d\d){_TIME}"),
    (Frequency.DAILY, rf"(?P<first>\d\d) (?P<second>\d\d) {_YEAR}{_TIME}"),
    (Frequency.DAILY, rf"{_WEEKDAY}(?P<first>\d\d?)[-/] ?(?P<second>\d\d?)[-/] ?{_ANY_YEAR}{_TIME}"),
    (Frequency.DAILY, rf"{_WEEKDAY}(?P<first>\d\d?)\. ?(?P<second>\d\d?)\. ?{_ANY_YEAR}{_TIME}"),
    (Frequency.DAILY, rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH}[-/, ]*{_ANY_YEAR}{_TIME}"),
    (Frequency.DAILY, rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY}[-/, ]+{_ANY_YEAR}{_TIME}"),
    (Frequency.DAILY, rf"{_WEEKDAY}{_MONTH} {_DAY} (?P<time>\d\d:\d\d.*) {_YEAR}"),
    (Frequency.DAILY, rf"{_YEAR}\.?[-/ ]{_MONTH}[-/ ]{_DAY}\.?{_TIME}"),
    (Frequency.DAILY, rf"{_YEAR}年(?P<month>\d\d?)月(?P<day>\d\d?)日"),
    (Frequency.DAILY, rf"{_YEAR}-?w(?P<week>\d\d)-?(?P<weekday>[1-7])"),
    (Frequency.WEEKLY, rf"{_YEAR}[-/:, ]*{_WEEK} ?(?P<week>\d\d?)"),
    (Frequency.WEEKLY, rf"{_WEEK} ?(?P<week>\d\d?)[-/, ]+{_YEAR}"),
    # The BLS gives a year's mean the code after its last month, quarter or half.
    (Frequency.YEARLY, rf"{_YEAR}[-: ]?(?:m13|q05|s03|a01|a1|an01|a|annual|year)"),
    (Frequency.QUARTERLY, rf"{_ANY_YEAR}[-/:. _]?q(?P<quarter>\d)"),
    (Frequency.QUARTERLY, rf"{_YEAR}[-/:., ]*{_QUARTER} ?0?(?P<quarter>\d)"),
    (Frequency.QUARTERLY, rf"{_YEAR}[-/:, ]+(?P<quarter>\d){_ORDINAL} ?{_QUARTER}"),
    (Frequency.QUARTERLY, rf"{_QUARTER} ?(?P<quarter>\d)[-/ ']?{_YEAR}"),
    (Frequency.QUARTERLY, rf"q(?P<quarter>\d)[-/ '_]?{_ANY_YEAR}"),
    (Frequency.QUARTERLY, rf"(?P<quarter>\d){_ORDINAL} ?{_QUARTER}[-/ ']?{_ANY_YEAR}"),
    (Frequency.HALF_YEARLY, rf"{_YEAR}[-/: ]?{_HALF} ?0?(?P<half>\d)"),
    (Frequency.HALF_YEARLY, rf"{_HALF}(?P<half>\d)[-/ ]{_YEAR}"),
    (Frequency.MONTHLY, rf"{_YEAR}: ?(?P<period>\d\d?)"),  # or quarterly, if no period is above 4
    (Frequency.MONTHLY, rf"{_YEAR}(?:[-/]|[-: ]?m)(?P<month>\d\d?)"),
    (Frequency.MONTHLY, rf"{_YEAR} (?P<month>0[1-9]|1[0-2])"),
    (Frequency.MONTHLY, rf"{_YEAR}年(?P<month>\d\d?)月"),
    (Frequency.MONTHLY, rf"(?P<month>\d\d?)[-/]{_YEAR}"),
    (Frequency.MONTHLY, rf"{_MONTH}[-/, ']*{_ANY_YEAR}"),
    (Frequency.MONTHLY, rf"{_ANY_YEAR}\.?[-/: ]?{_MONTH}"),
)
_BARE = (
    (Frequency.YEARLY, rf"{_BARE_YEAR}(?:\.0)?"),
    (Frequency.MONTHLY, rf"{_BARE_YEAR}(?P<month>0[1-9]|1[0-2])(?:\.0)?"),
    (Frequency.MONTHLY, rf"(?P<month>0[1-9]|1[0-2])\.{_BARE_YEAR}"),
    (Frequency.DAILY, rf"{_BARE_YEAR}(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)(?:\.0)?{_TIME}"),
)
FORMS = [(frequency, f"^{pattern}$") for frequency, pattern in (*_SPELLED, *_BARE)]

_REMARK = r"(?:p|r|e|f|prov|provisional|prel|prelim|preliminary|revised|est|estimated?|г)\.?"
# Marks such as "(p)" or "*". A longer bracket, such as "(Jan-Mar)", may mean another period, so it is not passed over.
MARKS: spelling.Rules = (
    (r"(?i)\s*(?:[(\[](?:[a-zÀ-ӿ]+\.?|\d\d?|yr\w+)[)\]]|[*†‡#]+)$", ""),
    (rf"(?i)(\d) ?{_REMARK}$| {_REMARK}$", r"\1"),
    (r"(?i)^(?:[(\[][a-z][)\]]|[*†‡]+) ?", ""),
)
WORDING: spelling.Rules = ((r"\s\s+|\t|\n", " "), (r" del? ", " "), *MARKS)


def text_of(cell: Cell) -> str:
    return spelling.rewrite(spelling.tidy(shown(cell)).lower(), WORDING)


@functools.cache
def _compiled() -> list[tuple[Frequency, re.Pattern[str]]]:
    return [(frequency, re.compile(pattern, re.ASCII)) for frequency, pattern in FORMS]


def form_of(text: str, *, bare: bool = True) -> tuple[Frequency, re.Match[str]] | None:
    """The first form that a tidied text has. `bare` admits plain numbers such as 1984 and 198412."""
    for frequency, form in _compiled()[: len(FORMS if bare else _SPELLED)]:
        if (match := form.match(text)) and ("name" not in form.groupindex or months.number(match["name"])):
            return frequency, match
    return None


@functools.lru_cache(maxsize=2**14)
def frequency_of(cell: Cell, *, bare: bool = True) -> Frequency | None:
    """None if the cell is no date."""
    found = form_of(text_of(cell), bare=bare)
    return None if found is None else found[0]
