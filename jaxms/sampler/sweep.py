"""One Gibbs sweep of one chain: a list of named blocks."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, UInt32

from jaxms.backend.guarding import only_if
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.hmm.statistics import relabel_path
from jaxms.numerics import random, steps
from jaxms.parameters.ordering import inverse
from jaxms.parameters.state import Auxiliary, Block, State
from jaxms.parameters.variables import permute
from jaxms.posterior.target import Target
from jaxms.sampler import default_block, gradients, jumps, paths, swaps
from jaxms.sampler.tuning import PLAIN, Tuning

Keys: TypeAlias = UInt32[Array, "blocks 2"]


class Info(NamedTuple):
    """What a sweep reports, for each block by name."""

    accepted: dict[str, Float[Array, ""]]  # the share of its proposals that were accepted; 1 for a direct draw
    failed: dict[str, Array]  # whether it met NaN or an infinity, and so left the parameters as they were
    log_weights: Float[Array, "2"] | None = None  # of the state that any jumps ended in, and of their mean try

    def table(self) -> Float[Array, "2 blocks"]:
        return jnp.array([list(self.accepted.values()), list(self.failed.values())], float)


class Carry(NamedTuple):
    """What one sweep hands to the next. Only `sweep` writes the memory, and it forgets whatever a block outdates."""

    state: State
    log_weight: Float[Array, "..."]  # the jump's memory of this state's weight, or NaN

    @classmethod
    def of(cls, state: State) -> "Carry":
        return cls(state, jnp.full(state.path.shape[1:], jnp.nan))


def blocks(target: Target, tuning: Tuning = PLAIN, number: Int[Array, ""] | int = 0) -> tuple[Block, ...]:
    """The Gibbs blocks of the sweep with this number."""
    listed = paths.blocks(target, number % tuning.workload.path_period == 0, number < tuning.held)
    for part in target.contributions:
        listed += part.early_blocks(target)
    if target.regimes > 1:
        listed.append(Block("transition", target.transitions.update))
    place = number % tuning.workload.sweeps
    # Blocks that can relabel the path go last, so that those before them share its sufficient statistics.
    for block in sorted(target.equation.blocks(), key=lambda block: _touches_order(target, block)):
        listed.append(block._replace(step=functools.partial(_family_step, target, block.name, place)))
    for part in target.contributions:
        listed += part.late_blocks(target)
    listed += default_block.blocks(target, listed, gradients.turn_of_slices(target, tuning, number))
    return tuple(sorted(listed, key=lambda block: not block.collapsed))


def block_names(target: Target, tuning: Tuning) -> tuple[str, ...]:
    collapsed = () if tuning.proposal is None else ("jump", gradients.NAME) if gradients.suit(target) else ("jump",)
    return (*collapsed, *(block.name for block in blocks(target)))


def can_be_tempered(target: Target) -> bool:
    """The usual blocks allow for the equation's power. Any others must say that they do."""
    equation = target.equation
    if not equation.heeds_power and (equation.blocks() or equation.path_blocks(target)):
        return False
    return all(
        part.heeds_power for part in target.contributions if part.early_blocks(target) or part.late_blocks(target)
    )


def _touches_order(target: Target, block: Block) -> bool:
    return not block.keeps_order and any(term.name in block.updates for term in target.ordering.terms)


def has_cheaper_sweeps(target: Target) -> bool:
    blocks = target.equation.blocks()
    return any(block.period > 1 or (block.cheaper and not _touches_order(target, block)) for block in blocks)


def _either(block: Block, in_full: Bool[Array, ""], key: Key, state: State) -> State:
    def run(step: Any, inputs: tuple[Key, State], _: None) -> tuple[tuple[Key, State], None]:
        return (inputs[0], step(*inputs)[0]), None

    for due, step in ((in_full, block.step), (jnp.logical_not(in_full), block.cheaper)):
        drawn = only_if(due, functools.partial(run, step), (key, state), None)[0][1]
        state = state.having(**{name: drawn.params[name] for name in block.updates})
    return state


def _when_due(block: Block, due: Bool[Array, ""], key: Key, state: State) -> tuple[State, Float[Array, ""]]:
    """A sweep that leaves it out counts as accepted."""

    def run(inputs: tuple[Key, State], _: Array) -> tuple[tuple[Key, State], Array]:
        drawn, accepted = block.step(*inputs)
        return (inputs[0], drawn), jnp.asarray(accepted, float)

    (_, drawn), accepted = only_if(due, run, (key, state), jnp.ones(()))
    return state.having(**{name: drawn.params[name] for name in block.updates}), accepted


def _family_step(target: Target, name: str, place: Int[Array, ""] | int, key: Key, state: State) -> tuple[State, Array]:
    """Runs one of the equation's blocks and restores the order of the regimes.

    If the priors of the equation treat the regimes alike, relabelling changes only the prior of the transitions, so
    a disordered draw is relabelled and accepted by that ratio. Otherwise it is rejected.
    """
    equation = target.completed(state.params)
    block = next(block for block in equation.blocks() if block.name == name)  # bound to the data with gaps filled in
    if not block.collapsed and state.statistics is None:
        state = state.with_auxiliary(statistics=equation.statistics(state))
    if block.period > 1:
        block = block._replace(step=functools.partial(_when_due, block, place % block.period == 0))
    if not _touches_order(target, block):
        return block.step(key, state) if block.cheaper is None else (_either(block, place == 0, key, state), 1.0)
    first, second = random.split(key)
    drawn, accepted = block.step(first, state)
    sound = _finite(drawn.params, state.params)
    if target.ordering.relabels:
        ranks = target.ordering.ranks(target.equation.units, drawn.params)
        params = permute(target.variables, drawn.params, inverse(ranks))
        unchanged = jnp.all(ranks == jnp.arange(len(ranks)))
        log_ratio = jnp.where(
            unchanged, 0, target.transitions.log_prior(params) - target.transitions.log_prior(drawn.params)
        )
        params, taken = steps.metropolis(second, jnp.where(sound, log_ratio, jnp.nan), params, state.params)
        labels = jnp.where(taken == 1, ranks, jnp.arange(len(ranks))).astype(state.path.dtype)
        state = state._replace(params=params, path=relabel_path(labels, state.path))
        if not block.collapsed:
            state = state.with_auxiliary(statistics=equation.relabelled(state.statistics, inverse(labels)))
        return state, accepted * taken
    ordered = target.ordering.holds(target.equation.units, drawn.params)
    return select(ordered, drawn, state), jnp.where(sound, accepted * ordered, jnp.nan)


def _finite(new: Params, old: Params) -> Array:
    # Log probabilities may be −inf. Nothing else that is finite can become so without a NaN on the way.
    changed = [jnp.all(value < jnp.inf) for name, value in new.items() if value is not old[name]]
    return functools.reduce(jnp.logical_and, changed, jnp.asarray(True))


def _run(listed: Sequence[Block], keys: Keys, state: State) -> tuple[State, Info]:
    """The auxiliary values exist from the first block that is not collapsed until the end."""
    info = Info({}, {})
    for block, key in zip(listed, keys, strict=True):
        if state.auxiliary is None and not block.collapsed:
            state = state._replace(auxiliary=Auxiliary())
        drawn, accepted = block.step(key, state)
        sound = _finite(drawn.params, state.params)
        state = drawn._replace(params=select(sound, drawn.params, state.params))
        info.failed[block.name] = ~sound | jnp.isnan(accepted)
        info.accepted[block.name] = jnp.where(info.failed[block.name], 0.0, accepted)
    return state._replace(auxiliary=None), info


def _run_if(condition: Bool[Array, ""], listed: Sequence[Block], keys: Keys, state: State) -> tuple[State, Info]:
    """The keys and the reports pass through as one array each, since a GPU copies every array with a kernel."""
    names = [block.name for block in listed]

    def run(inputs: tuple[Keys, Params], others: tuple[Array, Array]) -> tuple[Any, Any]:
        (keys, params), (path, _) = inputs, others
        state, info = _run(listed, keys, State(params, path))
        return (keys, state.params), (state.path, info.table())

    nothing = jnp.zeros((2, len(listed)))
    (_, params), (path, (accepted, failed)) = only_if(condition, run, (keys, state.params), (state.path, nothing))
    return State(params, path), Info(dict(zip(names, accepted, strict=True)), dict(zip(names, failed > 0, strict=True)))


def sweep(
    key: Key,
    target: Target,
    carry: Carry,
    tuning: Tuning = PLAIN,
    number: Int[Array, ""] | int = 0,
    shows_path: Bool[Array, ""] | bool = True,
) -> tuple[Carry, Info]:
    """Any jumps, and then the Gibbs blocks if they are due. Those that are not report no acceptance.

    Jumps can leave the path stale, so it is also drawn whenever the caller `shows_path`. That changes no later draw.
    """
    listed = blocks(target, tuning, number)
    all_keys = random.split(key, len(listed) + 1)
    keys, jump_key = all_keys[:-1], all_keys[-1]
    if tuning.proposal is None:
        state, info = _run(listed, keys, carry.state)
        return Carry.of(state), info

    tries = tuning.workload.jumps * (number % tuning.workload.jump_period == 0)
    state, log_weight, accepted, log_mean_weight = jumps.jump(target, tuning, tries, jump_key, *carry)
    info = Info({"jump": accepted}, {"jump": jnp.asarray(False)}, jnp.stack([log_weight, log_mean_weight]))
    if gradients.suit(target):
        params, accepted = gradients.move(target, tuning, number, random.fold_in(jump_key, 0, 2), state.params)
        state, info.accepted[gradients.NAME], info.failed[gradients.NAME] = state.having(**params), accepted, False
    due = number % tuning.workload.gibbs_period == 0
    stages = [(due, slice(None))] if target.corrected else [(due | shows_path, slice(1)), (due, slice(1, None))]
    for condition, stage in stages:
        state, more = _run_if(condition, listed[stage], keys[stage], state)
        for block in listed[stage]:
            info.accepted[block.name] = due * more.accepted[block.name]
            info.failed[block.name] = more.failed[block.name]
    if target.ordering.swaps:
        state = swaps.swap_labels(random.fold_in(jump_key, 0, 1), target, state)
        log_weight = jnp.full_like(log_weight, jnp.nan)
    return Carry(state, jnp.where(due, jnp.nan, log_weight)), info
