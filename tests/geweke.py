"""Geweke's (2004) joint-distribution test of a whole sweep, for any model.

Thousands of independent chains start from the joint law of parameters, regimes and data, and then alternate a sweep
with a fresh draw of the data. If the sweep is right they stay in that law. Each chain's average of a test function is
compared with its value at the chain's exact start, so the standard errors come from independent differences.
"""

import jax
import jax.numpy as jnp
import numpy as np
from oracles import z_limit
from scipy.special import softmax

from jaxms.analysis.draws import analysis_keys, joined, take
from jaxms.analysis.prior import prior_draws
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.backend.reductions import pick
from jaxms.backend.trees import with_precision
from jaxms.inputs.observations import observe
from jaxms.numerics import random
from jaxms.numerics.mixture import fit_mixture
from jaxms.parameters.state import State
from jaxms.parameters.variables import flatten, pinned
from jaxms.posterior.binding import bind
from jaxms.posterior.options import Gaps, KnownRegimes
from jaxms.posterior.simulation import generate
from jaxms.sampler import sweep
from jaxms.sampler.adaptation import proposals
from jaxms.sampler.adaptation.proposals import coordinates
from jaxms.sampler.tuning import Tuning, Workload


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
    own = jnp.tanh(flatten(target.likelihood.variables, state.params) / 2)
    inside = (state.path == jnp.arange(target.regimes)[:, None]).astype(float)
    fit = jnp.tanh(target.likelihood.log_densities_along(state.params, state.path) / 4)
    first = jnp.exp(target.transitions.log_first(state.params))
    path = jnp.stack(
        [inside[0, 0], inside[0].mean(), (state.path[1:] != state.path[:-1]).mean(dtype=float), first @ inside[:, 0]]
    )
    return jnp.concatenate([own, own**2, own * jnp.roll(own, 1), own * path[0], own * path[1], path, inside[-1], fit])


def _sweep(key, target, state, tuning):
    """With jumps: a whole sweep, and then two that only jump, of which the second is handed its weight."""
    if tuning.proposal is None:
        carry, info = sweep.sweep(key, target, sweep.Carry.of(state), tuning)
        return carry.state, info

    def one_sweep(carry, number):
        return sweep.sweep(random.fold_in(key, number), target, carry, tuning, number, number == 2)

    carry, info = jax.lax.scan(one_sweep, sweep.Carry.of(state), jnp.arange(3))
    accepted = {name: shares.mean() for name, shares in info.accepted.items()}
    return carry.state, sweep.Info(accepted, jax.tree.map(jnp.any, info.failed))


def _unfixed(target, params):
    """How many variables have left their fixed values, which what users see would not show."""
    held = pinned(target.variables, target.equation.units, params)
    return sum(~jnp.allclose(params[name], held[name], atol=1e-5) for name in held if held[name] is not params[name])


def _chain(shared, key, params, path, rounds):
    base, tuning = shared
    state = State(params, path)
    if gaps := base.option(Gaps):
        state = state.having(missing=jnp.zeros(gaps.rows.shape))

    def step(state, key):
        first, second = random.split(key)
        target, before = _observe(first, base, state)
        after, info = _sweep(second, target, before, tuning)
        features = jax.vmap(lambda state: _features(target, state))(
            jax.tree.map(lambda *pair: jnp.stack(pair), before, after)
        )
        moved = [
            jnp.any(after.params[name] != before.params[name])
            for name, v in base.likelihood.variables.items()
            if v.support.size
        ]
        return after, (
            features,
            jnp.array([*moved, jnp.any(after.path != before.path) | (base.regimes == 1)]),
            sum(info.failed.values()) + _unfixed(target, after.params),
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
    results = over_chains(lambda own: _chain(shared, *own, rounds), each)
    return jax.tree.map(lambda values: jnp.moveaxis(values, -1, 0), results)


def z_scores(model, y, *, jumps=False, dtype="float64", chains=4096, rounds=16, tamper=lambda target: target, **data):
    """Of the drift from the start, and of the change across a single sweep."""
    problem = bind(model, observe(y, **data))
    params, paths = prior_draws(problem, chains, seed=0)
    tuning = Tuning()
    if jumps:
        feature = tuning.with_room_for_jumps(problem.target).feature
        feature = None if feature is None else feature[::-1]  # not the one that the model is ordered by
        points = coordinates(problem.target, {name: values[None] for name, values in params.items()}, feature)[0]
        # Off centre and bent too far on purpose: a wrong proposal density must not go unnoticed.
        warp = proposals.warp_for(problem.target, points)
        warp = warp._replace(tanh=np.clip(warp.tanh + 0.1, -0.8, 0.8))
        proposal = fit_mixture(warp.forward(0.9 * points + 0.1)[0], 2).replace(warp=warp)
        tuning = Tuning(Workload(jumps=1, gibbs_period=3), proposal, feature)
    shared, each = (tamper(problem.target), tuning), (analysis_keys(1, chains), params, paths)
    shared, each = with_precision((shared, each), dtype)
    with jax.enable_x64(dtype == "float64"):
        program = compiled(_tile, rounds=rounds)
        parts = [program(shared, take(each, np.arange(first, first + 256))) for first in range(0, chains, 256)]
    drift, change, moved, failed, jumped = joined(parts)
    assert not failed.any(), "a block failed numerically, or moved a fixed value"
    assert moved.mean(axis=0).min() > 0.2, "a sweep that hardly moves would pass for the wrong reason"
    assert jumped.mean() > 0.001, "jumps that are never accepted would not be tested"
    differences = np.column_stack([drift, change])
    differences = differences[:, differences.std(axis=0) > 1e-12]
    return differences.mean(axis=0) / differences.std(axis=0) * np.sqrt(chains)


def passes(z):
    return np.abs(z).max() < z_limit(len(z))


def data_of(options):
    return {name: value for name, value in options.items() if name not in ("jumps", "dtype", "chains", "rounds")}


def _tempered_chain(target, key, params, path):
    first, second = random.split(key)
    if gaps := target.option(Gaps):
        params = params | gaps.draw_start(first)
    before = State(params, path)
    log_weight = jnp.sum(target.likelihood.log_densities_along(params, path) + pick(target.prior.log_allowed().T, path))
    after = jax.lax.scan(
        lambda state, key: (_sweep(key, target, state, Tuning())[0], None), before, random.split(second, 4)
    )[0]
    features = jax.vmap(lambda state: _features(target, state))(
        jax.tree.map(lambda *pair: jnp.stack(pair), before, after)
    )
    return log_weight, features[1] - features[0]


def _tempered_tile(target, each):
    return over_chains(lambda own: _tempered_chain(target, *own), each)


def tempered_z_scores(model, y, *, power=0.15, count=2**16, tamper=lambda target: target, **options):
    """A tempered target generates no data, so draws from the prior are weighted to it, which sweeps must keep."""
    problem = bind(model, observe(y, **data_of(options)))
    each = with_precision((analysis_keys(1, count), *prior_draws(problem, count, seed=0)), "float64")
    target, parts = with_precision(tamper(problem.target.tempered(power)), "float64"), []
    with jax.enable_x64(True):
        for first in range(0, count, 256):
            tile = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), take(each, np.arange(first, first + 256)))
            parts.append([np.transpose(part) for part in compiled(_tempered_tile)(target, tile)])
    log_weights, changes = joined(parts)
    weights = softmax(np.nan_to_num(log_weights, nan=-np.inf))
    assert 1 / np.sum(weights**2) > 200, f"{1 / np.sum(weights**2):.0f} effective draws are too few to see anything"
    terms = weights[weights > 0, None] * changes[weights > 0]
    terms = terms[:, np.abs(terms).max(axis=0) > 1e-12]
    return terms.sum(axis=0) / np.sqrt(np.sum(terms**2, axis=0))


def _swept(target, each):
    def one(own):
        key, params, path = own
        state, info = _sweep(key, target, State(params, path), Tuning())
        return state.params, state.path, info

    return over_chains(one, each)


def tuned_and_plain(model, y, **options):
    """One sweep as the sampler compiles it, and under plain `vmap`, on the same random numbers."""
    problem = bind(model, observe(y, **data_of(options)))
    each = (analysis_keys(1, 64), *prior_draws(problem, 64, seed=0))
    arguments = with_precision(
        (problem.target, jax.tree.map(lambda values: np.moveaxis(values, 0, -1), each)), "float64"
    )
    return compiled(_swept)(*arguments), jax.jit(_swept)(*arguments)
