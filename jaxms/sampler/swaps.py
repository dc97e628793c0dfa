"""Swaps the labels of two regimes, where no order is imposed.

The parameters and the path are relabelled together, so the likelihood stays as it is. Only the priors, a given law of
the first regime and any known regimes tell the labellings apart, and their ratio decides. No Gibbs block could cross
between those K! modes, and no small mixture could cover them.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.statistics import relabel_path
from jaxms.numerics import random
from jaxms.parameters.ordering import inverse
from jaxms.parameters.state import State
from jaxms.parameters.variables import permute
from jaxms.posterior.target import Target


def _transpositions(target: Target) -> Int[np.ndarray, "pairs K"]:
    """Of the joint regimes, for each pair of regimes of each process that may swap."""
    orders = []
    for process in target.ordering.swaps:
        for pair in itertools.combinations(range(process.size), 2):
            order = np.arange(process.size)
            order[list(pair)] = pair[::-1]
            orders.append(np.arange(process.joint) + process.joint_change(order))
    return np.array(orders, np.int32)


def _log_fits(target: Target, state: State) -> Float[Array, "K K"]:
    """What the dates now in each regime would add to the log density under each label, beyond what labels share."""
    transitions, regimes = target.transitions, jnp.arange(target.regimes)
    fits = jnp.zeros((target.regimes, target.regimes))
    if target.prior.date_restrictions():
        fits += jnp.where((state.path == regimes[:, None])[..., None], target.prior.log_allowed(), 0).sum(axis=1)
    starts = state.path[:1] if transitions.pooling is None else state.path[transitions.pooling.starts]
    for process in target.ordering.swaps:
        if (log_initial := transitions.part(process).log_initial) is not None:
            began = jnp.sum(starts == regimes[:, None], axis=1)[:, None]
            fits += jnp.where(began > 0, began * log_initial[process.members], 0)
    return fits


def swap_labels(key: Key, target: Target, state: State) -> State:
    """Each pair in turn, by Barker's rule. Metropolis's would swap alike regimes every time, and so get nowhere."""
    fits, orders = _log_fits(target, state), _transpositions(target)

    def log_density(params: Params, order: Int[Array, "K"]) -> Float[Array, ""]:
        return target.prior.log_density(params) + jnp.sum(pick(fits, order))

    def step(
        carry: tuple[Params, Array, Array], inputs: tuple[Array, Array]
    ) -> tuple[tuple[Params, Array, Array], None]:
        (params, order, value), (swap, u) = carry, inputs
        params, order = permute(target.variables, params, swap), pick(order, swap)
        swapped = (params, order, log_density(params, order))
        return select(jnp.log(u / (1 - u)) < swapped[2] - value, swapped, carry), None

    same = jnp.arange(target.regimes, dtype=jnp.int32)
    start = (state.params, same, log_density(state.params, same))
    params, order, _ = jax.lax.scan(step, start, (orders, random.uniform(key, (len(orders),))))[0]
    return State(params, relabel_path(inverse(order).astype(state.path.dtype), state.path))
