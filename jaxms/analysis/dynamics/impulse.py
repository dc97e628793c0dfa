"""Responses to structural shocks, and their shares of the forecast variance."""

import warnings
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxms.analysis.draws import some_params, take
from jaxms.analysis.dynamics.identification import Identify, identified
from jaxms.analysis.dynamics.presentation import chosen, cumulated, sized
from jaxms.analysis.dynamics.propagation import recursive_responses
from jaxms.engine.results import Run
from jaxms.errors import flag, whole_number
from jaxms.posterior.binding import Problem

DRAWS = 2000


def explosion_note(finding: str) -> str:
    note = (
        f"{finding}, and those draws distort the means and intervals. Read the medians, or fit a model that is kept "
        "stable, such as SwitchingVAR(form='mean')."
    )
    warnings.warn(note, stacklevel=5)
    return note


def remarks(note: str | None, explosions: str | None) -> dict[str, Any]:
    """The `attrs` of a structural result."""
    if explosions:
        return {"note": f"{note or ''} {explosions}".strip(), "explosive": True}
    return {"note": note} if note else {}


def _explosions(problem: Problem, responses: Float[np.ndarray, "draws K h n n"]) -> str | None:
    """Warns of responses that grow past both the whole range of the data and twice the largest impact.

    Roots just above one are common in levels, and do no harm until then.
    """
    ranges = np.nanmax(problem.data.y, axis=0) - np.nanmin(problem.data.y, axis=0)
    sizes = (np.maximum(responses.max(axis=-1), -responses.min(axis=-1)) / ranges).max(axis=-1)
    far = ~(sizes.max(axis=-1) <= np.maximum(1, 2 * sizes[..., 0]))
    if not far.any():
        return None
    shares = zip(far.mean(axis=0), problem.model.regime_labels, strict=True)
    where = ", ".join(f"{share:.2%} in regime {label}" for share, label in shares if share)
    return explosion_note(f"The responses of some draws explode past the range of the data ({where})")


def _responses(
    run: Run, horizon: int, draws: int, identify: Identify, seed: int, switching: bool
) -> tuple[xr.DataArray, np.ndarray]:
    """To the identified shocks, and the sum of their squares over all shocks, of which those may be only some."""
    problem, params, horizon = run.problem, some_params(run, draws), whole_number("horizon", horizon, 0)
    shocks = identified(problem, params, identify, seed)
    recursive = recursive_responses(problem, take(params, np.flatnonzero(shocks.usable)), horizon, switching)
    coords = {
        "regime": list(problem.model.regime_labels),
        "horizon": range(horizon + 1),
        "column": list(problem.data.names),
        "shock": shocks.names,
    }
    attrs = remarks(shocks.note, _explosions(problem, recursive))
    squares, values = np.einsum("...s,...s", recursive, recursive), recursive[..., : len(shocks.names)]
    for draw, rotations in enumerate(shocks.rotations[shocks.usable]):  # in place, as they can be large
        values[draw] = recursive[draw] @ rotations[:, None]
    return xr.DataArray(values, dims=("sample", *coords), coords=coords, attrs=attrs), squares


def impulse_responses(
    run: Run,
    horizon: int,
    draws: int = DRAWS,
    identify: Identify = None,
    seed: int = 0,
    switching: bool = False,
    *,
    shocks: Any = None,
    size: Any = None,
    cumulative: Any = False,
    **shown: Any,
) -> xr.DataArray:
    """`shown` has any `columns` and `regimes` to keep. The variable that sets a size need not be among them."""
    responses = _responses(run, horizon, draws, identify, seed, flag("switching", switching))[0]
    return chosen(cumulated(sized(chosen(responses, shocks=shocks), size), cumulative), **shown)


def variance_decomposition(
    run: Run, horizon: int, draws: int = DRAWS, identify: Identify = None, seed: int = 0
) -> xr.DataArray:
    responses, squares = _responses(run, horizon, draws, identify, seed, switching=False)
    for own, whole in zip(responses.data, squares, strict=True):
        own[:] = np.cumsum(own**2, axis=1) / np.cumsum(whole, axis=1)[..., None]
    return responses
