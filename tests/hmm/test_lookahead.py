"""Chains with histories and ages, in every form, against every path."""

import itertools

import jax
import numpy as np
import pytest
from oracles import assert_frequencies
from scipy.special import log_softmax, logsumexp

import jaxms
from jaxms.analysis.draws import analysis_keys
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.hmm import lookahead
from jaxms.hmm.aged import AgedMoves
from jaxms.hmm.densities import Factored, table
from jaxms.hmm.moves import Moves
from jaxms.hmm.recursions import LINEAR
from jaxms.hmm.statistics import spell_ages
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind

LENGTH = 6


def _draws(keys, log_densities, moves):
    paths, values = over_chains(lambda key: moves.draw_path_and_likelihood(log_densities, key), keys.T)
    return paths.T, values[0], moves.quick_log_likelihood(log_densities)


def _every_path(logs, moves, memory):
    """Summed over the age at each start. Regime 0 stands in before the first date."""
    entries, matrices = moves.by_age(restarts=False)
    fresh = (np.arange(LENGTH) == 0) | (False if getattr(moves, "fresh", None) is None else moves.fresh)
    entries, matrices = np.asarray(entries[0]), np.asarray(matrices[0])
    (regimes, ages), totals = entries.shape, []
    for path in itertools.product(range(regimes), repeat=LENGTH):
        terms = []
        for first_ages in itertools.product(range(ages), repeat=fresh.sum()):
            value, age, first_ages = 0, None, iter(first_ages)
            for t, now in enumerate(path):
                if fresh[t]:
                    value += entries[now, age := next(first_ages)]
                else:
                    value += matrices[age, path[t - 1], now]
                    age = min(age + 1, ages - 1) if now == path[t - 1] else 0
                value += logs[t, sum(path[t - lag] * regimes ** (memory - lag) for lag in range(min(t, memory) + 1))]
            terms.append(value)
        totals.append(logsumexp(terms))
    return np.array(totals)


def _moves(rng, regimes, ages, restarts):
    matrices = log_softmax(rng.normal(size=(1, ages, regimes, regimes)), axis=-1)
    entry = log_softmax(rng.normal(size=(1, regimes, ages)))
    if ages == 1:
        return Moves(entry[0, :, 0], matrices[0])
    fresh = np.arange(LENGTH) == 3 if restarts else None
    return AgedMoves(log_entry=entry, log_matrices=matrices, spells=tuple(range(regimes)), fresh=fresh)


def _factored(rng, regimes, memory, scale):
    """No date reads a regime from before the first."""
    rest = rng.normal(size=(memory + 1, regimes ** (memory + 1)))
    for date in range(memory):
        rest[date] = rest[date, : regimes ** (date + 1)].repeat(regimes ** (memory - date))
    return Factored(
        level=rng.normal(size=(LENGTH, regimes)),
        slope=scale * rng.normal(size=(LENGTH, regimes)) * (np.arange(LENGTH) >= memory)[:, None],
        newer=rng.normal(size=(regimes, regimes ** (memory // 2))),
        older=rng.normal(size=(regimes, regimes ** (memory - memory // 2))),
        rest=rest,
        scored=np.arange(LENGTH) != 4,
    )


@pytest.mark.parametrize(
    ("regimes", "memory", "ages", "restarts", "gpu"),
    [
        (2, 3, 1, False, False),
        (2, 0, 3, True, False),
        (2, 0, 3, True, True),
        *(
            pytest.param(*sizes, gpu, marks=pytest.mark.slow)
            for sizes in [(3, 2, 1, False), (2, 3, 5, False), (3, 0, 2, True), (3, 1, 7, False)]
            for gpu in (False, True)
        ),
    ],
)
def test_paths_and_likelihood_are_exact_with_and_without_underflow(regimes, memory, ages, restarts, gpu, x64, request):
    if gpu:
        request.getfixturevalue("gpu_forms")
    rng = np.random.default_rng(0)
    for scale in (1, 30, 3000):
        moves, densities = _moves(rng, regimes, ages, restarts), _factored(rng, regimes, memory, scale)
        logs = np.asarray(table(densities))
        expected = _every_path(logs, moves, memory)
        paths, *values = compiled(_draws)(analysis_keys(0, 4000), densities if memory else logs, moves)
        np.testing.assert_allclose(values, logsumexp(expected), rtol=1e-12)
        counts = np.bincount(np.asarray(paths) @ regimes ** np.arange(LENGTH)[::-1], minlength=len(expected))
        assert_frequencies(counts, np.exp(expected - logsumexp(expected)))


def test_logs_are_needed_only_far_out(x64):
    rng = np.random.default_rng(0)
    moves = _moves(rng, 2, 3, restarts=False)

    @jax.jit
    def in_probabilities(densities):
        return lookahead._kept_its_digits(lookahead._sum_back(LINEAR, densities, moves.graph(densities)))

    assert [bool(in_probabilities(_factored(rng, 2, 3, scale))) for scale in (30, 3000)] == [True, False]


@pytest.mark.parametrize(
    "options",
    [
        {"lags": 3, "switching": ("mean", "variance", "ar")},
        {"lags": (1, 4), "initial": "conditional"},
        {"regimes": 3, "lags": 2, "switching": "variance"},
    ],
)
def test_hamiltons_factored_densities_are_those_along_each_history(options, x64):
    y, exog = np.random.default_rng(0).normal(size=(2, 20))
    target = bind(jaxms.HamiltonAR(**options), observe(y, exog, known_regimes={7: 1})).padded.tempered(0.7)

    @jax.jit
    def both(key):
        params, equation = target.equation.draw_start(key) | target.transitions.draw_start(key), target.equation
        factored = target.likelihood.path_densities(params, target.transitions.moves(params))
        assert isinstance(factored, Factored)
        allowed = target.prior.log_allowed()
        along = equation.by_history(lambda path: target.likelihood.log_densities_along(params, path))
        return table(factored), along + allowed.repeat(along.shape[1] // target.regimes, axis=1)

    np.testing.assert_allclose(*both(analysis_keys(0, 1)[0]), atol=1e-11)


@pytest.mark.parametrize("gpu", [False, True])
def test_ages_count_from_each_start_up_to_the_cap(gpu, request):
    if gpu:
        request.getfixturevalue("gpu_forms")
    path, fresh = np.array([0, 0, 0, 1, 1, 1, 1, 1, 1, 0], np.int8), np.isin(np.arange(10), [0, 8])
    ages = compiled(spell_ages, cap=3)(path, fresh, np.array([2] * 8 + [1] * 2))
    assert np.asarray(ages).tolist() == [2, 3, 3, 0, 1, 2, 3, 3, 1, 0]
