"""The labelling of regimes in which jumps are proposed.

A user's order need not separate the regimes: ordered by their means, regimes that differ in variance come in K!
overlapping copies, and no small mixture fits those. Where relabelling is free, the proposal is therefore fitted to
draws sorted by whichever feature separates the regimes best. The map between two orders is one to one and keeps volume.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Params
from jaxms.parameters.ordering import inverse, ranks_of
from jaxms.parameters.variables import Variable, permute
from jaxms.posterior.target import Target

Variables = Mapping[str, Variable]
_MOST_DRAWS = 1024


def is_free(target: Target) -> bool:
    """Whether the regimes can be sorted by any feature of theirs."""
    ordering = target.ordering
    processes = [term.process for term in ordering.terms] if ordering.relabels else ordering.swaps
    return any(process.is_only for process in processes)


def features(xp: Any, variables: Variables, params: Params) -> Float[Array, "... K F"]:
    """Each element that belongs to one regime, and each regime's persistence. Draws may stand on leading axes."""
    columns = []
    for name, variable in variables.items():
        leading = params[name].shape[: params[name].ndim - len(variable.shape)]
        if "regime" in variable.axes:
            values = xp.moveaxis(params[name], len(leading) + variable.axes.index("regime"), len(leading))
            columns.append(values.reshape(*values.shape[: len(leading) + 1], -1))
        elif name == "transition":
            columns.append(xp.diagonal(params[name][..., 0, :, :], axis1=-2, axis2=-1)[..., None])
    return xp.concatenate(columns, axis=-1)


def first_feature(variables: Variables) -> Float[np.ndarray, "F"]:
    count = features(np, variables, {name: np.zeros(variable.shape) for name, variable in variables.items()}).shape[1]
    return np.eye(count)[0]


def best_feature(variables: Variables, draws: Params) -> Float[np.ndarray, "F"]:
    """Marks the one whose order leaves all the features least spread out."""
    values = features(np, variables, draws)
    values = values.reshape(-1, *values.shape[-2:])
    values = np.nan_to_num(values[:: max(1, len(values) // _MOST_DRAWS)], posinf=0, neginf=0)
    pooled = values.reshape(-1, values.shape[2])
    ranks = np.argsort(np.argsort(pooled, axis=0), axis=0).reshape(values.shape).astype(np.float32)
    draw, spreads = np.arange(len(values))[:, None], []
    for feature in np.moveaxis(values, 2, 0):
        tied = np.any(np.diff(np.sort(feature, axis=1), axis=1) == 0)
        spreads.append(np.inf if tied else np.log(ranks[draw, np.argsort(feature, axis=1)].var(axis=0) + 1).sum())
    return np.eye(len(spreads))[np.argmin(spreads)]


def _keys(variables: Variables, feature: Float[Array, "F"], params: Params) -> Float[Array, "K"]:
    return total(jnp.where(feature > 0, features(jnp, variables, params), 0), 1)


def in_the_order_of(target: Target, feature: Float[Array, "F"] | None, params: Params, current: Params) -> Params:
    """Values that are sorted by the feature, in the model's order or, if it has none, in that of the current ones."""
    if feature is None:
        return params
    if target.ordering.relabels:
        return target.prior.sorted(params)
    return permute(target.parameters, params, ranks_of(_keys(target.parameters, feature, current)))


def sorted_by(variables: Variables, feature: Float[Array, "F"] | None, params: Params) -> Params:
    if feature is None:
        return params
    return permute(variables, params, inverse(ranks_of(_keys(variables, feature, params))))


def is_sorted_by(variables: Variables, feature: Float[Array, "F"] | None, params: Params) -> Bool[Array, ""] | bool:
    return feature is None or jnp.all(jnp.diff(_keys(variables, feature, params)) > 0)
