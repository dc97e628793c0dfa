"""One Gibbs sweep of one chain: a list of named blocks."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.engine import paths
from jaxms.engine.paths import Jumps
from jaxms.hmm.statistics import relabel_path
from jaxms.models.target import Target
from jaxms.numerics import random, steps
from jaxms.numerics.trees import Array, Key, Params, select
from jaxms.parameters.ordering import inverse
from jaxms.parameters.variables import Block, State, permute


class Info(NamedTuple):
    """What a sweep reports, for each block by name."""

    accepted: dict[str, Float[Array, ""]]  # the share of its proposals that were accepted; 1 for a direct draw
    failed: dict[str, Array]  # whether it met NaN or an infinity, and so left the parameters as they were


def blocks(target: Target, jumps: Jumps | None = None) -> tuple[Block, ...]:
    """Each is called with the target as its owner."""
    if jumps is None:
        listed = [Block("regimes", paths.redraw)]
    else:
        listed = [Block("jump", functools.partial(paths.jump, jumps=jumps))]
    if not target.exact_filter:
        listed.append(Block("single dates", paths.redraw_dates))
    if target.tails is not None:  # the path was drawn with the precisions summed out, so they come next
        listed.append(
            Block("df", lambda key, self, state: (self.tails.update(key, self.completed(state.params), state), 1.0))
        )
    missing = Block("missing", lambda key, self, state: (self.gaps.update(key, self.equation, state), 1.0))
    if target.gaps is not None and not target.gaps.ignorable:
        listed.append(missing)
    if target.regimes > 1:
        listed.append(Block("transition", lambda key, self, state: self.law.update(key, state)))
    # Blocks that can relabel the path go last, so that those before them share its sufficient statistics.
    own = sorted(target.equation.blocks(), key=lambda block: _touches_order(target, block))
    listed += [block._replace(step=functools.partial(_family_step, block)) for block in own]
    if target.gaps is not None and target.gaps.ignorable:  # the other blocks sum these out
        listed.append(missing)
    return tuple(listed)


def _touches_order(target: Target, block: Block) -> bool:
    return any(term.name in block.updates for term in target.ordering.terms)


def _family_step(block: Block, key: Key, target: Target, state: State) -> tuple[State, Array]:
    """Runs one of the equation's blocks and restores the order of the regimes.

    If the priors of the equation treat the regimes alike, relabelling changes only the prior of the transitions, so
    a disordered draw is relabelled and accepted by that ratio. Otherwise it is rejected.
    """
    equation = target.completed(state.params)
    if state.summary is None:
        state = state._replace(summary=equation.summarize(state))
    if not _touches_order(target, block):
        return block.step(key, equation, state)
    first, second = random.split(key)
    drawn, accepted = block.step(first, equation, state)
    sound = _finite(drawn.params, state.params)
    if target.ordering.relabels:
        ranks = target.ordering.ranks(target.equation.units, drawn.params)
        params = permute(target.variables, drawn.params, inverse(ranks))
        unchanged = jnp.all(ranks == jnp.arange(len(ranks)))
        log_ratio = jnp.where(unchanged, 0, target.law.log_prior(params) - target.law.log_prior(drawn.params))
        params, kept = steps.metropolis(second, jnp.where(sound, log_ratio, jnp.nan), params, state.params)
        labels = jnp.where(kept == 1, ranks, jnp.arange(len(ranks))).astype(state.path.dtype)
        return State(params, relabel_path(labels, state.path), state.weights), accepted * kept
    ordered = target.ordering.holds(target.equation.units, drawn.params)
    return select(ordered, drawn, state), jnp.where(sound, accepted * ordered, jnp.nan)


def _finite(new: Params, old: Params) -> Array:
    # Log probabilities may be −inf. Nothing else that is finite can become so without a NaN on the way.
    changed = [jnp.all(value < jnp.inf) for name, value in new.items() if value is not old[name]]
    return functools.reduce(jnp.logical_and, changed, jnp.asarray(True))


def start(key: Key, target: Target, params: Params | None = None) -> State:
    """A chain's first state, at the given parameters or at dispersed ones."""
    first, second = random.split(key)
    params = target.draw_start(first) | jax.tree.map(jnp.asarray, params or {})
    needs_a_path = target.corrected  # otherwise the first block overwrites it unread
    path = paths.first_path(second, target, params) if needs_a_path else jnp.zeros(target.dates, jnp.int8)
    return State(params, path, None if target.tails is None else jnp.ones(target.dates))


def sweep(key: Key, target: Target, state: State, jumps: Jumps | None = None) -> tuple[State, Info]:
    listed, info = blocks(target, jumps), Info({}, {})
    for block, block_key in zip(listed, random.split(key, len(listed)), strict=True):
        drawn, accepted = block.step(block_key, target, state)
        sound = _finite(drawn.params, state.params)
        state = drawn._replace(params=select(sound, drawn.params, state.params))
        info.failed[block.name] = ~sound | jnp.isnan(accepted)
        info.accepted[block.name] = jnp.where(info.failed[block.name], 0.0, accepted)
    return state._replace(summary=None), info
