"""Reordering the regimes of a finished run."""

import numpy as np

from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.parameters.variables import REGIME_DIMS
from jaxms.posterior.binding import bind


def relabelled(run: Run, order_by: str) -> Run:
    """If the prior treats the regimes alike, sorting each draw gives exactly the posterior under the new order."""
    old = run.problem
    problem = bind(old.model.replace(order_by=order_by), old.data)
    target, symmetric = problem.target, old.target.law.symmetric_prior()
    if not (target.ordering.relabels and symmetric and (old.target.ordering.relabels or not old.target.ordering.terms)):
        raise InputError(
            f"These draws cannot be relabelled by {order_by!r}: the priors, gaps, transitions or known "
            "regimes treat the "
            "regimes differently, so the order is part of the model. Sample "
            f"model.replace(order_by={order_by!r}) instead."
        )
    term = target.ordering.terms[0]
    params = target.equation.units.linear(target.to_internal(run.draws), centered=term.centered)
    order = np.argsort(term.values(params).reshape(run.settings.chains, run.settings.draws, -1), axis=-1, kind="stable")
    draws = dict(run.draws)
    for name, variable in target.variables.items():
        for axis, dim in enumerate(variable.dims, 2):
            if dim in REGIME_DIMS:
                index = np.moveaxis(order.reshape(order.shape + (1,) * (len(variable.dims) - 1)), 2, axis)
                draws[name] = np.take_along_axis(draws[name], index, axis)
    labels = np.argsort(order[:, run.path_draws], axis=-1).astype(np.int8)
    return run.replace(problem=problem, draws=draws, paths=np.take_along_axis(labels, np.asarray(run.paths), axis=-1))
