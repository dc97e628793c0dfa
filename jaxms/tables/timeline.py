"""Puts a table's rows in date order: at one frequency, with each date once, and with no period skipped unnoticed."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxms.errors import InputError, suggestion
from jaxms.inputs import dates
from jaxms.parsing import date_cells, date_formats, date_forms
from jaxms.parsing.date_cells import Conventions
from jaxms.parsing.date_formats import Locate
from jaxms.parsing.date_forms import Frequency
from jaxms.parsing.spelling import matching
from jaxms.tables import dating, groups, headings, notes
from jaxms.tables.body import Dates
from jaxms.tables.layout import Table

FREQUENCIES = {frequency.word: frequency for frequency in Frequency}
_FORTNIGHT = pd.Timedelta(days=14)
_BY_MONTHS = {12: Frequency.YEARLY, 6: Frequency.HALF_YEARLY, 3: Frequency.QUARTERLY, 1: Frequency.MONTHLY}
_LENGTHS = {Frequency.WEEKLY: pd.Timedelta(days=7), Frequency.DAILY: pd.Timedelta(days=1)}
_LENGTHS |= {frequency: pd.DateOffset(months=count) for count, frequency in _BY_MONTHS.items()}


def dated_rows(
    table: Table, cells: Dates, stated: Conventions, frequency: str | None, skipped: str | None
) -> tuple[np.ndarray, pd.DatetimeIndex, Conventions]:
    """The rows of one frequency, their dates, and the conventions by which those were read."""
    rows = table.rows

    def locate(position: int) -> tuple[int, str]:
        place = np.flatnonzero(table.rows)[position]
        return table.grid.lines[place], cells.texts[place].as_py()

    if cells.fields is None:
        index = date_formats.timestamps(cells.blocks(rows), cells.dating.date_format or "", locate)
        kinds, conventions = np.full(len(index), Frequency.DAILY, np.int8), stated
    else:
        fields = _among(cells.fields, rows)
        weeks = stated.weeks or dating.week_system(cells.dating, table.top.header) or _weeks(fields, skipped)
        conventions = stated._replace(quarters=date_cells.are_quarters(fields), weeks=weeks)
        if stated.dayfirst is None:
            conventions = conventions._replace(dayfirst=_is_day_first(fields, conventions, locate))
        index, kinds = _timestamps(fields, conventions, locate), date_cells.frequencies(fields, conventions)
    if kinds.min() == kinds.max() or _is_one_series(index, kinds):
        if frequency is not None and FREQUENCIES[frequency] != (only := _spacing(index, Frequency(kinds.max()))):
            raise InputError(f"The file has no {frequency} rows, only {only.word} ones: leave out frequency=.")
        return rows, index, conventions
    kept = kinds == _chosen_frequency(table, kinds, frequency)
    rows = rows.copy()
    rows[table.rows] = kept
    return rows, index[kept], conventions


def _timestamps(fields: np.ndarray, conventions: Conventions, locate: Locate) -> pd.DatetimeIndex:
    index = date_cells.timestamps(fields, conventions)
    if not index.hasnans:
        return index
    position = int(np.argmax(index.isna()))
    (line, text), form = locate(position), fields["form"][position]
    how = " with the day first" if form == date_cells.EITHER_ORDER and conventions.dayfirst else ""
    other = ", or give weeks='iso' or weeks='mmwr' if they are counted otherwise" if form == date_cells.WEEK else ""
    raise InputError(f"Line {line} has {text!r}, which is not a date{how}: correct it{other}.")


def _is_day_first(fields: np.ndarray, conventions: Conventions, locate: Locate) -> bool | None:
    """None if the file does not show it."""
    if not (either := fields["form"] == date_cells.EITHER_ORDER).any():
        return None
    if (telling := either & (np.maximum(fields["month"], fields["day"]) > 12)).any():
        return bool(fields["month"][telling.argmax()] > 12)
    by_day, by_month = (_timestamps(fields, conventions._replace(dayfirst=choice), locate) for choice in (True, False))
    if by_day.equals(by_month):
        return None
    line, text = locate(int(np.argmax(by_day != by_month)))
    doubt = f"Line {line} has the date {text!r}, which could have the day or the month first."
    if by_day.year.nunique() < 3 or dates.is_regular(by_day) == dates.is_regular(by_month):
        raise InputError(f"{doubt} Give dayfirst=True or dayfirst=False.")
    first = "day" if dates.is_regular(by_day) else "month"
    notes.warn(
        f"{doubt} Only with the {first} first is the series regular, so it was read that way; dayfirst= overrides this."
    )
    return first == "day"


def _weeks(fields: np.ndarray, skipped: str | None) -> str | None:
    """ISO and the CDC give a 53rd week to different years, so a series that passes one shows whose its weeks are."""
    if not len(weekly := fields[fields["form"] == date_cells.WEEK]):
        return None
    iso, mmwr = (date_cells.timestamps(weekly, Conventions(weeks=weeks)).unique() for weeks in ("iso", "mmwr"))
    iso_holes, mmwr_holes = (len(dates.skips(index.dropna().sort_values())) for index in (iso, mmwr))
    lacks_a_week = skipped is None and iso_holes and not (mmwr_holes or mmwr.hasnans)
    if not (lacks_a_week or iso.notna().sum() < mmwr.notna().sum()):
        return None
    notes.warn(
        "The years that have a week 53 are those of epidemiological (MMWR) weeks, not of ISO weeks, so each week was "
        "dated by its Sunday. To choose, give weeks='mmwr' or weeks='iso'."
    )
    return "mmwr"


def span(bound: Any, conventions: Conventions, date_format: str | None) -> tuple[Any, Any]:
    """The first and last instant of a date that the user gave, read as the file's own dates are."""
    text, pattern = str(bound).strip(), date_format or ""
    found = date_cells.fields_of([text])
    if "%" in pattern or (pattern and not found["frequency"][0]):  # 1984 is a year, even among Excel's day numbers
        with contextlib.suppress(InputError):
            stamp = date_formats.timestamps([pa.array([text])], pattern, lambda _: (0, text))[0]
            if not (text.isdigit() and "%" in pattern) or stamp.strftime(pattern) == text:  # 198412 is not 2 January
                return stamp, stamp
    if conventions.dayfirst is None and "%d" in pattern and "%m" in pattern and not pattern.lower().startswith("%y"):
        conventions = conventions._replace(dayfirst=pattern.index("%d") < pattern.index("%m"))
    conventions = conventions._replace(quarters=conventions.quarters and date_cells.are_quarters(found))
    start, swapped = (
        date_cells.timestamps(found, conventions._replace(dayfirst=choice))[0]
        for choice in (conventions.dayfirst, not conventions.dayfirst)
    )
    if start is pd.NaT:
        start = swapped
    elif conventions.dayfirst is None and swapped is not pd.NaT and swapped != start:
        notes.warn(f"The bound {text!r} was read as {dates.label(start)}. If its day comes first, give dayfirst=True.")
    if start is pd.NaT:
        raise InputError(f"The bound {text!r} is not a date: give one as the file has them, or such as '1984-12'.")
    form = date_forms.form_of(date_forms.text_of(text))
    if clock := re.match(date_cells.CLOCK, form[1].groupdict("").get("time", "") if form else ""):
        finest = "us" if len(clock["second"] or "") > 2 else "s" if clock["second"] else "min"
        length = pd.Timedelta(1, finest if clock["minute"] else "h")
    else:
        length = _LENGTHS[date_cells.frequencies(found, conventions)[0]]
    return start, start + length - pd.Timedelta(1, "us")


def _among(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Without a copy, if the rows are in one run."""
    first, count = rows.argmax(), np.count_nonzero(rows)
    return values[first : first + count] if rows[first : first + count].all() else values[rows]


def _spacing(index: pd.DatetimeIndex, spelled: Frequency) -> Frequency:
    ordered = index.unique().sort_values()
    if spelled == Frequency.DAILY and len(ordered) > 1 and (ordered[1:] - ordered[:-1]).min().days == 7:
        return Frequency.WEEKLY
    return _BY_MONTHS.get(dates.month_step(ordered) or 0, spelled)


def _is_one_series(index: pd.DatetimeIndex, kinds: np.ndarray) -> bool:
    """Whether the spellings differ but not the spacing, as where 2020-02 follows 2020-01-01."""
    if not dates.is_regular(index):
        return False
    return _spacing(index, Frequency(kinds.max())) <= kinds.min() or not len(dates.skips(index.sort_values()))


def _chosen_frequency(table: Table, kinds: np.ndarray, frequency: str | None) -> Frequency:
    # A year that only heads its months, or the date of the download, has no value beside it.
    valued = np.any([matching(table.grid.column(column, table.rows), r"\d") for column in table.columns], axis=0)
    present = [Frequency(kind) for kind in np.unique(kinds[valued] if valued.any() else kinds)]
    words = [kind.word for kind in present]
    if frequency is not None:
        if frequency not in words:
            raise InputError(f"The file has no {frequency} rows. {suggestion(frequency, words)}")
        return FREQUENCIES[frequency]
    if len(present) > 1:
        notes.warn(
            f"The file mixes frequencies ({', '.join(words)}), so only its {words[-1]} rows were read. "
            f"To choose, give one of them, as in frequency={words[0]!r}."
        )
    return present[-1]


def in_order(
    frame: pd.DataFrame, table: Table, places: np.ndarray, duplicates: str | None, skipped: str | None
) -> pd.DataFrame:
    """The frame's rows are at these places in the grid."""
    index = frame.index
    if index.has_duplicates:
        if duplicates is None:
            raise _repeated(frame, table, places)
        if _is_systematic(frame) and (advice := _where_advice(table, places, index)):
            notes.warn(f"duplicates={duplicates!r} merges what look like several series. {advice}")
        if duplicates == "mean" and any(dtype.kind != "f" for dtype in frame.dtypes):
            raise InputError("Labels have no mean: give duplicates='first' or 'last'.")
        frame = frame.groupby(level=0).mean() if duplicates == "mean" else frame[~index.duplicated(duplicates)]
    if not frame.index.is_monotonic_increasing:
        frame = frame.sort_index()
    if len(frame) > 2 and frame.index[2] - frame.index[0] < _FORTNIGHT:  # finer than weekly, so holes are allowed
        return frame
    holes = dates.skips(frame.index)
    if not len(holes) or skipped == "ignore":
        return frame
    if skipped is None:
        before, after = frame.index[holes[0] - 1 : holes[0] + 1]
        line = table.grid.lines[places][index == after][0]
        raise InputError(
            f"Line {line} has {dates.label(after)}, but the date before it is {dates.label(before)}, so the series "
            "skips a period. Give skipped='missing' to insert missing values, or skipped='ignore' to close the hole."
        )
    return frame.reindex(dates.filled_in(frame.index))


def _is_systematic(frame: pd.DataFrame) -> bool:
    """Whether dates repeat with other values too regularly for a slip or a revision: most, or one in each year."""
    distinct = frame.index[~frame.reset_index(allow_duplicates=True).duplicated().to_numpy()]
    repeated, every = distinct[distinct.duplicated()].unique().sort_values(), distinct.unique().sort_values()
    if len(repeated) < 2:
        return len(distinct) - len(every) > 2 and len(every) == 1
    step = dates.month_step(repeated) or 0
    coarser = step in _BY_MONTHS and step > (dates.month_step(every) or 0) and (len(repeated) > 2 or step == 12)
    return coarser or 2 * len(repeated) >= len(every)


def _where_advice(table: Table, places: np.ndarray, index: pd.Index) -> str | None:
    grid, width = table.grid.taken(places), table.grid.lengths[places].max()
    values = table.columns if len(table.columns) == 1 else []  # among several may be a numeric code
    others = [column for column in range(width) if column not in (*table.date_columns, *values)]
    labels = groups.telling_apart(grid, index, others)
    if not labels:
        return None
    names = headings.default_names(list(labels), table.top.header, table.top.headings)
    example = {name: values[0] for name, values in zip(names, labels.values(), strict=True)}  # of the first row
    first = next(iter(labels.values()))
    listed = ", ".join(map(repr, first[:8])) + (", ..." if len(first) > 8 else "")
    columns = " and ".join([f"{names[0]!r} ({listed})", *map(repr, names[1:])])
    return f"They are told apart by {columns}. Pick one, as in where={example!r}."


def _repeated(frame: pd.DataFrame, table: Table, places: np.ndarray) -> InputError:
    index = frame.index
    twice = index[index.duplicated()][0]
    first, second = table.grid.lines[places][index == twice][:2]
    problem = f"Lines {first} and {second} both have the date {dates.label(twice)}"
    if index.duplicated().sum() > 1 and (advice := _where_advice(table, places, index)):
        return InputError(f"{problem}, since the table holds several series. {advice}")
    if _is_systematic(frame):
        return InputError(
            f"{problem}, and so many dates come again with other values that the rows seem to be several series or "
            "frequencies, or finer than their dates. Name all the columns of the date with date=, or keep one series "
            "in the file."
        )
    return InputError(f"{problem}. Remove one, or give duplicates='first', 'last' or 'mean'.")
