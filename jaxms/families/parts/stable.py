"""The Gibbs blocks of autoregressive coefficients whose normal prior is cut to the stable region."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key
from jaxms.errors import InputError
from jaxms.numerics import random, steps
from jaxms.parameters.coefficients import Coefficients
from jaxms.parameters.variables import Block, State
from jaxms.posterior.model import Binding


def ar_blocks(
    ar: Coefficients,
    conditional: Callable[[State], tuple[Float[Array, "D D"], Float[Array, "D"]]],
    log_tilt: Callable[[State, Array, Array], Array],
) -> tuple[Block, ...]:
    """One block for the coefficients that switch and one for the common ones, where there are such.

    `conditional(state)` is their precision and shift without the cut, and `log_tilt(state, coefficients, regime)` the
    log of all that multiplies that Gaussian for one regime.
    """
    if not ar.size:
        return ()
    index = ar.positions["ar"].reshape(len(ar.positions["ar"]), -1)
    shared = (index == index[0]).all(axis=0)

    def block(name: str, groups: Int[np.ndarray, "G d"], updates: tuple[str, ...]) -> Block:
        return Block(name, lambda key, state: _update(key, ar, groups, *conditional(state), log_tilt, state), updates)

    common = [block("ar" if shared.all() else "common ar", index[:1, shared], ())] if shared.any() else []
    return (*common, *([] if shared.all() else [block("ar", index[:, ~shared], ("ar",))]))


def _update(
    key: Key,
    ar: Coefficients,
    groups: Int[np.ndarray, "G d"],
    precision: Float[Array, "D D"],
    shift: Float[Array, "D"],
    log_tilt: Callable[[State, Array, Array], Array],
    state: State,
) -> tuple[State, Float[Array, ""]]:
    """The groups are independent given the rest, so each accepts or rejects on its own."""
    free = ar.pack(state.params)
    shift = shift - precision @ free.at[groups].set(0)

    def update(
        key: Key, group: Array, regime: Array, block: Array, vector: Array, current: Array
    ) -> tuple[Array, Array]:
        def tilt(x: Array) -> Array:
            values = ar.unpack(x if groups.size == ar.size == len(x) else free.at[group].set(x))["ar"]
            if len(groups) > 1:
                return log_tilt(state, values[regime], regime)
            return jnp.sum(jax.vmap(lambda value, k: log_tilt(state, value, k))(values, jnp.arange(len(values))))

        return steps.tilted_gaussian(key, block, vector, tilt, current)

    blocks = precision[groups[:, :, None], groups[:, None, :]]
    inputs = (random.split(key, len(groups)), groups, jnp.arange(len(groups)), blocks, shift[groups], free[groups])
    drawn, accepted = jax.vmap(update)(*inputs)
    return state.having(**ar.unpack(free.at[groups].set(drawn))), jnp.mean(accepted)


def shrunk_until(admissible: Callable[[Array], Array], ar: Array) -> Array:
    """`ar` scaled towards zero until it is admissible, for a chain to start from."""
    loop = jax.lax.while_loop(
        lambda carry: ~admissible(carry[1]) & (carry[0] < 200), lambda carry: (carry[0] + 1, 0.9 * carry[1]), (0, ar)
    )
    return loop[1]


def refuse_gaps(binding: Binding, *names: str) -> None:
    for term, gap in zip(binding.ordering.terms, binding.ordering.gaps, strict=True):
        if term.name in names and (gap > 0 or sum(other.name == term.name for other in binding.ordering.terms) > 1):
            raise InputError(
                f"{type(binding.model).__name__} can order regimes by one element of {term.name!r}, with no gap: "
                "simplify order_by, or order by a mean."
            )
