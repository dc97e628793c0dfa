"""The shocks' variances across regimes, and whether they differ enough to tell the shocks apart."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import chdtrc

from jaxms.analysis import outputs
from jaxms.analysis.draws import over_draws, padded_params, some_params
from jaxms.analysis.prediction.spread import error_sd
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.families.parts.structural_equation import StructuralEquation
from jaxms.parameters.variables import Variable
from jaxms.posterior.binding import Problem
from jaxms.posterior.target import Target

_DRAWS = 2000
_DISTINCT = 0.05  # the largest p-value at which two shocks' relative variances count as different


def covariance_variable(problem: Problem) -> Variable:
    return problem.target.variables[str(problem.model.scale_variable)]


def covariances_of(problem: Problem, params: Params) -> Float[np.ndarray, "draws K n n"]:
    """In the user's units."""
    values = covariance_variable(problem).unshow(problem.target.to_user(params)[str(problem.model.scale_variable)])
    return np.broadcast_to(values, (len(values), problem.model.regime_count, *values.shape[2:]))


def structural_impacts(problem: Problem, params: Params) -> Float[np.ndarray, "draws K n n"] | None:
    """Those of the model's own shocks in the user's units, if it has any."""
    equation = problem.target.equation
    return equation.y_scale[:, None] * equation.impacts(params) if isinstance(equation, StructuralEquation) else None


class Decomposition(NamedTuple):
    """Ω_0 = B B' and Ω_1 = B diag(λ) B', with λ rising."""

    covariances: Float[np.ndarray, "draws 2 n n"]
    impacts: Float[np.ndarray, "draws n n"]
    ratios: Float[np.ndarray, "draws n"]


def _decomposed(covariances: Float[np.ndarray, "draws 2 n n"]) -> Decomposition:
    root = np.linalg.cholesky(covariances[:, 0])
    ratios, vectors = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, covariances[:, 1]).mT))
    return Decomposition(covariances, root @ vectors, ratios)


def by_covariance(problem: Problem, params: Params) -> tuple[Decomposition, Float[np.ndarray, "n n"]]:
    """Also the impacts at the mean covariances, each signed to raise the variable that it moves most."""
    variable = covariance_variable(problem) if problem.model.multivariate else None
    if variable is None or variable.derived or len(variable.own(np.empty(variable.shape))) != 2:
        raise InputError(
            "Identification by heteroskedasticity after the fit needs a SwitchingVAR with two regimes whose covariance "
            "switches. For any number of regimes, fit jaxms.SwitchingSVAR(identify='heteroskedasticity')."
        )
    covariances = variable.own(covariances_of(problem, params))
    mean = covariances.mean(axis=0)
    reference = _decomposed(mean[None]).impacts[0]
    largest = np.abs(reference / np.sqrt(np.diag(mean[0]))[:, None]).argmax(axis=0)
    return _decomposed(covariances), reference * np.sign(reference[largest, np.arange(len(largest))])


def equality_p_values(
    covariances: Float[np.ndarray, "draws K n n"], reference: Float[np.ndarray, "n n"]
) -> Float[np.ndarray, "n n"]:
    """Wald p-values that two shocks have the same relative variances, with zeros on the diagonal.

    Labelled draws always differ, so their gaps cannot tell. In the plane of the two shocks, though, equality makes
    each covariance a multiple of the first, which is two smooth conditions.
    """
    whitener, p_values = np.linalg.inv(reference), np.zeros(reference.shape)
    rotated = whitener @ covariances @ whitener.T
    for both in map(list, itertools.combinations(range(len(reference)), 2)):
        pair = rotated[..., both, :][..., both]
        shapes = np.stack(
            [np.log(pair[..., 0, 0] / pair[..., 1, 1]), pair[..., 0, 1] / np.sqrt(np.linalg.det(pair))], -1
        )
        changes = (shapes[:, 1:] - shapes[:, :1]).reshape(len(shapes), -1)
        center, spread = changes.mean(axis=0), np.cov(changes.T, bias=True) + 1e-12 * np.eye(changes.shape[1])
        p_values[both, both[::-1]] = chdtrc(len(center), center @ np.linalg.solve(spread, center))
    return p_values


def numbered_shocks(count: int) -> list[str]:
    return [f"shock {number}" for number in range(count)]


def weakness(p_values: Float[np.ndarray, "n n"], names: list[str]) -> str | None:
    weak = np.argwhere(np.triu(p_values) > _DISTINCT)
    if not len(weak):
        return None
    pairs = ", ".join(f"{names[i]} and {names[j]} (p = {p_values[i, j]:.2f})" for i, j in weak)
    return (
        f"The relative variances of shocks {pairs} do not differ enough to tell them apart, so those shocks "
        "are arbitrary mixtures. Read only the others, or identify by signs."
    )


def _structural_p_values(problem: Problem, params: Params) -> Float[np.ndarray, "n n"] | None:
    """For a model whose own shocks rest on their variances alone."""
    equation = problem.target.equation
    if not isinstance(equation, StructuralEquation) or not equation.coefficients.structure.rotates:
        return None
    impacts = equation.variables["variance"].own(np.moveaxis(equation.impacts(params), 1, -2))
    impacts = np.moveaxis(impacts, -2, 1)
    return equality_p_values(impacts @ impacts.mT, impacts.mean(axis=(0, 1)))


def structural_weakness(problem: Problem, params: Params) -> str | None:
    p_values = _structural_p_values(problem, params)
    return None if p_values is None else weakness(p_values, list(map(repr, problem.data.names)))


def doubts_about_shocks(run: Run) -> str | None:
    if not isinstance(run.problem.target.equation, StructuralEquation):
        return None
    return structural_weakness(run.problem, some_params(run, _DRAWS))


def _error_sds(target: Target, params: Params) -> Float[Array, "K 1"]:
    return jax.vmap(lambda regime: error_sd(target, params, regime))(jnp.arange(target.regimes))


def _error_variances(problem: Problem, params: Params) -> Float[np.ndarray, "draws K 1"]:
    """The covariance of Student errors is only their scale."""
    return np.asarray(over_draws(_error_sds, problem.padded, padded_params(problem, params), size=2048) ** 2)


def _of_structural_shocks(problem: Problem, params: Params, prob: float) -> pd.DataFrame:
    variable, names = problem.target.variables.get("variance"), np.array(problem.data.names)
    if variable is None or not variable.support.size:
        raise InputError("No shock's variance switches in this model: give it switching='variance'.")
    variances = variable.own(params["variance"] * _error_variances(problem, params))
    levels = [problem.coords[variable.dims[0]][1:], names]
    rows = pd.MultiIndex.from_product(levels, names=["regime", "shock"])
    table = pd.DataFrame(outputs.describe(variances[:, 1:] / variances[:, :1], prob), rows)
    if (p_values := _structural_p_values(problem, params)) is None:
        return table
    closest = np.where(np.eye(len(names)), -1, p_values).argmax(axis=1)
    tests = pd.DataFrame({"closest": names[closest], "p_equal": p_values.max(axis=1)}, names)
    return table.join(tests.assign(identified=tests["p_equal"] <= _DISTINCT), on="shock")


def relative_variances(problem: Problem, params: Params, prob: float) -> pd.DataFrame:
    if isinstance(problem.target.equation, StructuralEquation):
        return _of_structural_shocks(problem, params, prob)
    found, reference = by_covariance(problem, params)
    p_values = equality_p_values(found.covariances, reference).diagonal(1)
    factors = covariance_variable(problem).own(_error_variances(problem, params)[..., None])
    ratios = found.ratios * factors[:, 1, 0] / factors[:, 0, 0]
    table = pd.DataFrame(outputs.describe(ratios, prob), pd.Index(numbered_shocks(len(reference)), name="shock"))
    table["p_equal_to_next"] = np.append(p_values, np.nan)
    table["identified"] = np.maximum(np.append(p_values, 0), np.insert(p_values, 0, 0)) <= _DISTINCT
    return table
