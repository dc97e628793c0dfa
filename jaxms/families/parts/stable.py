"""The Gibbs blocks of autoregressive coefficients whose normal prior is cut to the stable region."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key
from jaxms.errors import InputError
from jaxms.numerics import random, steps
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.state import Block, State
from jaxms.posterior.model import Binding

_SHRINKAGE, _SHRINKAGES = 0.9, 200  # together they leave next to nothing


class Quadratics(NamedTuple):
    """Each cell's log-likelihood, in the coordinates that `places` names."""

    places: Int[np.ndarray, "cells d"]
    precisions: Float[Array, "cells d d"]
    shifts: Float[Array, "cells d"]


def ar_blocks(
    ar: Coefficients,
    conditional: Callable[[State], Quadratics],
    log_tilt: Callable[[State, Array, Array], Array],
) -> tuple[Block, ...]:
    """One block for the coefficients that switch and one for the common ones, where there are such.

    `conditional(state)` is their Gaussian likelihood, and `log_tilt(state, coefficients, regime)` the
    log of all that multiplies that Gaussian for one regime.
    """
    if not ar.moving:
        return ()
    index = ar.positions["ar"].reshape(len(ar.positions["ar"]), -1)
    moves = np.isin(index, ar.moving)
    if (moves != moves[0]).any():  # regimes with different terms fixed are left to the default block
        return ()
    index = index[:, moves[0]]
    shared = (index == index[0]).all(axis=0)

    def block(name: str, rows: Int[np.ndarray, "#K d"], keeps_order: bool) -> Block:
        groups, group_of = np.unique(rows, axis=0, return_inverse=True)  # joint regimes can share their coefficients
        regimes = np.argsort(np.resize(group_of, len(index)), kind="stable").reshape(len(groups), -1)

        def step(key: Key, state: State) -> tuple[State, Float[Array, ""]]:
            return _update(key, ar, groups, regimes, conditional(state), log_tilt, state)

        return Block(name, step, ("ar",), keeps_order=keeps_order)

    common = [block("ar" if shared.all() else "common ar", index[:1, shared], True)] if shared.any() else []
    return (*common, *([] if shared.all() else [block("ar", index[:, ~shared], False)]))


def _update(
    key: Key,
    ar: Coefficients,
    groups: Int[np.ndarray, "G d"],
    regimes: Int[np.ndarray, "G each"],
    terms: Quadratics,
    log_tilt: Callable[[State, Array, Array], Array],
    state: State,
) -> tuple[State, Float[Array, ""]]:
    """The groups are independent given the rest, so each accepts or rejects on its own."""
    free = ar.pack(state.params)
    if groups.shape == terms.places.shape and groups.size == ar.size and ar.separates(terms.places):
        groups, (blocks, shifts) = terms.places, ar.by_cell(*terms)
    else:
        precision, shift = ar.posterior(*terms)
        others = jnp.where(np.isin(np.arange(ar.size), groups), 0, free)
        blocks, shifts = precision[groups[:, :, None], groups[:, None, :]], (shift - precision @ others)[groups]
    # Where each coordinate is among a group's values followed by all the current ones.
    sources = np.array([_sources(group, ar.size) for group in groups])

    def update(key: Key, source: Array, own: Array, block: Array, vector: Array, current: Array) -> tuple[Array, Array]:
        def tilt(x: Array) -> Array:
            values = ar.unpack(jnp.concatenate([x, free])[source])["ar"]
            if regimes.shape[1] == 1:
                return log_tilt(state, values[own[0]], own[0])
            return jnp.sum(jax.vmap(lambda value, regime: log_tilt(state, value, regime))(values[own], own))

        return steps.tilted_gaussian(key, block, vector, tilt, current)

    inputs = (random.split(key, len(groups)), sources, regimes, blocks, shifts, free[groups])
    drawn, accepted = jax.vmap(update)(*inputs)
    free = jnp.concatenate([drawn.ravel(), free])[_sources(groups.ravel(), ar.size)]
    return state.having(**ar.unpack(free)), jnp.mean(accepted)


def _sources(chosen: Int[np.ndarray, "d"], size: int) -> Int[np.ndarray, "size"]:
    sources = len(chosen) + np.arange(size)
    sources[chosen] = np.arange(len(chosen))
    return sources


def shrunk_until(admissible: Callable[[Array], Array], ar: Array) -> Array:
    """`ar` scaled towards zero until it is admissible, for a chain to start from."""
    loop = jax.lax.while_loop(
        lambda carry: ~admissible(carry[1]) & (carry[0] < _SHRINKAGES),
        lambda carry: (carry[0] + 1, _SHRINKAGE * carry[1]),
        (0, ar),
    )
    return loop[1]


def refuse_gaps(binding: Binding, *names: str) -> None:
    for term, gap in zip(binding.ordering.terms, binding.ordering.gaps, strict=True):
        if term.name in names and (gap > 0 or sum(other.name == term.name for other in binding.ordering.terms) > 1):
            raise InputError(
                f"{type(binding.model).__name__} can order regimes by one element of {term.name!r}, with no gap: "
                "simplify order_by, or order by a mean."
            )
