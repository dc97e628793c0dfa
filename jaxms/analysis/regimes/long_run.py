"""How long regimes last, and how they share the time, as the transitions repeat for ever."""

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxms.analysis.draws import over_draws, some_params
from jaxms.analysis.regimes.probabilities import mark
from jaxms.backend.reductions import log_total
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.hmm.long_run import log_product, log_stationary, reachable
from jaxms.parameters.processes import Process
from jaxms.posterior.binding import Problem, padded_length
from jaxms.transitions.base import Repeated

DRAWS = 20_000
_SQUARINGS = 60  # 2^60 moves between regimes, by when a chain has left its transient ones


def _log_limit(log_matrix: Float[Array, "K K"], log_initial: Float[Array, "K"]) -> Float[Array, "K"]:
    """The long-run law of a reducible chain: that of each closed class, times the chance of ending in the class."""
    reach, same = reachable(log_matrix > -jnp.inf), np.eye(len(log_matrix), dtype=bool)
    recurrent = jnp.all(~reach | reach.T, axis=1)
    # Where the chain ends does not depend on how long it stays anywhere, so only its moves are followed.
    log_moves = jnp.where(same, -jnp.inf, log_matrix)
    moves = jnp.where(recurrent[:, None], same, jax.nn.softmax(log_moves, axis=1))

    def square(_: Array, matrix: Array) -> Array:
        product = matrix @ matrix
        return product / product.sum(axis=1, keepdims=True)

    entered = jnp.exp(log_initial) @ jax.lax.fori_loop(0, _SQUARINGS, square, moves)
    averaged = log_stationary(log_matrix)
    within_class = averaged - log_total(jnp.where(reach, averaged, -jnp.inf), 1)
    return jnp.where(recurrent, within_class + jnp.log(jnp.sum(reach * entered, axis=1)), -jnp.inf)


def _long_run(repeated: Repeated, params: Params) -> tuple[Float[Array, "K"], Float[Array, "K"]]:
    """Mean spell lengths, which are time in a regime over exits from it, and shares of time."""
    transitions, used = repeated
    cycle = transitions.log_typical_cycle(params)
    same = np.eye(cycle.shape[1], dtype=bool)
    used = jnp.ones(len(cycle), bool) if used is None else used
    cycle = jnp.where(used[:, None, None], cycle, np.where(same, 0, -np.inf))
    leave = log_total(jnp.where(same, -jnp.inf, cycle), 2)
    if transitions.irreducible or transitions.log_initial is None:
        first = log_stationary(log_product(cycle))
    else:
        first = _log_limit(log_product(cycle), transitions.log_initial)
    if len(cycle) == 1:
        return jnp.exp(-leave[0]), jnp.exp(first)
    before = jax.lax.scan(lambda shares, matrix: (log_total(shares[:, None] + matrix), shares), first, cycle)[1]
    time = log_total(jnp.where(used[:, None], before, -jnp.inf))
    exits = log_total(before + leave)
    period = jnp.sum(used)
    transient = period * jnp.exp(-log_total(leave))
    return jnp.where(time == -jnp.inf, transient, jnp.exp(time - exits)), jnp.exp(time) / period


def repeated_transitions(problem: Problem, process: Process) -> tuple[Repeated, str | None]:
    bound, data = problem.padded.transitions.part(process), problem.data
    return problem.model.transitions_of(process).repeated(
        bound, data, problem.model.layout.skip, padded_length(len(data))
    )


def long_run(run: Run, process: Process, draws: int = DRAWS) -> xr.Dataset:
    problem = run.problem
    repeated, note = repeated_transitions(problem, process)
    params = problem.target.transitions.local(process, some_params(run, draws))
    durations, shares = over_draws(_long_run, repeated, params, size=2048)
    attrs = mark(xr.Dataset(), note).attrs
    if assumption := problem.model.transitions_of(process).long_run_note:
        attrs["note"] = assumption
    dims = ("sample", "regime")
    return xr.Dataset(
        {"duration": (dims, durations, attrs), "share": (dims, shares, attrs)},
        coords={"regime": list(problem.model.labels_of(process))},
    )
