"""The time zone and the frequency of an index as plain data and back."""

import contextlib
import datetime
import itertools
import re
import warnings
import zoneinfo
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

_ZONE_FILE = re.compile(r"tzfile\('(?:.*zoneinfo[/\\]+)?(.*)'\)")  # how dateutil prints a zone
_FIXED_OFFSET = re.compile(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)")


def zone_name(stamps: pd.DatetimeIndex) -> str | None:
    """A name that gives the same local times again. Many zone objects have none of their own."""
    if stamps.tz is None:
        return None
    local = stamps.tz_localize(None)
    for name in itertools.chain([str(stamps.tz)], _other_names(stamps)):
        zone = _zone(name)
        if zone is not None and stamps.tz_convert(zone).tz_localize(None).equals(local):
            return name
    warnings.warn(f"No named time zone matches {stamps.tz}, so the dates are saved in UTC.", stacklevel=2)
    return "UTC"


def _other_names(stamps: pd.DatetimeIndex) -> Iterator[str]:
    offset = stamps[0].utcoffset()
    yield str(datetime.timezone(offset))
    yield f"tzoffset(None, {int(offset.total_seconds())})"  # pandas reads no seconds in an offset
    yield from sorted(zoneinfo.available_timezones())


def _zone(name: str) -> datetime.tzinfo | None:
    if match := _FIXED_OFFSET.fullmatch(name):
        seconds, minutes = match.groups(default=0)
        return datetime.timezone(datetime.timedelta(seconds=int(seconds), minutes=int(minutes)))
    if match := _ZONE_FILE.fullmatch(name):
        name = match[1]
    if name == "tzutc()":
        return datetime.UTC
    if name == "tzlocal()":  # which is another zone on another machine
        return None
    try:
        return pd.DatetimeTZDtype(tz=name).tz
    except (KeyError, TypeError, ValueError, OSError):
        return None


def in_zone(instants: pd.DatetimeIndex, name: str | None) -> pd.DatetimeIndex:
    """From times in UTC that do not say so."""
    if not name:
        return instants
    zone = _zone(name)
    if zone is None:
        warnings.warn(f"The time zone {name} is not known here, so the same instants are given in UTC.", stacklevel=2)
    return instants.tz_localize("UTC").tz_convert(zone or "UTC")


def encode_frequency(offset: pd.DateOffset | None) -> dict[str, Any]:
    """Under "freq" its alias, if that says all. Otherwise under "offset" its class and arguments, such as holidays."""
    if offset is None:
        return {"freq": None}
    with contextlib.suppress(ValueError):
        if pd.tseries.frequencies.to_offset(offset.freqstr) == offset:
            return {"freq": offset.freqstr}
    arguments = {"n": offset.n, "normalize": offset.normalize, **offset.kwds}
    if (calendar := arguments.pop("calendar", None)) is not None:
        arguments |= {"weekmask": calendar.weekmask, "holidays": calendar.holidays}
    plain = {name: _plain(value) for name, value in arguments.items() if name != "offset" or value}
    return {"freq": None, "offset": {"type": type(offset).__name__, **plain}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list | np.ndarray):
        return [_plain(item) for item in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if isinstance(value, np.number | np.bool_):
        return value.item()
    return value if isinstance(value, int | float | None) else str(value)


def with_frequency(index: Any, stored: dict[str, Any]) -> Any:
    """The dates are whole without their frequency, so one that pandas no longer takes does not lose the fit."""
    arguments = dict(stored.get("offset", {}))
    arguments |= {name: tuple(value) for name, value in arguments.items() if isinstance(value, list)}  # to be hashed
    try:
        frequency = getattr(pd.offsets, arguments.pop("type"))(**arguments) if arguments else stored.get("freq")
        return type(index)(index, freq=frequency)
    except (AttributeError, TypeError, ValueError):
        return index
