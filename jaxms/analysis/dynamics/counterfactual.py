"""History run again with the same shocks, under other regimes or equations, or with some of the shocks off."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import over_dates, padded_params, padded_paths, some_states, take
from jaxms.analysis.dynamics.history import explosions
from jaxms.analysis.dynamics.identification import Identify, identified
from jaxms.analysis.dynamics.impulse import remarks
from jaxms.analysis.dynamics.presentation import places, with_bands
from jaxms.analysis.regimes.probabilities import in_user_units
from jaxms.backend.trees import Array, Params, select
from jaxms.engine.chains import require_memory
from jaxms.engine.results import Run
from jaxms.errors import InputError, suggestion
from jaxms.inputs.frames import as_name
from jaxms.inputs.regimes import first_row
from jaxms.numerics import linalg
from jaxms.parameters.processes import Process
from jaxms.posterior.binding import Problem
from jaxms.posterior.equation import by_regime
from jaxms.posterior.target import Target


class Changes(NamedTuple):
    """As `Fit.counterfactual` takes them."""

    regime: Any = None
    equations: Any = None
    shocks_off: Any = None
    start: Any = None
    until: Any = None


class _World(NamedTuple):
    params: Params
    path: Int[Array, "N"]
    rotations: Float[Array, "#K n shocks"]


def _replayed(
    target: Target, params: Params, path: Int[Array, "N"], rotations: Array, other: _World, changed: Bool[Array, "N"]
) -> Float[Array, "N n"]:
    equation = target.completed(params)
    means, roots = equation.predictions(params, path)
    errors = jnp.where(equation.scored[:, None], linalg.solve_lower(roots, equation.dated_y - means), 0)
    shocks = linalg.apply(by_regime(rotations, path).mT, errors)
    moved = errors + linalg.apply(by_regime(other.rotations, other.path) - by_regime(rotations, path), shocks)
    dates, steppers = jnp.arange(len(path)), (equation.stepper(other.params), equation.stepper(params))
    given = dates < equation.layout.given - equation.layout.skip
    actual = jnp.where((equation.scored | given)[:, None], equation.dated_y, means)  # a skipped date has no error

    def step(carry: Any, inputs: tuple[Array, ...]) -> tuple[Any, Array]:
        date, regime, error, is_changed, is_kept, observed = inputs
        mean, root = select(is_changed, *(own.predict(carry, regime, date) for own in steppers))
        y = jnp.where(is_kept, observed, mean + linalg.apply(root, error))
        return steppers[1].advance(carry, regime, date, y), y

    kept = given | (jnp.cumsum(changed) == 0)
    inputs = (dates, other.path, jnp.where(changed[:, None], moved, errors), changed, kept, actual)
    return jax.lax.scan(step, steppers[1].first, inputs)[1]


def _number(problem: Problem, argument: str, process: Process, label: Any) -> int:
    if np.ndim(label):
        raise InputError(f"{argument} has {label!r}: give one regime, by its name or its number.")
    return places(argument, label, list(problem.model.labels_of(process)))[0]


def _held(problem: Problem, regime: Any) -> Int[np.ndarray, "K"]:
    """The joint regime that stands in for each."""
    model, joint = problem.model, np.arange(problem.model.regime_count)
    if regime is not None and not isinstance(regime, Mapping):
        if len(model.processes) > 1:
            raise InputError(
                f"This model has several processes: say which to hold, as in regime={{{model.processes[0].name!r}: 0}}."
            )
        regime = {None: regime}
    for name, label in (regime or {}).items():
        process = model.process(name)
        joint = joint + (_number(problem, "regime", process, label) - process.members) * process.stride
    return joint


def _with_equations(problem: Problem, params: Params, equations: Any) -> Params:
    """With each named equation taken from other regimes of its process."""
    variables, names = problem.target.variables, problem.data.names
    if "contemporaneous" not in variables:
        raise InputError(
            f"The equations of {type(problem.model).__name__} are not structural, so none can change alone: fit "
            "jaxms.SwitchingSVAR, or hold a whole regime with regime=."
        )
    if not isinstance(equations, Mapping):
        raise InputError(f"equations={equations!r} is not valid: give a regime for each, as in {{{names[-1]!r}: 0}}.")
    owners = {name: own for name, own in zip(names, variables["contemporaneous"].owners, strict=True) if own}
    params = {name: values.copy() for name, values in params.items()}
    for name, wanted in equations.items():
        if (process := owners.get(as_name(name))) is None:
            raise InputError(f"equations has {name!r}, which is no equation that switches. {suggestion(name, owners)}")
        order = np.arange(process.size)
        for old, new in wanted.items() if isinstance(wanted, Mapping) else ((old, wanted) for old in range(len(order))):
            place = _number(problem, "equations", process, old) if isinstance(wanted, Mapping) else old
            order[place] = _number(problem, "equations", process, new)
        source = np.arange(process.joint) + process.joint_change(order)
        for part in (part for part in params if variables[part].owners and part != "variance"):
            rows = np.moveaxis(params[part], 1 + variables[part].axes.index("equation"), 0)
            rows[names.index(as_name(name))] = rows[names.index(as_name(name))][:, source]
    return params


def _changed_dates(problem: Problem, changes: Changes) -> Bool[np.ndarray, "N"]:
    index, skip = problem.data.index, problem.model.layout.skip
    first = 0 if changes.start is None else first_row("start", changes.start, index)
    beyond = len(index) if changes.until is None else first_row("until", changes.until, index)
    rows = skip + np.arange(problem.padded.dates)
    if not (changed := (rows >= first) & (rows < beyond)).any():
        raise InputError(f"until={changes.until!r} leaves no date to change: give one after start and the first lags.")
    return changed


def counterfactual(run: Run, changes: Changes, identify: Identify, draws: int, seed: int) -> xr.DataArray:
    """Each draw has its own regimes and standardised shocks, which are all that is kept of history."""
    problem = run.problem
    if all(own is None for own in changes[:3]):
        raise InputError("Say what is to be different: give regime=, equations= or shocks_off=.")
    held, changed, (params, paths) = (
        _held(problem, changes.regime),
        _changed_dates(problem, changes),
        some_states(run, draws),
    )
    require_memory(8 * 3 * len(paths) * problem.data.y.size, "Lower draws=.")
    shocks = identified(problem, params, identify, seed)
    others, rotations = params, shocks.rotations
    if changes.equations is not None:
        others = _with_equations(problem, params, changes.equations)
        if identify is not None:
            raise InputError("equations= goes with the model's own shocks: leave identify out.")
        rotations = identified(problem, others, None, seed, warn=False).rotations
    if changes.regime is not None and rotations.shape[1] > 1 and len(shocks.names) < len(problem.data.names):
        raise InputError("To hold a regime, every shock must be identified: name them all, or leave identify out.")
    if changes.shocks_off is not None:
        off = places("shocks_off", changes.shocks_off, shocks.names)
        rotations = rotations * ~np.isin(np.arange(len(shocks.names)), off)
    paths = padded_paths(problem, paths)
    other = _World(padded_params(problem, others), np.where(changed, held[paths], paths), rotations)
    each = (params, paths, shocks.rotations, other, np.broadcast_to(changed, paths.shape))
    values = over_dates(_replayed, problem, *take(each, np.flatnonzero(shocks.usable)), filtering=False)
    values = in_user_units(problem, values, in_place=True)
    coords = {"time": outputs.time_axis(problem.index), "column": list(problem.data.names)}
    attrs = remarks(shocks.note, explosions(values, problem.data.y, "in this counterfactual"))
    return xr.DataArray(values, dims=("sample", *coords), coords=coords, attrs=attrs)


def summary(
    problem: Problem, drawn: xr.DataArray, prob: float | Sequence[float], statistic: Callable[..., Any] | None
) -> pd.DataFrame:
    """Of each date and variable, or of a statistic of the whole history, beside what was observed."""
    observed = problem.data.frame().iloc[problem.model.layout.skip :]
    if statistic is None:
        return with_bands(drawn, prob).assign(observed=observed.to_numpy().ravel())
    if not callable(statistic):
        raise InputError(
            f"statistic={statistic!r} is not valid: give a function of a table, such as lambda y: y.std()."
        )
    actual = pd.Series(statistic(observed))
    values = [np.ravel(pd.Series(statistic(pd.DataFrame(own, *observed.axes)))) for own in drawn.to_numpy()]
    array = xr.DataArray(np.array(values, float), dims=("sample", "statistic"), attrs=drawn.attrs)
    return with_bands(array, prob).set_axis(actual.index).assign(observed=actual)
