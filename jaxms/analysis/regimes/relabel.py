"""Reordering the regimes of a finished run, or of estimates."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.parameters.ordering import Term
from jaxms.parameters.variables import REGIME_DIMS, Variable
from jaxms.posterior.binding import bind
from jaxms.posterior.options import KnownRegimes
from jaxms.posterior.options.known import UNKNOWN
from jaxms.posterior.target import Target


def permuted(variables: Mapping[str, Variable], user: Params, order: Int[np.ndarray, "*leading K"]) -> Params:
    """Values named like a posterior, with old regime order[k] as the new regime k."""
    leading, user = order.ndim - 1, dict(user)
    for name in variables.keys() & user.keys():
        dims = variables[name].dims
        for axis, dim in enumerate(dims, leading):
            if dim in REGIME_DIMS:
                index = np.expand_dims(order, tuple(range(order.ndim, leading + len(dims))))
                user[name] = np.take_along_axis(user[name], np.moveaxis(index, leading, axis), axis)
    return user


def term_values(target: Target, term: Term, user: Params) -> Float[np.ndarray, "... K"]:
    """What is to rise with the regime, with an axis of seasons before the last if the variable has one."""
    return term.values(target.equation.units.linear(target.to_internal(user), centered=term.centered))


def _keeps_likelihood(target: Target, order: Int[np.ndarray, "K"]) -> bool:
    """Whether relabelling leaves the fixed moves, the initial law and the known regimes as they are."""
    structure, initial, known = target.law.structure(), target.law.log_initial, target.option(KnownRegimes)
    if initial is not None and not np.array_equal(initial[order], initial):
        return False
    if known is not None:
        pinned = known.regimes[known.regimes != UNKNOWN]
        if not np.array_equal(order[pinned], pinned):
            return False
    return np.array_equal(structure[..., order, :][..., order], structure)


def sorting_order(target: Target, values: Float[np.ndarray, "K"]) -> Int[np.ndarray, "K"]:
    """The order that sorts `values`, or if that would change the likelihood, sorts the regimes that can swap."""
    order = np.argsort(values, kind="stable")
    if _keeps_likelihood(target, order):
        return order
    order = np.arange(len(values))
    for first, second in zip(*np.triu_indices(len(values), 1), strict=True):
        swap = np.arange(len(values))
        swap[[first, second]] = second, first
        if values[order[first]] > values[order[second]] and _keeps_likelihood(target, swap):
            order = order[swap]
    return order


def relabelled(run: Run, order_by: str) -> Run:
    """If the prior treats the regimes alike, sorting each draw gives exactly the posterior under the new order."""
    old = run.problem
    problem = bind(old.model.replace(order_by=order_by, regime_names=None), old.data)
    target = problem.target
    was_free = old.target.ordering.relabels or not old.target.ordering.terms
    if not (target.ordering.relabels and was_free and old.target.law.symmetric_prior()):
        raise InputError(
            f"These draws cannot be relabelled by {order_by!r}: the priors, gaps, transitions or known regimes treat "
            "the regimes differently, so the order is part of the model. Sample "
            f"model.replace(order_by={order_by!r}) instead."
        )
    values = term_values(target, target.ordering.terms[0], run.draws)
    order = np.argsort(values.reshape(run.settings.chains, run.settings.draws, -1), axis=-1, kind="stable")
    labels = np.argsort(order[:, run.path_draws], axis=-1).astype(np.int8)
    paths = np.take_along_axis(labels, np.asarray(run.paths), axis=-1)
    return run.replace(problem=problem, draws=permuted(target.variables, run.draws, order), paths=paths)
