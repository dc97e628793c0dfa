"""The likelihood and the posterior density, with the regimes summed out."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.analysis.regimes.probabilities import filter_note
from jaxms.backend.compiling import compiled
from jaxms.backend.platforms import full_precision
from jaxms.backend.trees import Array, Params, to_numpy
from jaxms.docstrings import with_shared_arguments
from jaxms.errors import ApproximationWarning, InputError
from jaxms.inputs.observations import observe
from jaxms.numerics import random
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Fixed
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import Problem, bind, problem_from, require_model
from jaxms.posterior.model import Model
from jaxms.posterior.options import Gaps
from jaxms.posterior.target import Target
from jaxms.posterior.values import internal_values, require_stationary


def without_priors(model: Model) -> Model:
    """The model as far as its likelihood goes, which fixed values are part of."""
    fixed = {parse_term(term)[0] for term, prior in require_model(model).priors.items() if isinstance(prior, Fixed)}
    priors = {term: prior for term, prior in model.priors.items() if parse_term(term)[0] in fixed}
    return model.replace(priors=priors if model.has_default_priors else model.priors, order_by=(), visit_all=False)


def without_hyperparameters(model: Model, params: Any) -> Any:
    """Values named like the posterior of `model`, less those of variables that only its priors have."""
    unused = set(model.names) - set(without_priors(model).names)
    return {name: own for name, own in params.items() if name not in unused} if isinstance(params, Mapping) else params


def require_summable_gaps(problem: Problem, verb: str) -> None:
    if not problem.target.without(Gaps).summable:
        raise InputError(
            f"{verb} needs a likelihood with the latent variables {list(problem.target.latent)} summed out, and no "
            "finite filter does that: use jaxms.sample."
        )
    if not problem.target.summable:
        raise InputError(
            f"{verb} cannot be combined with missing values that are lags or part of a row, as at "
            f"{problem.coords['gap'][0]}: no finite filter sums them out. jaxms.sample and fit.evidence() treat "
            "them exactly."
        )


def user_log_likelihood(target: Target, params: Params) -> Float[Array, ""]:
    return target.likelihood.log_marginal(params) + target.likelihood.log_jacobian()


def _likelihood_if_admissible(target: Target, params: Params) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    return user_log_likelihood(target, params), jnp.asarray(target.equation.admissible(params))


def _warn_if_approximate(target: Target) -> None:
    if note := filter_note(target):
        warnings.warn(
            f"{note} The likelihood is approximate; max_histories sets the size.", ApproximationWarning, stacklevel=3
        )


@with_shared_arguments
def log_likelihood(
    model: Model,
    params: Mapping[str, Any],
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
) -> float:
    """log p(y | params), with `params` named like the posterior and the regimes summed out.

    Priors, the order of regimes and `visit_all` play no part. Known regimes count as data. A variable that is
    wholly `Fixed` may be left out.

    Returns:
        That number.

    Raises:
        InputError: If a parameter is missing or not valid, or no filter can sum the missing values out.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="intercept")
        >>> params = {"intercept": [-0.5, 1.1], "variance": 0.7, "transition": [[0.7, 0.3], [0.1, 0.9]]}
        >>> round(jaxms.log_likelihood(model, params, jaxms.datasets.gnp_growth()))
        -191
    """
    problem = bind(without_priors(model), observe(y, exog, transition_exog, seasons, known_regimes, sequences))
    require_summable_gaps(problem, "log_likelihood")
    values = internal_values(problem, without_hyperparameters(model, params))
    values = {name: own for name, own in values.items() if name in problem.target.parameters}
    with jax.enable_x64(True):
        result, admissible = to_numpy(compiled(_likelihood_if_admissible)(problem.padded, values))
    if not admissible and (np.isnan(result) or problem.model.layout.opening):
        require_stationary(problem, values)
    _warn_if_approximate(problem.target)
    return float(result)


@dataclasses.dataclass(frozen=True, eq=False)
class LogDensity:
    """Call it on a vector of `size` free coordinates. All its methods are JAX functions, in JAX's default precision.

    Example:
        >>> density = jaxms.log_density(jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth())
        >>> position = density.start(jax.random.key(0))
        >>> density(position).shape
        ()
    """

    _problem: Problem

    @property
    def _target(self) -> Target:
        return jax.tree.map(jnp.asarray, self._problem.target)

    @property
    def size(self) -> int:
        """The number of free coordinates.

        Example:
            >>> density.size
            5
        """
        return sum(variable.support.size for variable in self._problem.target.likelihood.variables.values())

    def _internal(self, position: Float[Array, "size"]) -> tuple[Params, Float[Array, ""]]:
        target = self._target
        params, log_jacobian = unflatten(target.likelihood.variables, position)
        return (target.prior.sorted(params) if target.ordering.relabels else params), log_jacobian

    @full_precision()
    def __call__(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        target, (params, log_jacobian) = self._target, self._internal(position)
        log_prior = target.prior.log_density(params)
        return jnp.where(log_prior > -jnp.inf, log_prior + log_jacobian + user_log_likelihood(target, params), -jnp.inf)

    @full_precision()
    def constrain(self, position: Float[Array, "size"]) -> Params:
        """The parameters at a position, named like the posterior.

        Returns:
            A dict of arrays.

        Example:
            >>> params = density.constrain(position)
        """
        return self._target.to_user(self._internal(position)[0])

    @full_precision()
    def unconstrain(self, params: Mapping[str, Any]) -> Float[Array, "size"]:
        """The position of parameters that are named like the posterior.

        Returns:
            A vector of free coordinates.

        Example:
            >>> density.unconstrain(density.constrain(position)).shape
            (5,)
        """
        target = self._problem.target
        start = target.prior.draw_start(jnp.zeros(2, jnp.uint32))  # for any latent variables that are not given
        return flatten(
            target.likelihood.variables,
            jax.tree.map(jnp.asarray, start | internal_values(self._problem, params)),
        )

    @full_precision()
    def start(self, key: Array) -> Float[Array, "size"]:
        """A dispersed position with positive density.

        Returns:
            A vector of free coordinates.

        Example:
            >>> position = density.start(jax.random.key(1))
        """
        target = self._target
        return flatten(target.likelihood.variables, target.prior.draw_start(random.as_key(key)))


@with_shared_arguments
def log_density(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
) -> LogDensity:
    """The unnormalised log-posterior on unconstrained coordinates, with the regimes summed out, for NUTS and the like.

    When the priors treat the regimes alike, a position stands for its parameters with the regimes sorted, so the
    order puts up no wall. Other constraints, such as gaps or a VAR's stable region, give −inf outside.

    Returns:
        A `LogDensity`.

    Raises:
        InputError: If the model has `visit_all`, which restricts paths and not parameters.

    Example:
        >>> density = jaxms.log_density(jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth())
        >>> jax.grad(density)(density.start(jax.random.key(0))).shape
        (5,)
    """
    problem = problem_from(model, y, exog, transition_exog, seasons, known_regimes, sequences)
    if problem.target.prior.restricts_paths:
        raise InputError(
            "log_density cannot be combined with visit_all=True, which restricts paths rather than parameters: "
            "turn it off."
        )
    _warn_if_approximate(problem.target)
    return LogDensity(problem)
