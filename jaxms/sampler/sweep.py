"""One Gibbs sweep of one chain: a list of named blocks."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.statistics import relabel_path
from jaxms.numerics import random, steps
from jaxms.parameters.ordering import inverse
from jaxms.parameters.variables import Block, State, permute
from jaxms.posterior.target import Target
from jaxms.sampler import paths
from jaxms.sampler.paths import Jumps


class Info(NamedTuple):
    """What a sweep reports, for each block by name."""

    accepted: dict[str, Float[Array, ""]]  # the share of its proposals that were accepted; 1 for a direct draw
    failed: dict[str, Array]  # whether it met NaN or an infinity, and so left the parameters as they were


def blocks(target: Target, jumps: Jumps | None = None) -> tuple[Block, ...]:
    if jumps is None:
        listed = [Block("regimes", functools.partial(paths.redraw, target))]
    else:
        listed = [Block("jump", functools.partial(paths.jump, target, jumps))]
    if not target.exact_filter:
        listed.append(Block("single dates", functools.partial(paths.redraw_dates, target)))
    for part in target.contributions:
        listed += part.early_blocks(target)
    if target.regimes > 1:
        listed.append(Block("transition", target.law.update))
    # Blocks that can relabel the path go last, so that those before them share its sufficient statistics.
    for block in sorted(target.equation.blocks(), key=lambda block: _touches_order(target, block)):
        listed.append(block._replace(step=functools.partial(_family_step, target, block.name)))
    for part in target.contributions:
        listed += part.late_blocks(target)
    return tuple(listed)


def _touches_order(target: Target, block: Block) -> bool:
    return any(term.name in block.updates for term in target.ordering.terms)


def _family_step(target: Target, name: str, key: Key, state: State) -> tuple[State, Array]:
    """Runs one of the equation's blocks and restores the order of the regimes.

    If the priors of the equation treat the regimes alike, relabelling changes only the prior of the transitions, so
    a disordered draw is relabelled and accepted by that ratio. Otherwise it is rejected.
    """
    equation = target.completed(state.params)
    block = next(block for block in equation.blocks() if block.name == name)  # bound to the data with gaps filled in
    if state.summary is None:
        state = state._replace(summary=equation.summarize(state))
    if not _touches_order(target, block):
        return block.step(key, state)
    first, second = random.split(key)
    drawn, accepted = block.step(first, state)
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
    return target.with_scratch(State(params, path))


def sweep(key: Key, target: Target, state: State, jumps: Jumps | None = None) -> tuple[State, Info]:
    listed, info = blocks(target, jumps), Info({}, {})
    for block, block_key in zip(listed, random.split(key, len(listed)), strict=True):
        drawn, accepted = block.step(block_key, state)
        sound = _finite(drawn.params, state.params)
        state = drawn._replace(params=select(sound, drawn.params, state.params))
        info.failed[block.name] = ~sound | jnp.isnan(accepted)
        info.accepted[block.name] = jnp.where(info.failed[block.name], 0.0, accepted)
    return state._replace(summary=None), info
