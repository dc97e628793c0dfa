"""Shortens the life of the command's own process. None of it would be right for a library to do in a user's."""

import atexit
import gc
import sys

_DASK = ("dask", "distributed")


def collect_garbage_seldom() -> None:
    """The objects that imports make live to the end, so looking through them only slows a short run and its exit."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def hide_dask() -> None:
    """Where Dask is installed, xarray imports all of it to ask whether an array or a lock is Dask's."""
    if "xarray" in sys.modules:  # it may have noted already that Dask is there
        return
    for name in _DASK:
        sys.modules.setdefault(name, None)  # type: ignore[arg-type]


def reveal_dask() -> None:
    """For a job that names a scheduler."""
    for name in _DASK:
        if sys.modules.get(name) is None:
            sys.modules.pop(name, None)
