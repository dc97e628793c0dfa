"""Many series fitted in one vectorised run."""

import dataclasses
import functools
import hashlib
import math
import os
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxms.analysis.convergence.summary import DIAGNOSTICS, DOUBTFUL, disagreement, is_precise, summarize_quickly
from jaxms.analysis.outputs import STATISTICS
from jaxms.docstrings import with_shared_arguments
from jaxms.engine import batches
from jaxms.engine.batches import CONVERGED, Arrays
from jaxms.engine.chains import require_memory
from jaxms.engine.checkpoints import layout_bytes
from jaxms.engine.executors import thread_pool
from jaxms.engine.results import Run, array_layout
from jaxms.engine.settings import Settings
from jaxms.errors import ConvergenceWarning, InputError, fraction, one_of, suggestion
from jaxms.fit import Fit
from jaxms.inputs.frames import as_pandas
from jaxms.inputs.observations import Observations, observe
from jaxms.posterior.binding import bind, check_estimable, require_model
from jaxms.posterior.model import Model
from jaxms.sampling import resources_for
from jaxms.spec import to_plain
from jaxms.studies.simulate import Simulation

PATHS = 100  # for each series, by default
_COLUMNS = (*STATISTICS, *DIAGNOSTICS)


@dataclasses.dataclass(frozen=True)
class _ByName:
    find: Callable[[Hashable], Fit]

    def __getitem__(self, name: Hashable) -> Fit:
        return self.find(name)


class Fits(Sequence[Fit | None]):
    """The fits of `sample_many`, in the order of the series. `fits.loc[name]` gives one by its name.

    `fits[item]` takes a whole number as a position, and anything else as a name.

    A series that could not be fitted is in `failures`, with the reason. Iteration gives None in its place.

    Attributes:
        names: Those of the series.
        failures: By name, why a series has no fit.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="variance")
        >>> truth = {"intercept": 0.5, "variance": [1, 9], "transition": [[0.95, 0.05], [0.1, 0.9]]}
        >>> fits = jaxms.sample_many(model, jaxms.simulate(model, truth, 200, replications=8))
        >>> durations = fits[0].durations()
    """

    def __init__(
        self,
        names: list[Hashable],
        failures: dict[Hashable, str],
        results: dict[int, Arrays],
        make: Callable[[int], Fit] | None,
        prob: float,
    ) -> None:
        self.names, self.failures, self._prob = names, failures, prob
        self._results, self._make = results, make and functools.lru_cache(8)(make)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def loc(self) -> "_ByName":
        """Looks a fit up by the name of its series, even if that is a number.

        Example:
            >>> first = fits.loc[0]
        """
        return _ByName(self._named)

    def __getitem__(self, item: Any) -> Any:
        if isinstance(item, slice):
            return list(self._each(range(len(self))[item]))
        if not isinstance(item, int | np.integer):
            return self._named(item)
        if not -len(self) <= item < len(self):
            raise IndexError(f"There is no position {item} among {len(self)} series. For a name, use .loc[{item}].")
        if self.names[item] != item and item in self.names:
            warnings.warn(
                f"fits[{item}] is the series at that position, named {self.names[item]!r}. For the series named "
                f"{item}, use fits.loc[{item}].",
                stacklevel=2,
            )
        return self._at(int(item) % len(self))

    def _named(self, name: Hashable) -> Fit:
        if name not in self.names:
            raise KeyError(f"There is no series {name!r}. {suggestion(name, self.names)}")
        return self._at(self.names.index(name))

    def _at(self, number: int) -> Fit:
        if number not in self._results:
            raise InputError(f"Series {self.names[number]!r} was not fitted. {self.failures[self.names[number]]}")
        if self._make is None:
            raise InputError("Only summaries were kept: use .summary(), or sample again with keep='fits'.")
        return self._make(number)

    def _each(self, numbers: range) -> Iterator[Fit | None]:
        return (self._at(number) if number in self._results else None for number in numbers)

    def __iter__(self) -> Iterator[Fit | None]:
        return self._each(range(len(self)))

    def __reversed__(self) -> Iterator[Fit | None]:
        return self._each(range(len(self))[::-1])

    def _summarized(self, number: int) -> Arrays:
        if "summary" not in (part := self._results[number]):
            part |= summarize_quickly(self._at(number).run, self._prob)
        return part

    @property
    def converged(self) -> pd.Series:
        """For each series, whether R-hat is at most 1.01 and the effective sample size at least 400 throughout.

        Example:
            >>> len(fits.converged)
            8
        """
        with thread_pool() as pool:
            parts = dict(zip(self._results, pool.map(self._summarized, self._results), strict=True))
        verdicts = [number in parts and has_converged(parts[number]) for number in range(len(self))]
        return pd.Series(verdicts, pd.Index(self.names, name="series", tupleize_cols=False), name="converged")

    def summary(self) -> pd.DataFrame:
        """The summaries of all the series in one table, indexed by series and parameter.

        Returns:
            The columns of `Fit.summary`.

        Example:
            >>> means = fits.summary().xs("intercept", level="parameter")["mean"]
        """
        with thread_pool() as pool:
            parts = list(pool.map(self._summarized, sorted(self._results)))
        names = pd.Index(self.names, tupleize_cols=False)[
            np.repeat(sorted(self._results), [len(part["labels"]) for part in parts])
        ]
        index = pd.MultiIndex.from_arrays(
            [names, np.concatenate([part["labels"] for part in parts])], names=["series", "parameter"]
        )
        return pd.DataFrame(np.concatenate([part["summary"] for part in parts]), index, list(_COLUMNS))

    def __repr__(self) -> str:
        failed = [f"{name!r} was not fitted: {reason}" for name, reason in list(self.failures.items())[:5]]
        return "\n".join([f"Fits of {len(self._results):,} of {len(self):,} series", *failed])


def has_converged(part: Arrays) -> bool:
    """Older checkpoints hold the summary alone."""
    return bool(part[CONVERGED]) if CONVERGED in part else is_precise(part["summary"])


def unconverged_warning(names: Sequence[Hashable], total: int, settings: Settings, what: str = "series") -> None:
    remedy = "jumps=None" if settings.jumps is False else "more draws and warmup"
    if batches.adapts(settings):
        remedy = f"effort={math.ceil(4 * settings.effort)} or more draws"
    text = f"{len(names)} of {total} {what} did not converge, such as {list(names[:5])}."
    warnings.warn(f"{text} Sample again with {remedy}.", ConvergenceWarning, stacklevel=3)


def _finish(run: Run, prob: float, keep_draws: bool) -> Arrays:
    """The draws or their summary or both, and whether the chains are in doubt."""
    kept = batches.pack(run) if keep_draws else {}
    if batches.adapts(run.settings):
        kept |= summarize_quickly(run, prob)
        return kept | {DOUBTFUL: ~kept[CONVERGED]}
    return kept | {DOUBTFUL: np.asarray(disagreement(run) is not None)} if keep_draws else summarize_quickly(run, prob)


def _named(model: Model, series: Any) -> dict[Hashable, Any]:
    series = as_pandas(series)
    if isinstance(series, Simulation):
        return {number: series.observations(number) for number in range(len(series))}
    if isinstance(series, pd.DataFrame) and not model.multivariate and series.columns.is_unique:
        return dict(series.items())
    if isinstance(series, Mapping):
        return dict(series)
    if isinstance(series, str | pd.Series | pd.DataFrame) or not hasattr(series, "__iter__"):
        raise InputError(
            f"series is a {type(series).__name__}: give a list or dict of series, or a table with a distinct "
            "column for each."
        )
    return dict(enumerate(series))


def _each(argument: str, value: Any, names: list[Hashable]) -> list[Any]:
    """One value for each series, from a dict by name, a list of arrays, or one value that all share."""
    if isinstance(value, Mapping) and (
        argument != "known_regimes" or (value.keys() <= set(names) and not all(map(np.isscalar, value.values())))
    ):
        if argument != "known_regimes" and (absent := [name for name in names if name not in value]):
            raise InputError(f"{argument} has nothing for series {absent[0]!r}: give it an entry for each series.")
        return [value.get(name) for name in names]
    if isinstance(value, list | tuple) and value and all(hasattr(part, "shape") and np.ndim(part) for part in value):
        if len(value) != len(names):
            raise InputError(
                f"{argument} has {len(value)} entries for {len(names)} series: give one for each, or one array for all."
            )
        return list(value)
    return [value] * len(names)


def usable(
    model: Model, candidates: Mapping[Any, tuple[Any, ...]]
) -> tuple[dict[int, Observations], dict[Hashable, str]]:
    """The series that can be fitted, by position, and why each of the others cannot."""
    good: dict[int, Observations] = {}
    failures = {}
    for number, (name, arguments) in enumerate(candidates.items()):
        try:
            model = model.fitted_to(data := observe(*arguments))
            check_estimable(model, data)
            if (
                not good
                or np.isnan(data.y).any()
                or data.sequences is not None
                or any(part is not None for part in arguments[1:])
                or "season" in model.all_transitions.coords(data)
            ):
                bind(model, data)  # the rest cannot fail where the first did not, and binding is slow
            good[number] = data
        except InputError as error:
            failures[name] = str(error)
    if not good:
        name, reason = next(iter(failures.items()), (None, "The list is empty."))
        raise InputError(f"No series can be fitted. {'' if name is None else f'Series {name!r}: '}{reason}")
    return good, failures


def run_batch(
    model: Model,
    series: dict[int, Observations],
    settings: Settings,
    finisher: Callable[[int], Callable[[Run], Arrays]],
    purpose: Mapping[str, Any],
    *,
    progress: bool,
    checkpoint: Any,
    client: Any,
    tile: int | None,
    device: Any,
) -> dict[int, Arrays]:
    """`purpose` is plain data that, with the model, data and settings, tells this batch's checkpoint from another's."""
    digest = (
        hashlib.sha256("".join(f"{number}{data.digest()}" for number, data in series.items()).encode()).hexdigest()
        if checkpoint
        else None
    )
    identity = {**purpose, "data": digest, "model": to_plain(model), "settings": dataclasses.asdict(settings)}
    with resources_for(client, device, checkpoint, identity, 0.0, tile, progress) as resources:
        results = dict(batches.run_series(model, series, settings, resources, finisher))
    return dict(sorted(results.items()))


@with_shared_arguments
def sample_many(
    model: Model,
    series: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    seed: int = 0,
    keep: str = "fits",
    prob: float = 0.9,
    jumps: bool | None = None,
    effort: float = 1.0,
    paths: int = PATHS,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tile: int | None = None,
    device: Any = None,
) -> Fits:
    """Fits one model to each of many series, of any lengths. Each gets the posterior that `sample` would give it.

    Args:
        series: A list, a dict by name, a `Simulation`, an array with a row for each series, or a DataFrame with a
            column for each.
        exog, transition_exog, seasons, known_regimes, sequences: One value for all, or a list or dict with one each.
        keep: "fits", or "summaries" to drop the draws as they come, so that memory stays flat.
        prob: The probability of the summaries' intervals.
        jumps: By default each series gets jumps of its own inside the batch, and those that do not converge are drawn
            again with more work. False is plain Gibbs sampling. True gives each series the whole search of `sample`,
            which costs as much as a hundred series.
        effort: As in `sample`.

    Returns:
        A `Fits`. A series that cannot be fitted is among its `failures`, and spoils no other.

    Raises:
        InputError: If an argument is not valid.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="variance")
        >>> truth = {"intercept": 0.5, "variance": [1, 9], "transition": [[0.95, 0.05], [0.1, 0.9]]}
        >>> fits = jaxms.sample_many(model, jaxms.simulate(model, truth, 200, replications=8))
        >>> len(fits)
        8
    """
    named = _named(require_model(model), series)
    names, keep_draws, prob = list(named), one_of("keep", keep, ("fits", "summaries")) == "fits", fraction("prob", prob)
    extras = {
        "exog": exog,
        "transition_exog": transition_exog,
        "seasons": seasons,
        "known_regimes": known_regimes,
        "sequences": sequences,
    }
    columns = [_each(argument, value, names) for argument, value in extras.items()]
    good, failures = usable(model, dict(zip(names, zip(named.values(), *columns, strict=True), strict=True)))
    model = model.fitted_to(next(iter(good.values())))
    longest = bind(model, max(good.values(), key=len))
    settings = Settings(chains, draws, warmup, thin, seed, None, paths, jumps, dtype, effort).resolved(longest)
    if keep_draws:
        require_memory(
            len(good) * layout_bytes(array_layout(longest, settings)), "Use keep='summaries', or keep fewer draws."
        )
    finish = functools.partial(_finish, prob=prob, keep_draws=keep_draws)
    purpose = {"kind": "sample_many", "keep": keep, "prob": prob}
    results = run_batch(
        model,
        good,
        settings,
        lambda _: finish,
        purpose,
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        tile=tile,
        device=device,
    )

    if failures:
        name, reason = next(iter(failures.items()))
        warnings.warn(
            f"{len(failures)} of {len(names)} series were not fitted: see .failures. Series {name!r}: {reason}",
            stacklevel=2,
        )
    unsettled = [names[n] for n, part in sorted(results.items()) if part[DOUBTFUL]]
    if unsettled:
        unconverged_warning(unsettled, len(names), settings)
    make = functools.partial(_fit, model, good, settings, results)
    return Fits(names, failures, results, make if keep_draws else None, prob)


def _fit(
    model: Model, series: dict[int, Observations], settings: Settings, results: dict[int, Arrays], number: int
) -> Fit:
    return Fit(batches.unpack(bind(model, series[number]), settings.replace(stream=number), results[number]))
