"""Fits as netCDF files with ArviZ's groups. The format is described in docs/formats.md."""

import dataclasses
import importlib.metadata
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from jaxms.analysis import tables
from jaxms.engine.results import Run
from jaxms.engine.settings import Settings
from jaxms.errors import InputError
from jaxms.files import replacing
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.inputs.spec import from_plain, to_plain
from jaxms.posterior.binding import bind
from jaxms.storage import index_codec

FORMAT_VERSION = 1
_NAMES = ("names", "exog_names", "transition_exog_names", "season_names", "notes")
_COLUMNS = {"exog": "covariate", "transition_exog": "transition_covariate"}


def groups(run: Run) -> dict[str, xr.Dataset]:
    """The run in ArviZ's layout. Dates that netCDF cannot hold as they are become their first instant, or text."""
    problem, data = run.problem, run.problem.data
    stamps = dates.as_timestamps(data.index)
    numeric = isinstance(data.index.dtype, np.dtype) and data.index.dtype.kind in "iuf"
    time = (
        stamps.tz_localize(None).to_numpy()
        if stamps is not None
        else data.index.to_numpy()
        if numeric
        else list(map(str, data.index))
    )
    observed = xr.Dataset({"y": (("time", "column"), data.y)}, coords={"time": time, "column": list(data.names)})
    constant = xr.Dataset(coords={"time": time})
    for name, dim in _COLUMNS.items():
        if labels := list(getattr(data, f"{name}_names")):
            constant[name] = xr.DataArray(getattr(data, name), dims=("time", dim), coords={dim: labels})
    for name in ("seasons", "known_regimes"):
        if (values := getattr(data, name)) is not None:
            constant[name] = ("time", values)
    own = xr.Dataset(
        {
            "paths": (("chain", "path_draw", "time"), run.paths),
            "accepted": (("block", "chain"), run.tallies[0]),
            "failed": (("block", "chain"), run.tallies[1]),
        },
        coords={"path_draw": run.path_draws, "block": list(run.blocks), "time": time[problem.model.layout.skip :]},
    )
    return {
        "posterior": tables.dataset(problem, run.draws, ("chain", "draw")).assign_attrs(inference_library="jaxms"),
        "observed_data": observed if problem.model.multivariate else observed.isel(column=0, drop=True),
        **({"constant_data": constant} if constant.data_vars else {}),
        "jaxms": own,
    }


def save(run: Run, path: str | os.PathLike[str]) -> None:
    data, parts = run.problem.data, groups(run)
    description = {
        "model": to_plain(run.problem.model),
        "settings": dataclasses.asdict(run.settings),
        "index": index_codec.encode(data.index),
        **{name: getattr(data, name) for name in _NAMES},
    }
    parts["jaxms"] = parts["jaxms"].assign_attrs(
        format_version=FORMAT_VERSION,
        jaxms_version=importlib.metadata.version("jaxms"),
        description=json.dumps(description),
    )
    with replacing(path) as scratch:
        xr.DataTree.from_dict(parts).to_netcdf(scratch, engine="h5netcdf")


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> Run:
    if not Path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}: give the path that fit.save() wrote.")
    try:
        tree = xr.open_datatree(path, engine="h5netcdf", decode_times=False)
    except (OSError, ValueError):
        raise InputError(
            f"{str(path)!r} is not a netCDF file, or is cut short: give a file that fit.save() wrote."
        ) from None
    with tree:
        if "jaxms" not in tree.children:
            raise InputError(f"{str(path)!r} was not written by jaxms: open it with xarray or ArviZ instead.")
        own = tree["jaxms"]
        if (version := int(own.attrs["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"{str(path)!r} has format {version}, from jaxms {own.attrs['jaxms_version']}: upgrade "
                "jaxms to open it."
            )
        description = json.loads(own.attrs["description"])
        index = index_codec.decode(description["index"])
        constant = (
            {name: array.to_numpy() for name, array in tree["constant_data"].data_vars.items()}
            if "constant_data" in tree.children
            else {}
        )
        fields: dict[Any, Any] = {name: np.empty((len(index), 0)) for name in _COLUMNS}
        fields |= constant | {name: tuple(description[name]) for name in _NAMES}
        data = Observations(
            index=index,
            y=tree["observed_data"]["y"].to_numpy().reshape(len(index), -1),
            **fields,
        )
        return Run(
            problem=bind(from_plain(description["model"]), data),
            settings=Settings(**description["settings"]),
            draws={
                str(name): _mapped(path, str(name)) if lazy else array.to_numpy()
                for name, array in tree["posterior"].data_vars.items()
            },
            paths=own["paths"].to_numpy(),
            path_draws=own["path_draw"].to_numpy(),
            blocks=tuple(own["block"].to_numpy().tolist()),
            tallies=np.stack([own["accepted"].to_numpy(), own["failed"].to_numpy()]),
        )


def _mapped(path: str | os.PathLike[str], name: str) -> np.ndarray:
    """A posterior variable read from disk as it is needed, which `save` allows by storing it in one plain block."""
    import h5py

    with h5py.File(path) as file:
        stored = file["posterior"][name]
        offset = stored.id.get_offset()
        return stored[...] if offset is None else np.memmap(path, stored.dtype, "r", offset, stored.shape)
