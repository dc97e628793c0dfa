"""One Gibbs sweep of one chain: a list of named blocks."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.statistics import relabel_path
from jaxms.numerics import random, steps
from jaxms.parameters.ordering import inverse
from jaxms.parameters.variables import Block, State, permute
from jaxms.posterior.target import Target
from jaxms.sampler import jumps, paths
from jaxms.sampler.plan import PLAIN, Plan


class Info(NamedTuple):
    """What a sweep reports, for each block by name."""

    accepted: dict[str, Float[Array, ""]]  # the share of its proposals that were accepted; 1 for a direct draw
    failed: dict[str, Array]  # whether it met NaN or an infinity, and so left the parameters as they were


def _path_blocks(target: Target, plan: Plan, number: Int[Array, ""] | int) -> list[Block]:
    if target.exact_filter:
        return [Block("regimes", functools.partial(paths.redraw, target))]
    name, local = ("stretch", paths.redraw_stretch) if target.law.aged else ("single dates", paths.redraw_dates)
    due = number % plan.pace.path_period == 0
    return [
        Block("regimes", functools.partial(paths.redraw_when_due, target, due)),
        Block(name, functools.partial(local, target)),
    ]


def _unless_held(block: Block) -> Block:
    def step(key: Key, state: State) -> tuple[State, Array]:
        drawn, accepted = block.step(key, state)
        if state.held is None:
            return drawn, accepted
        return drawn._replace(path=jnp.where(state.held > 0, state.path, drawn.path)), accepted

    return block._replace(step=step)


def blocks(target: Target, plan: Plan = PLAIN, number: Int[Array, ""] | int = 0) -> tuple[Block, ...]:
    """Of the pass with this `number`."""
    listed = [] if plan.proposal is None else [Block("jump", functools.partial(jumps.jump, target, plan))]
    listed += map(_unless_held, _path_blocks(target, plan, number))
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


def block_names(target: Target, plan: Plan) -> tuple[str, ...]:
    return tuple(block.name for block in blocks(target, plan))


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
        path, summary = relabel_path(labels, state.path), equation.relabelled(state.summary, inverse(labels))
        return state._replace(params=params, path=path, summary=summary), accepted * kept
    ordered = target.ordering.holds(target.equation.units, drawn.params)
    return select(ordered, drawn, state), jnp.where(sound, accepted * ordered, jnp.nan)


def _finite(new: Params, old: Params) -> Array:
    # Log probabilities may be −inf. Nothing else that is finite can become so without a NaN on the way.
    changed = [jnp.all(value < jnp.inf) for name, value in new.items() if value is not old[name]]
    return functools.reduce(jnp.logical_and, changed, jnp.asarray(True))


def sweep(
    key: Key, target: Target, state: State, plan: Plan = PLAIN, number: Int[Array, ""] | int = 0
) -> tuple[State, Info]:
    """One pass through the blocks."""
    listed, info = blocks(target, plan, number), Info({}, {})
    keys = random.split(key, len(listed))
    if plan.proposal is not None:  # the Gibbs blocks keep their keys whether or not jumps are compiled in
        keys = jnp.roll(keys, 1, axis=0)
    for block, block_key in zip(listed, keys, strict=True):
        drawn, accepted = block.step(block_key, state)
        sound = _finite(drawn.params, state.params)
        state = drawn._replace(params=select(sound, drawn.params, state.params))
        info.failed[block.name] = ~sound | jnp.isnan(accepted)
        info.accepted[block.name] = jnp.where(info.failed[block.name], 0.0, accepted)
    held = None if state.held is None else jnp.maximum(state.held - 1, 0)
    return state._replace(summary=None, held=held), info
