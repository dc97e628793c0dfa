"""One Gibbs sweep of one chain: a list of named blocks."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from jaxms.backend.hints import kept
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.statistics import relabel_path
from jaxms.numerics import random, steps
from jaxms.parameters.ordering import inverse
from jaxms.parameters.variables import Block, State, permute
from jaxms.posterior.target import Target
from jaxms.sampler import jumps, paths
from jaxms.sampler.plan import FIRST_TURN, PLAIN, Plan, Turn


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


def blocks(target: Target, plan: Plan = PLAIN, turn: Turn = FIRST_TURN) -> tuple[Block, ...]:
    jump = Block("jump", functools.partial(jumps.jump, target, plan, turn.weighed))
    listed = [] if plan.proposal is None else [jump]
    listed += map(_unless_held, _path_blocks(target, plan, turn.number))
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
        params, taken = steps.metropolis(second, jnp.where(sound, log_ratio, jnp.nan), params, state.params)
        labels = jnp.where(taken == 1, ranks, jnp.arange(len(ranks))).astype(state.path.dtype)
        path, summary = relabel_path(labels, state.path), equation.relabelled(state.summary, inverse(labels))
        return state._replace(params=params, path=path, summary=summary), accepted * taken
    ordered = target.ordering.holds(target.equation.units, drawn.params)
    return select(ordered, drawn, state), jnp.where(sound, accepted * ordered, jnp.nan)


def _finite(new: Params, old: Params) -> Array:
    # Log probabilities may be −inf. Nothing else that is finite can become so without a NaN on the way.
    changed = [jnp.all(value < jnp.inf) for name, value in new.items() if value is not old[name]]
    return functools.reduce(jnp.logical_and, changed, jnp.asarray(True))


def _run(listed: Sequence[tuple[Block, Key]], state: State) -> tuple[State, Info]:
    info = Info({}, {})
    for block, key in listed:
        drawn, accepted = block.step(key, state)
        sound = _finite(drawn.params, state.params)
        state = drawn._replace(params=select(sound, drawn.params, state.params))
        info.failed[block.name] = ~sound | jnp.isnan(accepted)
        info.accepted[block.name] = jnp.where(info.failed[block.name], 0.0, accepted)
    return state._replace(summary=None), info


def _run_if(condition: Bool[Array, ""], listed: Sequence[tuple[Block, Key]], state: State) -> tuple[State, Info]:
    """A loop of one pass or none. Unlike with a branch, XLA then works out what depends on the data alone just once."""
    stage, keys = zip(*listed, strict=True)
    names = [block.name for block in stage]
    skipped = Info(dict.fromkeys(names, jnp.zeros(())), dict.fromkeys(names, jnp.asarray(False)))

    def one_pass(_: Array, carry: tuple[Any, State, Info]) -> tuple[Any, State, Info]:
        keys, state, _ = carry
        state, info = _run(list(zip(stage, keys, strict=True)), state)
        # These must seem to change, or XLA would do all that depends on them before the loop, whatever the condition.
        keys, params = jax.tree.map(kept, (keys, state.params))
        return keys, state._replace(params=params), info

    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(condition), one_pass, (keys, state, skipped))[1:]


def _jump_and_run(
    target: Target, plan: Plan, turn: Turn, listed: Sequence[tuple[Block, Key]], state: State
) -> tuple[State, Info]:
    """Where jumps leave the path stale, it is also drawn when it is to be shown. That changes no later draw."""
    due = turn.number % plan.pace.gibbs_period == 0
    jump, *gibbs = listed
    state, info = _run([jump], state)
    stages = [(due, gibbs)] if target.corrected else [(due | turn.shows_path, gibbs[:1]), (due, gibbs[1:])]
    for condition, stage in stages:
        state, more = _run_if(condition, stage, state)
        for block, _ in stage:
            info.accepted[block.name] = due * more.accepted[block.name]
            info.failed[block.name] = more.failed[block.name]
    return state, info


def sweep(key: Key, target: Target, state: State, plan: Plan = PLAIN, turn: Turn = FIRST_TURN) -> tuple[State, Info]:
    """One pass through the blocks. Those that the plan leaves out report no acceptance."""
    listed = blocks(target, plan, turn)
    keys = list(random.split(key, len(listed)))
    if plan.proposal is None:
        state, info = _run(list(zip(listed, keys, strict=True)), state)
    else:
        keys.insert(0, keys.pop())  # the Gibbs blocks keep their keys whether or not jumps are compiled in
        state, info = _jump_and_run(target, plan, turn, list(zip(listed, keys, strict=True)), state)
    held = None if state.held is None else jnp.maximum(state.held - 1, 0)
    return state._replace(held=held), info
