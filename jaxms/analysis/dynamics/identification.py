"""Structural shocks. Each scheme gives, for each draw and regime, the rotation Q with impact = chol(Ω) Q."""

import warnings
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from jaxms.analysis.draws import host_generator
from jaxms.analysis.dynamics import variances
from jaxms.analysis.dynamics.propagation import recursive_responses, require_linear
from jaxms.analysis.dynamics.signs import MOST_TRIES, fitting_rotations, twins
from jaxms.backend.trees import Params
from jaxms.errors import InputError, one_of
from jaxms.inputs.signs import Signs
from jaxms.posterior.binding import Problem

Identify: TypeAlias = str | Signs | None  # None is a structural model's own shocks, and otherwise the recursive ones
SCHEMES = ("recursive", "long-run", "heteroskedasticity")
_ROUNDING = 1e-12
_LEAST_KEPT = 0.05  # share of the draws


class Shocks(NamedTuple):
    rotations: Float[np.ndarray, "draws #K n shocks"]
    names: list[str]
    usable: Bool[np.ndarray, "draws"]
    note: str | None = None
    doubt: str | None = None  # of whether they are identified at all


def _dropping(shocks: Shocks, why: str, remedy: str) -> Shocks:
    kept = shocks.usable.mean()
    if kept < _LEAST_KEPT:
        raise InputError(f"In {1 - kept:.1%} of the draws {why}. {remedy}")
    note = f"{1 - kept:.1%} of the draws were left out, as in them {why}."
    return shocks if kept == 1 else shocks._replace(note=note)


def _long_run(problem: Problem, params: Params) -> Shocks:
    """Blanchard and Quah's: the summed responses (I − ΣA)⁻¹ chol(Ω) Q are lower triangular."""
    if (ar := problem.target.equation.lag_matrices(problem.target.to_user(params))) is None:
        raise InputError(f"Long-run restrictions need a VAR, and {type(problem.model).__name__} is none: use signs.")
    (*cells, order, size, _), roots = ar.shape, np.linalg.cholesky(variances.covariances_of(problem, params))
    companion = np.tile(np.eye(size * order, k=-size), (*cells, 1, 1))
    companion[..., :size, :] = ar.swapaxes(2, 3).reshape(*cells, size, -1)
    stable = (np.abs(np.linalg.eigvals(companion)) < 1).all(axis=(1, 2))
    totals = np.linalg.solve(np.eye(size) - ar.sum(axis=2) * stable[:, None, None, None], roots)
    rotations, triangle = np.linalg.qr(totals.mT)
    rotations = rotations * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
    shocks = Shocks(rotations, list(problem.data.names), stable)
    return _dropping(shocks, "some regime is not stable, and has no long run", "Model changes, or use form='mean'.")


def _heteroskedastic(problem: Problem, params: Params) -> Shocks:
    """Lanne, Lütkepohl and Maciejowska's: the impacts are the same in both regimes, and only the variances differ."""
    (covariances, impacts, ratios), reference = variances.by_covariance(problem, params)
    agreement = np.diagonal(np.linalg.solve(reference, impacts), axis1=1, axis2=2)
    impacts = impacts * np.where(agreement < 0, -1, 1)[:, None]
    by_regime = np.stack([impacts, impacts * np.sqrt(ratios)[:, None]], axis=1)
    neighbours = np.diag(variances.equality_p_values(covariances, reference).diagonal(1), 1)
    rotations = np.linalg.solve(np.linalg.cholesky(covariances), by_regime)
    return Shocks(
        variances.covariance_variable(problem).repeated(rotations),
        variances.numbered_shocks(len(reference)),
        np.ones(len(impacts), bool),
        doubt=variances.weakness(neighbours, list(map(str, range(len(reference))))),
    )


def _by_signs(problem: Problem, params: Params, signs: Signs, seed: int) -> Shocks:
    """Each draw gets one rotation, so that the posterior of the other parameters stays as it is."""
    (wanted, zeros), model, names = signs.tables(problem.data.names), problem.model, list(signs.shocks)
    responses = recursive_responses(problem, params, signs.horizon, switching=False)
    dynamics = (
        own for name, own in problem.target.variables.items() if name in (model.lag_variable, model.scale_variable)
    )
    if not any("regime" in variable.axes for variable in dynamics):
        responses = responses[:, :1]  # the regimes respond alike, and so share their shocks
    cells = responses.shape[:2]
    rotations, found = fitting_rotations(
        host_generator(seed), responses.reshape(-1, *responses.shape[2:]), wanted, zeros
    )
    shocks = Shocks(rotations.reshape(*cells, *wanted.shape), names, np.all(found.reshape(cells), axis=1))
    why = f"none of {MOST_TRIES:,} rotations gave the signs in some regime"
    shocks = _dropping(shocks, why, "The data contradict them: restrict fewer responses or horizons.")
    if not (pairs := ", ".join(f"{names[first]!r} and {names[second]!r}" for first, second in twins(wanted, zeros))):
        return shocks
    return shocks._replace(
        doubt=f"The signs of {pairs} do not tell them apart, as one shock can have those of both. Give each pair the "
        "same sign for one variable, and opposite signs for another."
    )


def _shocks(problem: Problem, params: Params, identify: Identify, seed: int) -> Shocks:
    if isinstance(identify, Signs):
        return _by_signs(problem, params, identify, seed)
    if identify is not None:
        one_of("identify", identify, (*SCHEMES, "a jaxms.Signs"))
    count, names = len(next(iter(params.values()))), list(problem.data.names)
    impacts = variances.structural_impacts(problem, params)
    if impacts is not None and identify in (None, getattr(problem.model, "identify", None)):
        rotations = np.linalg.solve(np.linalg.cholesky(impacts @ impacts.mT), impacts)
        rotations[np.abs(rotations) < _ROUNDING] = 0  # so that the zeros of a recursive model show as such
        return Shocks(rotations, names, np.ones(count, bool), doubt=variances.structural_weakness(problem, params))
    if identify == "heteroskedasticity":
        return _heteroskedastic(problem, params)
    if identify == "long-run" and problem.model.multivariate:
        return _long_run(problem, params)
    return Shocks(np.broadcast_to(np.eye(len(names)), (count, 1, len(names), len(names))), names, np.ones(count, bool))


def identified(problem: Problem, params: Params, identify: Identify, seed: int, *, warn: bool = True) -> Shocks:
    """Any doubt joins the note."""
    require_linear(problem)
    shocks = _shocks(problem, params, identify, seed)
    if shocks.doubt and warn:
        warnings.warn(shocks.doubt, stacklevel=5)
    return shocks._replace(note=" ".join(filter(None, (shocks.note, shocks.doubt))) or None)
