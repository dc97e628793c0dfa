"""Single-date updates of the path, where each date's regime moves all later errors by a discounted amount."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import pick
from jaxms.backend.trees import Array, Key
from jaxms.numerics import random
from jaxms.numerics.recurrences import discounted, settled
from jaxms.posterior.local import PathContext, draw_regime


class _Date(NamedTuple):
    regime: Int[Array, ""]  # before the pass
    error: Float[Array, ""]
    scored: Bool[Array, ""]
    counted: Bool[Array, ""]  # among those that must visit every regime
    log_into: Float[Array, "K"]
    log_out_of: Float[Array, "K K"]
    uniform: Float[Array, ""]


def discounted_pass(
    key: Key,
    path: Int[Array, "N"],
    context: PathContext,
    errors: Float[Array, "N"],
    scored: Bool[Array, "N"],
    growth: Float[Array, "K"],
    delta: Float[Array, ""],
    variance: Float[Array, ""],
) -> Int[Array, "N"]:
    """Redraws each date from the last to the first.

    Raising g_t by Δ lowers e_u by Δ δ^(u−t) for u ≥ t, and so the sum of squares by 2 Δ R_t − Δ² Q_t, where
    R_t = Σ δ^(u−t) e_u and Q_t = Σ δ^2(u−t) are running sums.
    """
    regimes, (into, out_of) = jnp.arange(len(growth)), context.around()
    counted = jnp.zeros(len(path), bool) if context.must_visit is None else context.must_visit
    from_earlier = pick(jnp.moveaxis(into, 1, 0), jnp.roll(path, 1)[:, None])
    dates = _Date(path, errors, scored, counted, from_earlier, out_of, random.uniform(key, path.shape))
    first_visits = jnp.sum((path == regimes[:, None]) & counted, axis=1)

    def redrawn(date: _Date, r: Array, q: Array, later: Array, visits: Array) -> Array:
        change = growth - pick(growth, date.regime)
        log_weights = change * (r - change * q / 2) / variance + date.log_into + pick(date.log_out_of, later)
        only_visit = date.counted & (pick(visits, date.regime) == 1)
        return jnp.where(only_visit, date.regime, draw_regime(log_weights, date.uniform))

    def effects(date: _Date, regime: Array, q: Array) -> tuple[Array, Array]:
        """Of the new regime, on R and on the visits."""
        visits = date.counted * ((regimes == regime).astype(int) - (regimes == date.regime))
        return (pick(growth, date.regime) - pick(growth, regime)) * q, visits

    def in_turn() -> Array:
        def update(carry: tuple[Array, ...], date: _Date) -> tuple[tuple[Array, ...], Array]:
            r, q, later, visits = carry
            r, q = date.scored * date.error + delta * r, date.scored + delta**2 * q
            regime = redrawn(date, r, q, later, visits)
            on_r, on_visits = effects(date, regime, q)
            return (r + on_r, q, regime, visits + on_visits), regime

        return jax.lax.scan(update, (jnp.zeros(()), jnp.zeros(()), path[-1], first_visits), dates, reverse=True)[1]

    def at_once() -> Array:
        backwards = jax.tree.map(lambda values: values[::-1], dates)
        q = discounted(backwards.scored.astype(errors.dtype), delta**2)

        def update(guess: Array) -> Array:
            on_r, on_visits = jax.vmap(effects)(backwards, guess, q)
            r = discounted(backwards.scored * backwards.error + delta * jnp.pad(on_r[:-1], (1, 0)), delta)
            visits = first_visits + jnp.cumsum(on_visits, axis=0) - on_visits
            return jax.vmap(redrawn)(backwards, r, q, jnp.concatenate([path[-1:], guess[:-1]]), visits)

        return settled(update, backwards.regime)[::-1]

    return by_platform(cpu=in_turn, gpu=at_once)
