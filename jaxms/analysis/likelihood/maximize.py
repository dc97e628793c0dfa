"""Maximum likelihood from many starts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.analysis import tables
from jaxms.analysis.draws import analysis_keys, batch_size, over_draws, take
from jaxms.analysis.likelihood.density import require_summable_gaps, user_log_likelihood, without_priors
from jaxms.analysis.regimes.probabilities import KINDS, filter_note, mark, probabilities_given, regime_table, scores
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, one_of, whole_number
from jaxms.inputs.arguments import with_shared_arguments
from jaxms.inputs.observations import observe
from jaxms.numerics.ascent import ascend
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import Problem, bind, check_estimable
from jaxms.posterior.model import Model
from jaxms.posterior.target import Target
from jaxms.posterior.values import internal_values

_EVALUATIONS, _SAME_HEIGHT, _DIFFERENCE = 800, 1e-3, 1e-4
_COLLAPSED = 1e-3  # a regime whose error sd is this share of the typical one is fitting single points


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    model: Model
    params: dict[str, np.ndarray]  # named like a posterior
    standard_errors: dict[str, np.ndarray]  # from the observed information, by the delta method
    log_likelihood: float
    observations: int
    free_parameters: int
    maxima: pd.DataFrame  # each distinct local maximum, best first, and how many starts reached it
    approximate: bool
    notes: tuple[str, ...]
    _problem: Problem

    @property
    def aic(self) -> float:
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return self.free_parameters * math.log(self.observations) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        columns = {"estimate": self.params, "standard_error": self.standard_errors}
        table = pd.DataFrame({name: dict(tables.scalars(self._problem, values)) for name, values in columns.items()})
        return table.astype(float).rename_axis("parameter")

    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """As for a fit, but at the estimates, with no allowance for their error."""
        target = self._problem.target
        params = {name: value[None] for name, value in target.to_internal(self.params).items()}
        values = over_draws(probabilities_given, target, params, size=1)[one_of("kind", kind, KINDS)][0]
        return mark(regime_table(values, self._problem.index), filter_note(target))

    def scores(self, chronology: Any, regime: int = 0, kind: str = "smoothed") -> pd.Series:
        """As for a fit."""
        return scores(self.regime_probabilities(kind), chronology, regime)

    def __repr__(self) -> str:
        head = (
            f"Maximum likelihood of {type(self.model).__name__}: log-likelihood {self.log_likelihood:.3f}, AIC "
            f"{self.aic:.1f}, BIC {self.bic:.1f}"
        )
        return "\n".join([head, self.summary().to_string(float_format="{:.4g}".format), *self.notes])


def _start(target: Target, key: Key, given: Params) -> Float[Array, "D"]:
    return flatten(target.free_variables(), target.draw_start(key) | given)


def _objective(target: Target, free: Float[Array, "D"]) -> tuple[Float[Array, ""], Float[Array, "D"]]:
    def height(free: Array) -> Array:
        params = unflatten(target.free_variables(), free)[0]
        return jnp.where(target.admissible(params), user_log_likelihood(target, params), -jnp.inf)

    return jax.value_and_grad(height)(free)


def _settle(target: Target, free: Float[Array, "D"]) -> tuple[Float[Array, "D"], Params]:
    """The point with its regimes in order, and its parameters."""
    params = unflatten(target.free_variables(), free)[0]
    if not target.ordering.relabels:
        return free, params
    return flatten(target.free_variables(), target.sorted(params)), target.sorted(params)


def _collapsed(target: Target, params: Params) -> np.ndarray:
    """For each point, whether some regime's error has shrunk onto a few observations."""
    values = params["covariance"] if "covariance" in params else params["variance"][..., None, None]
    smallest = np.linalg.eigvalsh(np.nan_to_num(values))[..., 0].reshape(len(values), -1)
    return smallest.min(axis=1) < _COLLAPSED**2 * np.maximum(np.median(smallest.max(axis=1)), 1e-12)


def _errors(problem: Problem, point: Float[np.ndarray, "D"], size: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """Central differences of the exact gradient give the Hessian with nothing more to compile."""
    target, count = problem.target, len(point)
    around = point + _DIFFERENCE * np.concatenate([np.eye(count), -np.eye(count)])

    def slope(values: np.ndarray) -> np.ndarray:
        return (values[:count] - values[count:]) / (2 * _DIFFERENCE)

    information = -slope(over_draws(_objective, target, around, size=size)[1])
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information + information.T) / 2)
    flat, errors = curvatures < 1e-4, {}
    for name, values in target.to_user(over_draws(_unsorted, target, around, size=size)).items():
        loadings = np.tensordot(directions.T, slope(values), 1) ** 2
        unbounded = loadings[flat].sum(axis=0) > 0.01 * loadings.sum(axis=0)
        errors[name] = np.where(unbounded, np.nan, np.sqrt(np.tensordot(1 / curvatures[~flat], loadings[~flat], 1)))
    edge = [label for label, value in tables.scalars(problem, errors) if np.isnan(value)]
    return errors, [f"No standard error for {', '.join(edge)}: on a boundary, or not identified."] if edge else []


def _unsorted(target: Target, free: Float[Array, "D"]) -> Params:
    return unflatten(target.free_variables(), free)[0]


@with_shared_arguments
def maximize(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    starts: int = 64,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Maximum:
    """The highest local maximum of the likelihood found from `starts` dispersed points, and from `start` if given.

    Priors, gaps and `visit_all` play no part, and regimes are sorted by the first term of the order. The likelihood of
    a switching variance is unbounded, so starts that collapse onto a zero variance are set aside and counted.
    """
    data, starts = observe(y, exog, transition_exog, seasons, known_regimes), whole_number("starts", starts)
    check_estimable(model, data)
    problem = bind(without_priors(model).replace(order_by=next(iter(model.order_terms or ()), model.order_by)), data)
    if not problem.target.ordering.relabels and len(problem.target.ordering.terms):
        problem = bind(without_priors(model), data)
    require_summable_gaps(problem, "maximize")
    target, size = problem.target, batch_size(problem.target, most=32)
    points = over_draws(_start, target, analysis_keys(seed, starts), {}, size=size)
    if start is not None:
        given = {name: np.asarray(value)[None] for name, value in internal_values(problem, start, "start").items()}
        points = np.concatenate([over_draws(_start, target, analysis_keys(seed, 1), given, size=1), points])
    summits = ascend(lambda points: over_draws(_objective, target, points, size=size), points, _EVALUATIONS)
    points, params = over_draws(_settle, target, summits.points, size=size)
    collapsed = _collapsed(target, params)
    usable = summits.converged & ~collapsed
    if not usable.any():
        cause = (
            "collapsed onto a zero variance"
            if collapsed.any()
            else "ran to the edge of the stationary region or did not settle"
        )
        raise InputError(
            f"The likelihood has no regular maximum here: all {len(points)} starts {cause}. Repeated values, "
            "outliers or too "
            "many regimes do that. jaxms.sample has no such trouble."
        )
    ranked = np.flatnonzero(usable)[np.argsort(-summits.values[usable], kind="stable")]
    firsts = np.flatnonzero(np.diff(summits.values[ranked], prepend=np.inf) < -_SAME_HEIGHT)
    found = target.to_user(take(params, ranked[firsts]))
    columns = {"log_likelihood": summits.values[ranked[firsts]], "starts": np.diff(firsts, append=len(ranked))}
    # A probability that rounds to zero has no coordinate, so such a point is differentiated where it was found.
    best = np.where(np.isfinite(points[ranked[0]]).all(), points[ranked[0]], summits.points[ranked[0]])
    errors, notes = _errors(problem, best, size)
    if count := int(collapsed.sum()):
        notes.append(f"{count} of {len(points)} starts collapsed onto a zero variance and were set aside.")
    if (
        unsettled := ~summits.converged & ~collapsed & (summits.values > summits.values[ranked[0]] + _SAME_HEIGHT)
    ).any():
        notes.append(
            f"{unsettled.sum()} start(s) climbed higher, to {summits.values[unsettled].max():.3f}, without reaching a "
            "regular maximum."
        )
    if columns["starts"][0] == 1 and starts > 1:
        notes.append("Only one start reached this maximum, so a higher one may exist: raise starts=.")
    layout, note = problem.model.layout, filter_note(target)
    return Maximum(
        model=model,
        params={name: values[0] for name, values in found.items()},
        standard_errors=errors,
        log_likelihood=float(columns["log_likelihood"][0]),
        observations=int(target.equation.scored.sum()) + layout.opening * layout.given,
        free_parameters=points.shape[1],
        maxima=pd.DataFrame(columns | dict(tables.scalars(problem, found))).rename_axis("maximum"),
        approximate=note is not None,
        notes=(*data.notes, *notes, *([f"{note} The likelihood is approximate."] if note else [])),
        _problem=problem,
    )
