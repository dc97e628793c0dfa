"""Reordering the regimes of a finished run, or of estimates."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs.regimes import UNKNOWN
from jaxms.parameters.ordering import Term
from jaxms.parameters.processes import Process
from jaxms.parameters.restrictions import keeps_fixed
from jaxms.parameters.variables import REGIME_DIMS, Variable
from jaxms.posterior.arguments import order_terms
from jaxms.posterior.binding import Problem, bind
from jaxms.posterior.model import Model
from jaxms.posterior.options import KnownRegimes
from jaxms.posterior.target import Target


def permuted(variables: Mapping[str, Variable], user: Params, order: Int[np.ndarray, "*leading K"]) -> Params:
    """Values named like a posterior, with old joint regime order[k] as the new one k."""
    leading, user = order.ndim - 1, dict(user)
    for name in variables.keys() & user.keys():
        variable = variables[name]
        own = order if variable.process is None else variable.process.own_order(order)
        for axis, kind in enumerate(filter(None, variable.axes), leading):
            if kind in REGIME_DIMS:
                index = np.expand_dims(own, tuple(range(own.ndim, leading + len(variable.dims))))
                user[name] = np.take_along_axis(user[name], np.moveaxis(index, leading, axis), axis)
    return user


def joint_order(orders: Mapping[Process, Int[np.ndarray, "... size"]]) -> Int[np.ndarray, "... K"]:
    return np.arange(next(iter(orders)).joint) + sum(process.joint_change(own) for process, own in orders.items())


def term_values(target: Target, term: Term, user: Params) -> Float[np.ndarray, "... K"]:
    """What is to rise with the regime, with an axis of seasons before the last if the variable has one."""
    return term.values(target.equation.units.linear(target.to_internal(user), centered=term.centered))


def _keeps_likelihood(target: Target, process: Process, order: Int[np.ndarray, "K"]) -> bool:
    """Whether relabelling leaves the fixed moves, values and initial law, and the known regimes, as they are."""
    if not keeps_fixed(target.variables, process, order):
        return False
    transitions = target.transitions.part(process)
    structure, initial, known = transitions.structure(), transitions.log_initial, target.option(KnownRegimes)
    if initial is not None and not np.array_equal(initial[order], initial):
        return False
    if known is not None:
        labels = known.regimes[:, known.processes.index(process)]
        pinned = labels[labels != UNKNOWN]
        if not np.array_equal(order[pinned], pinned):
            return False
    return np.array_equal(structure[..., order, :][..., order], structure)


def sorting_order(target: Target, process: Process, values: Float[np.ndarray, "K"]) -> Int[np.ndarray, "K"]:
    """The order that sorts `values`, or if that would change the likelihood, sorts the regimes that can swap."""
    order = np.argsort(values, kind="stable")
    if _keeps_likelihood(target, process, order):
        return order
    order = np.arange(len(values))
    for first, second in zip(*np.triu_indices(len(values), 1), strict=True):
        swap = np.arange(len(values))
        swap[[first, second]] = second, first
        if values[order[first]] > values[order[second]] and _keeps_likelihood(target, process, swap):
            order = order[swap]
    return order


def _reordered(problem: Problem, order_by: str) -> Model:
    """Other processes keep their order and their names."""
    model = problem.model
    if model.processes[0].is_only:
        return model.replace(order_by=order_by, regime_names=None)

    def owner(text: str) -> str:
        return Term.find(text, problem.target.variables, problem.coords).process.name

    others = {text: gap for text, gap in (order_terms(model.order_by) or {}).items() if owner(text) != owner(order_by)}
    names = {name: own for name, own in dict(model.regime_names or {}).items() if name != owner(order_by)}  # type: ignore[arg-type]
    return model.replace(order_by=others | {order_by: 0.0}, regime_names=names or None)


def relabelled(run: Run, order_by: str) -> Run:
    """If the prior treats the regimes alike, sorting each draw gives exactly the posterior under the new order."""
    old = run.problem
    problem = bind(_reordered(old, order_by), old.data)
    target = problem.target
    was_free = old.target.ordering.relabels or not old.target.ordering.terms
    if not (target.ordering.relabels and was_free and old.target.transitions.symmetric_prior()):
        raise InputError(
            f"These draws cannot be relabelled by {order_by!r}: the priors, gaps, transitions or known regimes treat "
            "the regimes differently, so the order is part of the model. Sample "
            f"model.replace(order_by={order_by!r}) instead."
        )
    leading, orders = (run.settings.chains, run.settings.draws), {}
    for term in target.ordering.terms:
        orders[term.process] = np.argsort(term_values(target, term, run.draws).reshape(*leading, -1), kind="stable")
    order = joint_order(orders)
    labels = np.argsort(order[:, run.path_draws], axis=-1).astype(np.int8)
    paths = np.take_along_axis(labels, np.asarray(run.paths), axis=-1)
    return run.replace(problem=problem, draws=permuted(target.variables, run.draws, order), paths=paths, stored=None)
