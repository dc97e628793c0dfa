"""What each structural shock has added to the series."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import dated_batches, joined, padded_paths, some_states, take
from jaxms.analysis.dynamics.identification import identified
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.inputs.signs import Signs
from jaxms.numerics import linalg
from jaxms.posterior.equation import by_regime
from jaxms.posterior.simulation import trajectory
from jaxms.posterior.target import Target

DRAWS = 500
_FAR = 5  # ranges of the data
BASELINE, OTHERS = "baseline", "other shocks"


def _contributions(
    target: Target, params: Params, path: Int[Array, "N"], rotations: Float[Array, "#K n shocks"]
) -> Float[Array, "N n shocks+2"]:
    """Of each named shock, of the others together, and of all else."""
    equation = target.completed(params)
    means, roots = equation.predictions(params, path)
    errors = jnp.where(equation.scored[:, None], linalg.solve_lower(roots, equation.dated_y - means), 0)
    directions = by_regime(rotations, path)
    named = directions * jnp.sum(directions * errors[..., None], axis=-2, keepdims=True)
    parts = jnp.concatenate([named, (errors - named.sum(axis=-1))[..., None]], axis=-1)

    def series(errors: Array) -> Array:
        return trajectory(target.replace(equation=equation), params, path, errors, jnp.arange(len(path))).y

    added = jax.vmap(lambda part: jax.jvp(series, (errors,), (part,))[1], -1, -1)(parts)
    given = jnp.arange(len(path)) < equation.layout.given - equation.layout.skip
    y = jnp.where((equation.scored | given)[:, None], equation.dated_y, means)  # a skipped date has no error
    return jnp.concatenate([added, (y - added.sum(axis=-1))[..., None]], axis=-1)


def _explosions(baselines: Float[np.ndarray, "draws N n"], y: Float[np.ndarray, "T n"]) -> str | None:
    """Warns of draws in which the shocks must cancel an explosive baseline, since a few of those swamp a mean."""
    low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    far = (np.abs(baselines - (low + high) / 2) > _FAR * (high - low)).any(axis=(1, 2))
    if not far.any():
        return None
    note = (
        f"In {far.mean():.1%} of the draws the series would explode without its shocks, and those draws distort the "
        "means. Read the medians, or fit a model that is kept stable, such as SwitchingVAR(form='mean')."
    )
    warnings.warn(note, stacklevel=4)
    return note


def historical_decomposition(run: Run, draws: int, identify: str | Signs, seed: int) -> xr.DataArray:
    """Along each draw's own regimes. The baseline is the series with no shocks, so it holds the shifts of regime."""
    problem, equation = run.problem, run.problem.target.equation
    params, paths = some_states(run, draws)
    shocks = identified(problem, params, identify, seed)
    each = take((params, padded_paths(problem, paths), shocks.rotations), np.flatnonzero(shocks.usable))
    values = joined(dated_batches(_contributions, problem, *each, filtering=False)) * equation.y_scale[:, None]
    values[..., -1] += equation.y_shift[problem.model.layout.skip :]
    sources = [*shocks.names, OTHERS, BASELINE]
    if len(shocks.names) == len(problem.data.names):
        values, sources = np.delete(values, -2, axis=-1), [*shocks.names, BASELINE]
    coords = {"time": outputs.time_axis(problem.index), "column": list(problem.data.names), "source": sources}
    notes = [note for note in (shocks.note, _explosions(values[..., -1], problem.data.y)) if note]
    attrs = {"note": " ".join(notes)} if notes else {}
    return xr.DataArray(values, dims=("sample", *coords), coords=coords, attrs=attrs)
