"""What each structural shock has added to the series."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import over_dates, padded_paths, some_states, take
from jaxms.analysis.dynamics.identification import Identify, identified
from jaxms.analysis.dynamics.impulse import explosion_note, remarks
from jaxms.backend.trees import Array, Params
from jaxms.engine.chains import require_memory
from jaxms.engine.results import Run
from jaxms.numerics import linalg
from jaxms.posterior.equation import by_regime
from jaxms.posterior.simulation import trajectory
from jaxms.posterior.target import Target

DRAWS = 500
_FAR = 5  # ranges of the data
_COPIES = 8  # of a draw's result, while it is worked out
BASELINE, OTHERS = "baseline", "other shocks"


def _contributions(
    target: Target, params: Params, path: Int[Array, "N"], rotations: Float[Array, "#K n shocks"]
) -> Float[Array, "N n sources"]:
    """Of each named shock, of any others together, and of all else."""
    equation = target.completed(params)
    means, roots = equation.predictions(params, path)
    errors = jnp.where(equation.scored[:, None], linalg.solve_lower(roots, equation.dated_y - means), 0)
    directions = by_regime(rotations, path)
    named = directions * jnp.sum(directions * errors[..., None], axis=-2, keepdims=True)
    others = (errors - named.sum(axis=-1))[..., None]
    parts = named if named.shape[-1] == errors.shape[-1] else jnp.concatenate([named, others], axis=-1)

    def series(errors: Array) -> Array:
        return trajectory(target.replace(equation=equation), params, path, errors, jnp.arange(len(path))).y

    added = jax.vmap(lambda part: jax.jvp(series, (errors,), (part,))[1], -1, -1)(parts)
    given = jnp.arange(len(path)) < equation.layout.given - equation.layout.skip
    y = jnp.where((equation.scored | given)[:, None], equation.dated_y, means)  # a skipped date has no error
    return jnp.concatenate([added, (y - added.sum(axis=-1))[..., None]], axis=-1)


def explosions(series: Float[np.ndarray, "draws N n"], y: Float[np.ndarray, "T n"], when: str) -> str | None:
    """Warns of draws whose series stray far from the data, since a few of those swamp a mean."""
    low, high = np.nanmin(y, axis=0), np.nanmax(y, axis=0)
    if (near := (np.abs(series - (low + high) / 2) <= _FAR * (high - low)).all(axis=(1, 2))).all():
        return None
    return explosion_note(f"In {1 - near.mean():.1%} of the draws the series would explode {when}")


def historical_decomposition(run: Run, draws: int, identify: Identify, seed: int) -> xr.DataArray:
    """Along each draw's own regimes. The baseline is the series with no shocks, so it holds the shifts of regime."""
    problem, equation = run.problem, run.problem.target.equation
    params, paths = some_states(run, draws)
    size = len(problem.data.names)
    each_draw = len(problem.index) * size * (size + 2)
    require_memory(8 * each_draw * (len(paths) + 2 * _COPIES), "Lower draws=.")
    shocks = identified(problem, params, identify, seed)
    each = take((params, padded_paths(problem, paths), shocks.rotations), np.flatnonzero(shocks.usable))
    values = over_dates(_contributions, problem, *each, filtering=False, more=_COPIES * each_draw)
    values *= equation.y_scale[:, None]
    values[..., -1] += equation.y_shift[problem.model.layout.skip :]
    sources = [OTHERS, BASELINE] if len(shocks.names) < size else [BASELINE]
    for name in reversed(shocks.names):
        while name in sources:
            name += " (shock)"
        sources.insert(0, name)
    coords = {"time": outputs.time_axis(problem.index), "column": list(problem.data.names), "source": sources}
    attrs = remarks(shocks.note, explosions(values[..., -1], problem.data.y, "without its shocks"))
    return xr.DataArray(values, dims=("sample", *coords), coords=coords, attrs=attrs)
