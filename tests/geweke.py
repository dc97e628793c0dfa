"""Geweke's (2004) joint-distribution test of a whole sweep, for any model.

Thousands of independent chains start from the joint law of parameters, regimes and data, and then alternate a sweep
with a fresh draw of the data. If the sweep is right they stay in that law. Each chain's average of a test function is
compared with its value at the chain's exact start, so the standard errors come from independent differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
from oracles import z_limit

from jaxms.analysis.draws import analysis_keys, joined, take
from jaxms.analysis.prior import prior_draws
from jaxms.backend.compiling import compiled
from jaxms.backend.lane_map import over_lanes
from jaxms.backend.trees import with_precision
from jaxms.engine.crew import coordinates
from jaxms.inputs.observations import observe
from jaxms.numerics import random
from jaxms.numerics.mixture import fit_mixture
from jaxms.parameters.variables import State, flatten
from jaxms.posterior.binding import bind
from jaxms.posterior.options import Gaps, KnownRegimes
from jaxms.posterior.simulation import generate
from jaxms.sampler import sweep
from jaxms.sampler.plan import Pace, Plan, Turn


def _observe(key, target, state):
    """New data given the state. Missing values and known regimes are read off the truth."""
    y = generate(key, target, state.params, state.path).y
    if gaps := target.option(Gaps):
        state = state.having(missing=y[gaps.rows, gaps.columns])
    if known := target.option(KnownRegimes):
        truth = jnp.stack([process.regime(state.path) for process in known.processes], axis=1)
        known = known.replace(regimes=jnp.where(known.regimes < 0, -1, truth))
        target = target.replace(options=(*target.without(KnownRegimes).options, known))
    return target.replace(equation=target.equation.replace(y=y)), state


def _features(target, state):
    """Bounded functions of the parameters, and of how they sit with the path and the data."""
    own = jnp.tanh(flatten(target.free_variables(missing=True), state.params) / 2)
    inside = (state.path == jnp.arange(target.regimes)[:, None]).astype(float)
    fit = jnp.tanh(target.log_densities_along(state.params, state.path) / 4)
    first = jnp.exp(target.law.log_first(state.params))
    path = jnp.stack(
        [inside[0, 0], inside[0].mean(), (state.path[1:] != state.path[:-1]).mean(dtype=float), first @ inside[:, 0]]
    )
    return jnp.concatenate([own, own**2, own * jnp.roll(own, 1), own * path[0], own * path[1], path, inside[-1], fit])


def _sweep(key, target, state, plan):
    """With jumps: a whole pass, and then two that only jump, of which the second is handed its weight."""
    if plan.proposal is None:
        return sweep.sweep(key, target, state, plan)

    def one_pass(state, number):
        turn = Turn(number, weighed=number == 2, shows_path=number == 2)
        return sweep.sweep(random.fold_in(key, number), target, state, plan, turn)

    state, info = jax.lax.scan(one_pass, state._replace(jump_weight=jnp.zeros(())), jnp.arange(3))
    accepted = {name: shares.mean() for name, shares in info.accepted.items()}
    return state._replace(jump_weight=None), sweep.Info(accepted, jax.tree.map(jnp.any, info.failed))


def _chain(shared, key, params, path, rounds):
    base, plan = shared
    state = base.with_scratch(State(params, path))
    if gaps := base.option(Gaps):
        state = state.having(missing=jnp.zeros(gaps.rows.shape))

    def step(state, key):
        first, second = random.split(key)
        target, before = _observe(first, base, state)
        after, info = _sweep(second, target, before, plan)
        features = jax.vmap(lambda state: _features(target, state))(
            jax.tree.map(lambda *pair: jnp.stack(pair), before, after)
        )
        moved = [
            jnp.any(after.params[name] != before.params[name])
            for name, v in base.free_variables(missing=True).items()
            if v.support.size
        ]
        return after, (
            features,
            jnp.array([*moved, jnp.any(after.path != before.path) | (base.regimes == 1)]),
            sum(info.failed.values()),
            info.accepted.get("jump", 1.0),
        )

    features, moved, failed, jumped = jax.lax.scan(step, state, random.split(key, rounds))[1]
    return (
        features[:, 1].mean(axis=0) - features[0, 0],
        (features[:, 1] - features[:, 0]).mean(axis=0),
        moved.mean(axis=0),
        failed.sum(),
        jumped.mean(),
    )


def _tile(shared, each, rounds):
    """With the chains laid out as the sampler lays them out."""
    each = jax.tree.map(lambda values: jnp.moveaxis(values, 0, -1), each)
    results = over_lanes(lambda own: _chain(shared, *own, rounds), each)
    return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), results)


def z_scores(model, y, *, jumps=False, dtype="float64", chains=4096, rounds=16, tamper=lambda target: target, **data):
    """Of the drift from the start, and of the change across a single sweep."""
    problem = bind(model, observe(y, **data))
    params, paths = prior_draws(problem, chains, seed=0)
    plan = Plan()
    if jumps:
        feature = plan.with_room_for_jumps(problem.target).feature
        feature = None if feature is None else feature[::-1]  # not the one that the model is ordered by
        points = coordinates(problem.target, {name: values[None] for name, values in params.items()}, feature)[0]
        # Off centre on purpose: a wrong proposal density must not go unnoticed.
        plan = Plan(Pace(tries=1, gibbs_period=3), fit_mixture(0.9 * points + 0.1, 2), feature)
    shared, each = (tamper(problem.target), plan), (analysis_keys(1, chains), params, paths)
    shared, each = with_precision((shared, each), dtype)
    with jax.enable_x64(dtype == "float64"):
        program = compiled(_tile, rounds=rounds)
        parts = [program(shared, take(each, np.arange(first, first + 256))) for first in range(0, chains, 256)]
    drift, change, moved, failed, jumped = joined(parts)
    assert not failed.any(), "a block failed numerically"
    assert moved.mean(axis=0).min() > 0.2, "a sweep that hardly moves would pass for the wrong reason"
    assert jumped.mean() > 0.001, "jumps that are never accepted would not be tested"
    differences = np.column_stack([drift, change])
    differences = differences[:, differences.std(axis=0) > 1e-12]
    return differences.mean(axis=0) / differences.std(axis=0) * np.sqrt(chains)


def passes(z):
    return np.abs(z).max() < z_limit(len(z))


def _swept(target, each):
    def one(own):
        key, params, path = own
        state, info = sweep.sweep(key, target, target.with_scratch(State(params, path)))
        return state.params, state.path, info

    return over_lanes(one, each)


def tuned_and_plain(model, y, **options):
    """One sweep as the sampler compiles it, and under plain `vmap`, on the same random numbers."""
    data = {name: value for name, value in options.items() if name not in ("jumps", "dtype", "chains", "rounds")}
    problem = bind(model, observe(y, **data))
    each = (analysis_keys(1, 64), *prior_draws(problem, 64, seed=0))
    arguments = with_precision(
        (problem.target, jax.tree.map(lambda values: np.moveaxis(values, 0, -1), each)), "float64"
    )
    return compiled(_swept)(*arguments), jax.jit(_swept)(*arguments)
