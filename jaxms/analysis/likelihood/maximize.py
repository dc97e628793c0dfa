"""Maximum likelihood from many starts."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxms.analysis import outputs
from jaxms.analysis.draws import analysis_keys, batch_size, count_of, dated_batches, joined, over_draws, take
from jaxms.analysis.likelihood.density import require_summable_gaps, user_log_likelihood, without_priors
from jaxms.analysis.regimes.probabilities import KINDS, filter_note, mark, probabilities_given, sample_table, scores
from jaxms.analysis.regimes.relabel import joint_order, permuted, sorting_order, term_values
from jaxms.backend.trees import Array, Key, Params
from jaxms.docstrings import with_shared_arguments
from jaxms.errors import InputError, counted, one_of, whole_number
from jaxms.inputs.observations import Observations, observe
from jaxms.numerics.ascent import Summits, ascend
from jaxms.parameters.ordering import Term, parse_term
from jaxms.parameters.priors import Ratios, Shifts
from jaxms.parameters.processes import Process
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.arguments import order_terms
from jaxms.posterior.binding import Problem, bind, check_estimable, require_model
from jaxms.posterior.fixing import require_room
from jaxms.posterior.model import Model
from jaxms.posterior.target import Target
from jaxms.posterior.values import internal_values

_EVALUATIONS, _SAME_HEIGHT, _DIFFERENCE = 800, 1e-3, 1e-4
_COLLAPSED = 1e-3  # a regime whose error sd is this share of the typical one is fitting single points
_FLAT = 1e-4  # a direction of less curvature has no standard error
_FLAT_SHARE = 0.01  # nor has a parameter with more than this share of its gradient along such directions


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Maximum:
    """The result of `maximize`.

    Attributes:
        model: The one that was fitted.
        params: The estimates, named like a posterior.
        standard_errors: Those from the observed information, by the delta method.
        log_likelihood: Its value at the estimates.
        observations, free_parameters: Their numbers.
        maxima: Each distinct local maximum, best first, and how many starts reached it.
        approximate: Whether the likelihood comes from an approximate filter.
        notes: What was set aside, and which parameters lie on a boundary.

    Example:
        >>> best = jaxms.maximize(jaxms.HamiltonAR(lags=4, initial="conditional"), jaxms.datasets.gnp_growth())
    """

    model: Model
    params: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    log_likelihood: float
    observations: int
    free_parameters: int
    maxima: pd.DataFrame
    approximate: bool
    notes: tuple[str, ...]
    _problem: Problem

    @property
    def aic(self) -> float:
        """Akaike's criterion. Less is better.

        Example:
            >>> round(best.aic, 1)
            380.5
        """
        return 2 * self.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion. Less is better.

        Example:
            >>> round(best.bic, 1)
            406.4
        """
        return self.free_parameters * math.log(self.observations) - 2 * self.log_likelihood

    def summary(self) -> pd.DataFrame:
        """The estimates and their standard errors.

        Returns:
            A row for each parameter.

        Example:
            >>> table = best.summary()
        """
        columns = {"estimate": self.params, "standard_error": self.standard_errors}
        table = pd.DataFrame({name: dict(outputs.scalars(self._problem, values)) for name, values in columns.items()})
        return table.astype(float).rename_axis("parameter")

    def regime_probabilities(self, kind: str = "smoothed", *, process: str | None = None) -> pd.DataFrame:
        """As for a fit, but at the estimates, with no allowance for their error.

        Returns:
            A row for each date and a column for each regime.

        Raises:
            InputError: If `kind` or `process` is unknown.

        Example:
            >>> print(best.regime_probabilities().loc["1975Q1", 0].round(1))
            1.0
        """
        target = self._problem.target
        params = {name: value[None] for name, value in target.to_internal(self.params).items()}
        kinds = joined(dated_batches(probabilities_given, self._problem, params, filtering=True, most=1))
        values = kinds[one_of("kind", kind, KINDS)][0]
        own = self.model.process(process)
        return mark(sample_table(self._problem, own.summed(values, -1), own), filter_note(target))

    def scores(
        self, chronology: Any, regime: int | str = 0, kind: str = "smoothed", *, process: str | None = None
    ) -> pd.Series:
        """The quadratic and log probability scores of `regime` against a chronology of ones and zeros.

        Returns:
            The two scores. Less is better.

        Raises:
            InputError: If the chronology lacks a date.

        Example:
            >>> scores = best.scores(jaxms.datasets.gnp_growth() < 0)
        """
        return scores(self.regime_probabilities(kind, process=process), chronology, regime)

    def __repr__(self) -> str:
        head = (
            f"Maximum likelihood of {type(self.model).__name__}: log-likelihood {self.log_likelihood:.3f}, AIC "
            f"{self.aic:.1f}, BIC {self.bic:.1f}"
        )
        return "\n".join([head, self.summary().to_string(float_format="{:.4g}".format), *self.notes])


def _start(target: Target, key: Key, given: Params) -> Float[Array, "D"]:
    return flatten(target.parameters, target.prior.draw_start(key) | given)


def _objective(target: Target, free: Float[Array, "D"]) -> tuple[Float[Array, ""], Float[Array, "D"]]:
    def height(free: Array) -> Array:
        params = unflatten(target.parameters, free)[0]
        return jnp.where(target.prior.admissible(params), user_log_likelihood(target, params), -jnp.inf)

    return jax.value_and_grad(height)(free)


def _constrained(target: Target, free: Float[Array, "D"]) -> Params:
    return unflatten(target.parameters, free)[0]


def _collapsed(problem: Problem, params: Params) -> Bool[np.ndarray, "starts"]:
    """For each point, whether some regime's error has shrunk onto a few observations."""
    model, equation = problem.model, problem.target.equation
    if model.scale_variable in equation.variables.keys() - model.names:  # one that is derived from the parameters
        params = equation.derive(params)
    if model.scale_variable not in params:
        return np.zeros(count_of(params), bool)
    values = params[model.scale_variable] if model.multivariate else params[model.scale_variable][..., None, None]
    smallest = np.linalg.eigvalsh(np.nan_to_num(values))[..., 0].reshape(len(values), -1)
    return smallest.min(axis=1) < _COLLAPSED**2 * np.maximum(np.median(smallest.max(axis=1)), 1e-12)


def _errors(target: Target, point: Float[np.ndarray, "D"], size: int) -> dict[str, np.ndarray]:
    """Central differences of the exact gradient give the Hessian with nothing more to compile."""
    count = len(point)
    around = point + _DIFFERENCE * np.concatenate([np.eye(count), -np.eye(count)])

    def slope(values: np.ndarray) -> np.ndarray:
        return (values[:count] - values[count:]) / (2 * _DIFFERENCE)

    information = -slope(over_draws(_objective, target, around, size=size)[1])
    curvatures, directions = np.linalg.eigh(np.nan_to_num(information + information.T) / 2)
    flat, errors = curvatures < _FLAT, {}
    for name, values in target.to_user(over_draws(_constrained, target, around, size=size)).items():
        loadings = np.tensordot(directions.T, slope(values), 1) ** 2
        unbounded = loadings[flat].sum(axis=0) > _FLAT_SHARE * loadings.sum(axis=0)
        errors[name] = np.where(unbounded, np.nan, np.sqrt(np.tensordot(1 / curvatures[~flat], loadings[~flat], 1)))
    return errors


def _first_order_terms(model: Model) -> Any:
    """One for each process, as `order_by` takes them. A prior on shifts or ratios implies an order too."""
    implied = [
        name for name, prior in model.priors.items() if isinstance(prior, Shifts | Ratios) and model.process_of(name)
    ]
    firsts: dict[Any, str] = {}
    for text in (*(order_terms(model.order_by) or ()), *implied):
        firsts.setdefault(model.process_of(parse_term(text.removeprefix("-"))[0]), text)
    return tuple(firsts.values()) or model.order_by


def _bind(model: Model, data: Observations) -> tuple[Problem, tuple[Term, ...]]:
    """The problem to search, and the terms to sort the regimes by afterwards."""
    problem = bind(without_priors(model).replace(order_by=_first_order_terms(model)), data)
    ordering = problem.target.ordering
    if ordering.terms and not ordering.relabels:  # such an order would keep the starts from part of the space
        problem = bind(without_priors(model), data)
    return problem, ordering.terms


def _orders(target: Target, terms: tuple[Term, ...], found: Params) -> tuple[Int[np.ndarray, "maxima K"], list[str]]:
    """How to sort the regimes of each maximum, by each term's mean over any seasons, and notes if that falls short."""
    count, notes = count_of(found), []
    orders = {Process.only(target.regimes): np.tile(np.arange(target.regimes), (count, 1))}
    for term in terms:
        values = term_values(target, term, found).reshape(count, -1, term.process.size)
        own = orders[term.process] = np.array(
            [sorting_order(target, term.process, each.mean(axis=0)) for each in values]
        )
        if (np.diff(values[0][:, own[0]]) >= 0).all():
            continue
        if (np.diff(values[0].mean(axis=0)[own[0]]) >= 0).all():
            cause = "in every season, so they are sorted by its mean over the seasons"
        else:
            cause = "and the transitions, known regimes or fixed values set their labels"
        notes.append(f"At this maximum the regimes are not in the order of {term.name!r} {cause}.")
    return joint_order(orders), notes


def _ranked(summits: Summits, collapsed: Bool[np.ndarray, "starts"]) -> tuple[Int[np.ndarray, "n"], list[str]]:
    """The starts that reached a regular maximum, highest first, and notes on the others."""
    usable, notes = np.flatnonzero(summits.converged & ~collapsed), []
    if not len(usable):
        cause = "ran to the edge of the stationary region or did not settle"
        if collapsed.any():
            cause = "collapsed onto a zero variance"
        raise InputError(
            f"The likelihood has no regular maximum here: all {len(collapsed)} starts {cause}. Repeated values, "
            "outliers or too many regimes do that. jaxms.sample has no such trouble."
        )
    ranked = usable[np.argsort(-summits.values[usable], kind="stable")]
    if collapsed.any():
        notes.append(f"{collapsed.sum()} of {len(collapsed)} starts collapsed onto a zero variance and were set aside.")
    higher = summits.values > summits.values[ranked[0]] + _SAME_HEIGHT
    unsettled = higher & ~summits.converged & ~collapsed
    if unsettled.any():
        notes.append(
            f"{counted(unsettled.sum(), 'start')} climbed higher, to {summits.values[unsettled].max():.3f}, without "
            "reaching a regular maximum."
        )
    return ranked, notes


@with_shared_arguments
def maximize(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    starts: int = 64,
    start: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Maximum:
    """The highest local maximum of the likelihood found from `starts` dispersed points, and from `start` if given.

    Priors other than `Fixed`, gaps and `visit_all` play no part, and regimes are sorted by the first term of the order.
    The likelihood of a switching variance is unbounded, so starts that collapse onto a zero variance are set aside.

    Returns:
        A `Maximum`.

    Raises:
        InputError: If no start reaches a regular maximum, or no filter can sum the missing values out.

    Example:
        >>> best = jaxms.maximize(jaxms.HamiltonAR(lags=4, initial="conditional"), jaxms.datasets.gnp_growth())
        >>> round(best.log_likelihood, 2)
        -181.26
    """
    data, starts = observe(y, exog, transition_exog, seasons, known_regimes, sequences), whole_number("starts", starts)
    check_estimable(model := require_model(model).fitted_to(data), data)
    problem, terms = _bind(model, data)
    require_summable_gaps(problem, "maximize")
    require_room(problem.target)
    target, size = problem.padded, batch_size(problem.padded, most=32)
    points = over_draws(_start, target, analysis_keys(seed, starts), {}, size=size)
    if start is not None:
        values = internal_values(problem, start, "start")
        given = {name: np.asarray(values[name])[None] for name in target.parameters}
        points = np.concatenate([over_draws(_start, target, analysis_keys(seed, 1), given, size=1), points])
    summits = ascend(lambda points: over_draws(_objective, target, points, size=size), points, _EVALUATIONS)
    params = over_draws(_constrained, target, summits.points, size=size)
    ranked, notes = _ranked(summits, _collapsed(problem, params))
    firsts = np.flatnonzero(np.diff(summits.values[ranked], prepend=np.inf) < -_SAME_HEIGHT)
    columns = {"log_likelihood": summits.values[ranked[firsts]], "starts": np.diff(firsts, append=len(ranked))}

    # Estimates and standard errors are worked out where the search ended, and then sorted together.
    found = target.to_user(take(params, ranked[firsts]))
    orders, order_notes = _orders(problem.target, terms, found)
    found = permuted(target.variables, found, orders)
    errors = permuted(target.variables, _errors(target, summits.points[ranked[0]], size), orders[0])

    if edge := [label for label, value in outputs.scalars(problem, errors) if np.isnan(value)]:
        notes.insert(0, f"No standard error for {', '.join(edge)}: on a boundary, or not identified.")
    if columns["starts"][0] == 1 and starts > 1:
        notes.append("Only one start reached this maximum, so a higher one may exist: raise starts=.")
    if model.visit_all:
        notes.append("visit_all plays no part in the likelihood.")
    if approximation := filter_note(target):
        notes.append(f"{approximation} The likelihood is approximate.")
    return Maximum(
        model=model,
        params={name: values[0] for name, values in found.items()},
        standard_errors=errors,
        log_likelihood=float(columns["log_likelihood"][0]),
        observations=int(target.equation.scored.sum()) + problem.model.layout.opening_rows,
        free_parameters=points.shape[1],
        maxima=pd.DataFrame(columns | dict(outputs.scalars(problem, found))).rename_axis("maximum"),
        approximate=approximation is not None,
        notes=(*data.notes, *order_notes, *notes, *problem.model.cautions(data)),
        _problem=problem,
    )
