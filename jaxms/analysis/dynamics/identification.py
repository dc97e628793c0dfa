"""Structural shocks. Each scheme gives, for each draw and regime, the rotation Q with impact = chol(Ω) Q."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.special import chdtrc

from jaxms.analysis import outputs
from jaxms.analysis.draws import host_generator, over_draws, padded_params
from jaxms.analysis.dynamics.propagation import recursive_responses, require_linear
from jaxms.analysis.prediction.spread import error_sd
from jaxms.backend.trees import Array, Params
from jaxms.errors import InputError, one_of
from jaxms.inputs.signs import Signs
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.variables import Variable
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

SCHEMES = ("recursive", "long-run", "heteroskedasticity")
_ROTATIONS_AT_ONCE, _MOST_ROTATIONS = 32, 4096  # for each draw and regime
_LEAST_KEPT = 0.05  # share of the draws
_DISTINCT = 0.05  # the largest p-value at which two relative variances count as different


class Shocks(NamedTuple):
    rotations: Float[np.ndarray, "draws #K n shocks"]
    names: list[str]
    usable: Bool[np.ndarray, "draws"]
    note: str | None = None


def _covariance(problem: Problem) -> Variable:
    return problem.target.variables[str(problem.model.scale_variable)]


def _covariances(problem: Problem, params: Params) -> Float[np.ndarray, "draws K n n"]:
    """In the user's units."""
    values = _covariance(problem).unshow(problem.target.to_user(params)[str(problem.model.scale_variable)])
    return np.broadcast_to(values, (len(values), problem.model.regime_count, *values.shape[2:]))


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
    (*cells, order, size, _), roots = ar.shape, np.linalg.cholesky(_covariances(problem, params))
    companion = np.tile(np.eye(size * order, k=-size), (*cells, 1, 1))
    companion[..., :size, :] = ar.swapaxes(2, 3).reshape(*cells, size, -1)
    stable = (np.abs(np.linalg.eigvals(companion)) < 1).all(axis=(1, 2))
    totals = np.linalg.solve(np.eye(size) - ar.sum(axis=2) * stable[:, None, None, None], roots)
    rotations, triangle = np.linalg.qr(totals.mT)
    rotations = rotations * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]
    shocks = Shocks(rotations, list(problem.data.names), stable)
    return _dropping(shocks, "some regime is not stable, and has no long run", "Model changes, or use form='mean'.")


class _Decomposition(NamedTuple):
    """Ω_0 = B B' and Ω_1 = B diag(λ) B', with λ rising."""

    covariances: Float[np.ndarray, "draws 2 n n"]
    impacts: Float[np.ndarray, "draws n n"]
    ratios: Float[np.ndarray, "draws n"]


def _decomposed(covariances: Float[np.ndarray, "draws 2 n n"]) -> _Decomposition:
    root = np.linalg.cholesky(covariances[:, 0])
    ratios, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariances[:, 1]).mT))
    return _Decomposition(covariances, root @ vectors, ratios)


def _by_covariance(problem: Problem, params: Params) -> tuple[_Decomposition, Float[np.ndarray, "n n"]]:
    """Also the impacts at the mean covariances, each signed to raise the variable that it moves most."""
    variable = _covariance(problem) if problem.model.multivariate else None
    if variable is None or len(variable.own(np.empty(variable.shape))) != 2:
        raise InputError(
            "Identification by heteroskedasticity needs a SwitchingVAR with two regimes whose covariance switches: "
            "more than two covariances need not share their shocks. Choose another scheme."
        )
    covariances = variable.own(_covariances(problem, params))
    mean = covariances.mean(axis=0)
    reference = _decomposed(mean[None]).impacts[0]
    largest = np.abs(reference / np.sqrt(np.diag(mean[0]))[:, None]).argmax(axis=0)
    return _decomposed(covariances), reference * np.sign(reference[largest, np.arange(len(largest))])


def _equal_to_next(covariances: Float[np.ndarray, "draws 2 n n"], reference: Float[np.ndarray, "n n"]) -> np.ndarray:
    """Wald p-values that two neighbouring relative variances are equal.

    Sorted draws always differ, so their gaps cannot tell. In the plane of the two shocks, though, equality makes
    Ω_1 a multiple of Ω_0, which is two smooth conditions.
    """
    whitener, p_values = np.linalg.inv(reference), []
    rotated = whitener @ covariances @ whitener.T
    for first in range(len(reference) - 1):
        pair = rotated[..., first : first + 2, first : first + 2]
        shapes = np.stack(
            [np.log(pair[..., 0, 0] / pair[..., 1, 1]), pair[..., 0, 1] / np.sqrt(np.linalg.det(pair))], -1
        )
        changes = shapes[:, 1] - shapes[:, 0]
        center, spread = changes.mean(axis=0), np.cov(changes.T, bias=True) + 1e-12 * np.eye(2)
        p_values.append(chdtrc(2, center @ np.linalg.solve(spread, center)))
    return np.array(p_values)


def _shock_names(count: int) -> list[str]:
    return [f"shock {number}" for number in range(count)]


def _weakness(p_values: np.ndarray) -> str | None:
    pairs = [f"{first} and {first + 1} (p = {p_values[first]:.2f})" for first in np.flatnonzero(p_values > _DISTINCT)]
    if not pairs:
        return None
    return (
        f"The relative variances of shocks {', '.join(pairs)} do not differ enough to tell them apart, so those shocks "
        "are arbitrary mixtures. Read only the others, or identify by signs."
    )


def _error_sds(target: Target, params: Params) -> Float[Array, "K 1 1"]:
    return jax.vmap(lambda regime: error_sd(target, params, regime)[None])(jnp.arange(target.regimes))


def relative_variances(problem: Problem, params: Params, prob: float) -> pd.DataFrame:
    found, reference = _by_covariance(problem, params)
    p_values = _equal_to_next(found.covariances, reference)
    sds = over_draws(_error_sds, problem.padded, padded_params(problem, params), size=2048)
    sds = _covariance(problem).own(sds)  # the covariance of Student errors is only their scale
    ratios = found.ratios * (sds[:, 1, 0] / sds[:, 0, 0]) ** 2
    table = pd.DataFrame(outputs.describe(ratios, prob), pd.Index(_shock_names(len(reference)), name="shock"))
    table["p_equal_to_next"] = np.append(p_values, np.nan)
    table["identified"] = np.maximum(np.append(p_values, 0), np.insert(p_values, 0, 0)) <= _DISTINCT
    return table


def _heteroskedastic(problem: Problem, params: Params) -> Shocks:
    """Lanne, Lütkepohl and Maciejowska's: the impacts are the same in both regimes, and only the variances differ."""
    (covariances, impacts, ratios), reference = _by_covariance(problem, params)
    agreement = np.diagonal(np.linalg.solve(reference, impacts), axis1=1, axis2=2)
    impacts = impacts * np.where(agreement < 0, -1, 1)[:, None]
    by_regime = np.stack([impacts, impacts * np.sqrt(ratios)[:, None]], axis=1)
    if note := _weakness(_equal_to_next(covariances, reference)):
        warnings.warn(note, stacklevel=5)
    rotations = _covariance(problem).repeated(np.linalg.solve(np.linalg.cholesky(covariances), by_regime))
    return Shocks(rotations, _shock_names(len(reference)), np.ones(len(impacts), bool), note)


def _twins(names: list[str], wanted: Int[np.ndarray, "n shocks"]) -> str | None:
    """No shock can pass for another, or for its negative, if their signs agree somewhere and differ elsewhere."""
    products = wanted[:, :, None] * wanted[:, None]
    alike = np.triu(~((products > 0).any(axis=0) & (products < 0).any(axis=0)), 1)
    if not alike.any():
        return None
    pairs = ", ".join(f"{names[first]!r} and {names[second]!r}" for first, second in np.argwhere(alike))
    note = (
        f"The signs of {pairs} do not tell them apart, as one shock can have those of both. Give each pair the same "
        "sign for one variable, and opposite signs for another."
    )
    warnings.warn(note, stacklevel=7)
    return note


def _by_signs(problem: Problem, params: Params, signs: Signs, seed: int) -> Shocks:
    """Uniform over the rotations that give the signs, so that the posterior of the other parameters stays as it is."""
    wanted, generator = signs.table(problem.data.names), host_generator(seed)
    responses = recursive_responses(problem, params, signs.horizon, switching=False)
    (draws, regimes), model = responses.shape[:2], problem.model
    if not {model.lag_variable, model.scale_variable} & {parse_term(term)[0] for term in model.terms}:
        regimes = 1  # they respond alike, and so share their shocks
    responses = responses[:, :regimes].reshape(draws * regimes, *responses.shape[2:])
    rotations, lacking = np.zeros((len(responses), *wanted.shape)), np.arange(len(responses))
    for _ in range(_MOST_ROTATIONS // _ROTATIONS_AT_ONCE):
        candidates = np.linalg.qr(generator.normal(size=(len(lacking), _ROTATIONS_AT_ONCE, *wanted.shape)))[0]
        signed = responses[lacking, None] @ candidates[:, :, None] * wanted
        as_drawn, flipped = (signed >= 0).all(axis=(2, 3)), (signed <= 0).all(axis=(2, 3))
        fits = (as_drawn | flipped).all(axis=2)
        found = np.flatnonzero(fits.any(axis=1))
        first = fits[found].argmax(axis=1)
        rotations[lacking[found]] = candidates[found, first] * np.where(as_drawn[found, first], 1, -1)[:, None]
        if not len(lacking := np.delete(lacking, found)):
            break
    usable = ~np.isin(np.arange(draws), lacking // regimes)
    names = list(signs.shocks)
    shocks = Shocks(rotations.reshape(draws, regimes, *wanted.shape), names, usable)
    why = f"none of {_MOST_ROTATIONS:,} rotations gave the signs in some regime"
    shocks = _dropping(shocks, why, "The data contradict them: restrict fewer responses or horizons.")
    return shocks._replace(note=" ".join(filter(None, (shocks.note, _twins(names, wanted)))))


def identified(problem: Problem, params: Params, identify: str | Signs, seed: int) -> Shocks:
    require_linear(problem)
    if isinstance(identify, Signs):
        return _by_signs(problem, params, identify, seed)
    if one_of("identify", identify, (*SCHEMES, "a jaxms.Signs")) == "heteroskedasticity":
        return _heteroskedastic(problem, params)
    if identify == "long-run" and problem.model.multivariate:
        return _long_run(problem, params)
    count, size = len(next(iter(params.values()))), len(problem.data.names)
    return Shocks(np.broadcast_to(np.eye(size), (count, 1, size, size)), list(problem.data.names), np.ones(count, bool))
