"""Whatever `sample` accepts is saved and loaded whole, and a failure loses nothing."""

import datetime
import decimal
import io
import json
import os
import shutil
import stat
import subprocess
import sys
import zoneinfo
from importlib import resources
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dateutil import tz
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from unsampled import fit_at

import jaxms
from jaxms.files import replacing
from jaxms.inputs import dates
from jaxms.storage import index_codec, netcdf

LENGTH = 8
VALUES = np.random.default_rng(0).normal(size=LENGTH)
DAYS = pd.date_range("2020-03-25", periods=LENGTH)
BERLIN = resources.files("tzdata").joinpath("zoneinfo/Europe/Berlin").read_bytes()

offsets = st.integers(-14 * 60, 14 * 60).map(lambda minutes: datetime.timedelta(minutes=minutes))
zone_names = st.sampled_from(["America/New_York", "Europe/London", "Australia/Lord_Howe", "Asia/Kathmandu", "UTC"])
zones = st.one_of(
    st.sampled_from([None, datetime.UTC, tz.tzutc(), tz.tzlocal()]),
    zone_names.map(zoneinfo.ZoneInfo),
    zone_names.map(tz.gettz),
    offsets.map(datetime.timezone),
    offsets.map(lambda offset: datetime.timezone(offset, "EST")),
    offsets.map(lambda offset: tz.tzoffset("office", offset)),
)
frequencies = st.sampled_from(
    [
        *("s", "15min", "h", "24h", "D", "B", "W-FRI", "SMS", "MS", "BME", "QE-NOV", "2YS", "bh", "WOM-3FRI"),
        pd.DateOffset(months=1),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue", holidays=["2020-03-30", "2020-04-19"]),
        pd.offsets.BusinessHour(start="08:00", end="12:00"),
    ]
)


@given(zones, frequencies, st.dates(datetime.date(1975, 1, 1), datetime.date(2030, 1, 1)), st.sampled_from(["s", "ns"]))
@settings(max_examples=120, deadline=None, derandomize=True, database=None)
def test_any_zone_and_frequency_gives_the_same_dates_now_and_later(zone, frequency, day, unit):
    try:
        index = pd.date_range(f"{day} 10:00", periods=LENGTH, freq=frequency, tz=zone, unit=unit)
        later = dates.continuation(index, 3)[0]
    except ValueError:  # pandas cannot make these dates
        assume(False)
    copy = index_codec.decode(json.loads(json.dumps(index_codec.encode(index))))
    assert [stamp.isoformat() for stamp in copy] == [stamp.isoformat() for stamp in index] and copy.unit == unit
    assert dates.continuation(copy, 3)[0].tolist() == later.tolist()


INDEXES = {
    "dateutil zone": DAYS.tz_localize(tz.gettz("Europe/Paris")),
    "zone with no name": DAYS.tz_localize(tz.tzfile(io.BytesIO(BERLIN))),
    "repeated hour": pd.date_range("2020-10-24 23:00", periods=LENGTH, freq="h", tz="Europe/Paris"),
    "own offsets": pd.Index([datetime.datetime.fromisoformat(str(day)) for day in DAYS.tz_localize("CET")]),
    "early years": pd.period_range("1200", periods=LENGTH, freq="Y"),
    "fiscal half-years": pd.period_range("2000Q1", periods=LENGTH, freq="2Q-MAR"),
    "period objects": DAYS.to_period().astype(object),
    "date objects": pd.Index(DAYS.date, name=0),
    "arrow times": DAYS.tz_localize("UTC").astype("timestamp[us, tz=UTC][pyarrow]"),
    "times of day": pd.Index([datetime.time(hour) for hour in range(LENGTH)]),
    "durations": pd.timedelta_range(0, periods=LENGTH, freq="h"),
    "nullable": pd.Index(range(LENGTH), dtype="Int32"),
    "decimals": pd.Index([decimal.Decimal(number) / 10 for number in range(LENGTH)]),
    "mixed": pd.Index([1, "a", 2.5, (1, "b"), b"\xff", None, "nul\0", True], tupleize_cols=False, name=("a", 1)),
    "levels": pd.MultiIndex.from_product([["acme"], DAYS.tz_localize(tz.tzutc())], names=["firm", None]),
}


@pytest.mark.parametrize("index", INDEXES.values(), ids=INDEXES)
def test_a_fit_comes_back_with_its_own_labels(index, tmp_path):
    if index is INDEXES["early years"] and pd.__version__.startswith("2."):
        pytest.skip("pandas 2 has no timestamps for periods before 1677")
    fit_at(pd.Series(VALUES, index)).save(tmp_path / "fit.nc")
    copy = jaxms.load(tmp_path / "fit.nc").y.index
    assert copy.tolist() == index.tolist()
    assert list(map(str, copy.get_level_values(-1))) == list(map(str, index.get_level_values(-1)))  # local times too
    assert type(copy) is type(index) and copy.names == index.names


def test_a_dateutil_zone_as_format_1_wrote_it_is_read():
    stored = {"kind": "datetime", "name": None, "values": [0], "unit": "s", "freq": None}
    index = index_codec.decode(stored | {"tz": "tzfile('/usr/share/zoneinfo/America/New_York')"})
    assert str(index[0]) == "1969-12-31 19:00:00-05:00"


def test_odd_names_come_back(tmp_path):
    exog = pd.DataFrame(VALUES[::-1], columns=pd.Index(["a/b\0 収益 \udce9"], dtype=object))
    fit = fit_at(pd.Series(VALUES, name="<é>\udce9"), exog=exog, beta=[1.0])
    fit.save(path := tmp_path / ("é" * 120 + ".nc"))
    xr.testing.assert_identical(jaxms.load(path).posterior, fit.posterior)


@pytest.mark.parametrize("kind", ["fiscal half-years", "dateutil zone", "levels"])
def test_a_further_group_shares_the_time_coordinate_and_can_be_written(kind, tmp_path):
    fit = fit_at(pd.Series(VALUES, INDEXES[kind]))
    group = netcdf.dated_group("y", fit.paths.assign_attrs(approximate=False))
    assert group["time"].equals(netcdf.groups(fit.run)["observed_data"]["time"])
    group.to_netcdf(tmp_path / "group.nc", engine="h5netcdf")


def test_a_write_that_fails_raises_and_leaves_the_earlier_file(tmp_path):
    pytest.importorskip("resource")
    child = """
import gc, os, resource, jaxms
from unsampled import fit_at
fit = fit_at([1.0, 3.0, 2.0], draws=5000)
fit.save("fit.nc")
for limit in (0, 2_000, 20_000, 200_000, os.path.getsize("fit.nc") - 1):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
    try:
        fit.save("fit.nc")
    except OSError as error:
        print(error.strerror)
    gc.collect()
assert jaxms.load("fit.nc").posterior.equals(fit.posterior)
"""
    paths = os.pathsep.join(str(folder) for folder in Path(__file__).parents[1:3])
    done = subprocess.run(
        [sys.executable, "-c", child], cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}, capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"File too large\n" * 5, b"")
    assert os.listdir(tmp_path) == ["fit.nc"]


def test_overwriting_keeps_the_mode_and_follows_a_link(tmp_path):
    real, link = tmp_path / "real.nc", tmp_path / "link.nc"
    real.touch()
    real.chmod(0o640)
    link.symlink_to("real.nc")
    fit_at(VALUES).save(link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640
    np.testing.assert_array_equal(jaxms.load(real).y, VALUES)


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with replacing(pipe) as scratch:
            scratch.write_text("table")
        assert reader.read() == "table" and pipe.is_fifo()


def test_a_locked_file_is_called_locked(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    fit_at(VALUES).save(path := tmp_path / "fit.nc")
    with path.open("rb+") as holder:
        fcntl.flock(holder, fcntl.LOCK_EX)  # as HDF5 does in a program that writes
        with pytest.raises(jaxms.InputError, match="is locked"):
            jaxms.load(path)
    assert len(jaxms.load(path).y) == LENGTH


@pytest.mark.parametrize("lazy", [False, True])
def test_a_changed_byte_anywhere_is_noticed(lazy, tmp_path):
    fit_at(VALUES).save(path := tmp_path / "fit.nc")
    whole = path.read_bytes()
    for place in range(0, len(whole) - 12, 97):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 4]) + whole[place + 1 :])
        with pytest.raises(jaxms.InputError, match=r"fit\.nc' is damaged"):
            jaxms.load(path, lazy=lazy)
    for broken in (whole[:-100], whole[:5], whole[:-12].replace(VALUES.tobytes(), bytes(VALUES.nbytes))):
        path.write_bytes(broken)
        with pytest.raises(jaxms.InputError, match=r"fit\.nc' is .*damaged"):
            jaxms.load(path, lazy=lazy)


def test_another_program_may_add_a_group_but_not_change_the_draws(tmp_path):
    fit = fit_at(np.append(VALUES, 1.0), known_regimes=[0] + [None] * LENGTH)
    fit.save(path := tmp_path / "fit.nc")
    xr.Dataset({"note": 1}).to_netcdf(path, "a", group="mine", engine="h5netcdf")
    xr.testing.assert_identical(jaxms.load(path).posterior, fit.posterior)
    with h5py.File(path, "r+") as file:
        file["posterior/variance"][0, 0, 0] = 5
    with pytest.raises(jaxms.InputError, match="changed by another program"):
        jaxms.load(path)


def test_a_released_fit_that_lacks_a_variable_is_refused(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "formats" / "fit_2.nc", tmp_path)
    with h5py.File(path, "r+") as file:
        del file["posterior/beta"]
    with pytest.raises(jaxms.InputError, match="draws of beta are missing"):
        jaxms.load(path)
