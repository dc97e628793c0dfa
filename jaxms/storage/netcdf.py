"""Fits as netCDF files with ArviZ's groups. The format is described in docs/reference/formats.md."""

import dataclasses
import importlib.metadata
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxms import families as families  # so that `from_plain` knows them by name
from jaxms.analysis import outputs
from jaxms.engine.results import PATHS, Run, Stored, array_layout, with_regimes_row
from jaxms.engine.settings import Settings
from jaxms.errors import InputError
from jaxms.files import checksum, replacing
from jaxms.inputs import readings
from jaxms.inputs.observations import Observations
from jaxms.inputs.regimes import ONLY_PROCESS
from jaxms.posterior.binding import bind
from jaxms.sampler.adaptation.survey import Survey
from jaxms.sampler.tuning import Workload
from jaxms.spec import from_plain, to_plain
from jaxms.storage import hdf5, index_codec, without_code

FORMAT_VERSION = 3
_NAMES = ("names", "exog_names", "transition_exog_names", "season_names", "notes")
_KNOWN, _THINNED, _STORED = "known_regimes", "thinned_", "stored_"
_COLUMNS = {"exog": "covariate", "transition_exog": "transition_covariate"}


def _storable(label: object) -> str:
    """HDF5 holds neither a NUL nor half a surrogate pair. The description keeps the exact labels."""
    return str(label).replace("\0", r"\x00").encode("utf-8", "backslashreplace").decode()


def _time(index: pd.Index) -> Any:
    """Dates that netCDF cannot hold as they are become their first instant, or text."""
    stamps = readings.native_timestamps(index)
    if stamps is not None:
        return stamps.tz_localize(None).to_numpy()
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iuf":
        return index.to_numpy()
    return list(map(_storable, index))


def dated_group(name: str, values: xr.DataArray) -> xr.Dataset:
    """A further group for ArviZ, with the time coordinate that those of `groups` have."""
    flags = {key: int(value) for key, value in values.attrs.items() if isinstance(value, bool)}  # netCDF has no bool
    return xr.Dataset({name: values.assign_coords(time=_time(values.indexes["time"])).assign_attrs(flags)})


def _with_storable_labels(group: xr.Dataset) -> xr.Dataset:
    texts = {dim: labels for dim, labels in group.indexes.items() if readings.is_text(labels)}
    return group.assign_coords({dim: list(map(_storable, labels)) for dim, labels in texts.items()})


def groups(run: Run) -> dict[str, xr.Dataset]:
    """The run in ArviZ's layout."""
    problem, data = run.problem, run.problem.data
    time = _time(data.index)
    observed = xr.Dataset({"y": (("time", "column"), data.y)}, coords={"time": time, "column": list(data.names)})
    constant = xr.Dataset(coords={"time": time})
    for name, dim in _COLUMNS.items():
        if labels := list(getattr(data, f"{name}_names")):
            constant[name] = xr.DataArray(getattr(data, name), dims=("time", dim), coords={dim: labels})
    for name in ("seasons", "sequences"):
        if (values := getattr(data, name)) is not None:
            constant[name] = ("time", values)
    for process, values in data.known_regimes.items():
        constant[_KNOWN if process == ONLY_PROCESS else f"{_KNOWN}_{process}"] = ("time", values)
    own = xr.Dataset(
        {
            "paths": (("chain", "path_draw", "time"), run.paths),
            "accepted": (("block", "chain"), run.tallies[0]),
            "failed": (("block", "chain"), run.tallies[1]),
            **{
                _THINNED + name: (("chain", "path_draw", *problem.target.variables[name].dims), values)
                for name, values in run.thinned.items()
            },
        },
        coords={"path_draw": run.path_draws, "block": list(run.blocks), "time": time[problem.model.layout.skip :]},
    )
    parts = {
        "posterior": outputs.dataset(problem, run.draws, ("chain", "draw")).assign_attrs(inference_library="jaxms"),
        "observed_data": observed if problem.model.multivariate else observed.isel(column=0, drop=True),
    }
    if constant.data_vars:
        parts["constant_data"] = constant
    parts["jaxms"] = own
    return {name: _with_storable_labels(group) for name, group in parts.items()}


def _checksum(parts: Any) -> int:
    """Of all that `load` reads. It outlasts another program's adding a group or compressing the file."""
    own = parts["jaxms"]
    arrays = (
        (f"{group}/{name}", parts[group][name].to_numpy())
        for group in ("posterior", "observed_data", "constant_data", "jaxms")
        if group in parts
        for name in sorted(parts[group].data_vars)
    )
    labels = [own[name].to_numpy().tolist() for name in ("path_draw", "block")]
    return checksum(arrays, json.dumps([own.attrs["description"], *labels]))


def save(run: Run, path: str | os.PathLike[str]) -> None:
    data, parts = run.problem.data, groups(run)
    description = {
        "model": to_plain(run.problem.model),
        "settings": dataclasses.asdict(run.settings),
        "index": index_codec.encode(data.index),
        "pace": list(run.workload),
        "survey": run.survey.plain(),
        "run_notes": run.notes,
        "levels": to_plain(data.levels),
        **{name: getattr(data, name) for name in _NAMES},
    }
    if (stored := without_code.to_store(run)) is not None:
        description["stored"] = {"cautions": stored.cautions, "log_densities": stored.log_densities}
        for name, values in stored.dated.items():
            parts["jaxms"][_STORED + name] = (("time", *(f"of_{size}_regimes" for size in values.shape[1:])), values)
    parts["jaxms"] = parts["jaxms"].assign_attrs(
        format_version=FORMAT_VERSION,
        jaxms_version=importlib.metadata.version("jaxms"),
        description=json.dumps(description),
    )
    parts["jaxms"].attrs["checksum"] = _checksum(parts)
    with replacing(path) as scratch:
        hdf5.write(xr.DataTree.from_dict(parts), scratch)


def load(path: str | os.PathLike[str], *, lazy: bool = False) -> Run:
    if not Path(path).is_file():
        raise InputError(f"There is no file {str(path)!r}: give the path that fit.save() wrote.")
    tree, sealed = hdf5.open_tree(path)
    with tree:
        if "jaxms" not in tree.children:
            raise InputError(f"{str(path)!r} was not written by jaxms: open it with xarray or ArviZ instead.")
        try:
            run = _run(tree, path, lazy, sealed)
        except (InputError, MemoryError):
            raise
        except Exception as error:
            raise hdf5.damaged(path, repr(error)) from error
    for name, (shape, _) in array_layout(run.problem, run.settings).items():
        if (name in run.draws and run.draws[name].shape != shape) or name not in (*run.draws, *run.thinned, PATHS):
            raise hdf5.damaged(path, f"draws of {name} are missing")
    return run


def _run(tree: xr.DataTree, path: str | os.PathLike[str], lazy: bool, sealed: bool) -> Run:
    own = tree["jaxms"]
    if (version := int(own.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"{str(path)!r} has format {version}, from jaxms {own.attrs['jaxms_version']}: upgrade jaxms to open it."
        )
    if not sealed and "checksum" in own.attrs and own.attrs["checksum"] != _checksum(tree):
        raise hdf5.damaged(path, "its checksum is wrong")
    description = json.loads(own.attrs["description"])
    blocks = tuple(own["block"].to_numpy().tolist())
    tallies, workload = (
        np.stack([own["accepted"].to_numpy(), own["failed"].to_numpy()]),
        Workload(*description.get("pace", ())),
    )
    if "regimes" not in blocks:  # format 1, with jumps
        blocks, tallies, workload = ("jump", "regimes", *blocks[1:]), with_regimes_row(tallies), Workload(jumps=1)
    return Run(
        problem=bind(from_plain(description["model"]), _observations(tree, description)),
        settings=Settings(**description["settings"]),
        draws={
            str(name): _mapped(path, str(name)) if lazy else array.to_numpy()
            for name, array in tree["posterior"].data_vars.items()
        },
        paths=own["paths"].to_numpy(),
        path_draws=own["path_draw"].to_numpy(),
        blocks=blocks,
        tallies=tallies,
        workload=workload,
        survey=Survey.from_plain(description.get("survey", ())),
        notes=tuple(description.get("run_notes", ())),
        thinned=_prefixed(own, _THINNED),
        stored=Stored(_prefixed(own, _STORED), **description["stored"]) if "stored" in description else None,
    )


def _prefixed(group: Any, prefix: str) -> dict[str, np.ndarray]:
    names = (name for name in map(str, group.data_vars) if name.startswith(prefix))
    return {name.removeprefix(prefix): group[name].to_numpy() for name in names}


def _observations(tree: xr.DataTree, description: dict[str, Any]) -> Observations:
    index = index_codec.decode(description["index"])
    fields: dict[Any, Any] = {name: np.empty((len(index), 0)) for name in _COLUMNS}
    if "constant_data" in tree.children:
        fields |= {name: array.to_numpy() for name, array in tree["constant_data"].data_vars.items()}
    known = [name for name in fields if name.startswith(_KNOWN)]
    fields[_KNOWN] = {name[len(_KNOWN) + 1 :] or ONLY_PROCESS: fields.pop(name) for name in known}
    fields |= {name: tuple(description[name]) for name in _NAMES}
    y = tree["observed_data"]["y"].to_numpy().reshape(len(index), -1)
    return Observations(index=index, y=y, levels=description.get("levels", {}), **fields)


def _mapped(path: str | os.PathLike[str], name: str) -> np.ndarray:
    """A posterior variable read from disk as it is needed, which `save` allows by storing it in one plain block."""
    import h5py

    with h5py.File(path) as file:
        stored = file["posterior"][name]
        offset = stored.id.get_offset()
        return stored[...] if offset is None else np.memmap(path, stored.dtype, "r", offset, stored.shape)
