"""Durations, several processes and pooled sequences, alone and together, against every path."""

import functools
import itertools

import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from oracles import Enumeration, assert_frequencies, stationary
from scipy import special

import jaxms
from jaxms import DurationDependent, HamiltonAR, Logistic, Periodic, SwitchingRegression
from jaxms.analysis.draws import analysis_keys, over_draws
from jaxms.hmm.moves import JointMoves, Moves
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.posterior.values import internal_values
from jaxms.sampler.paths import propose_path
from jaxms.studies.design import Design
from jaxms.studies.real_time import carried_forward

rng = np.random.default_rng(3)
DATES = pd.period_range("2000Q2", periods=12, freq="Q")
Y, X = 3 + 2 * rng.normal(size=12), rng.normal(1, 1, size=(12, 1))
MATRIX, OTHER, QUARTERLY = (
    np.array([[0.7, 0.3], [0.45, 0.55]]),
    np.array([[0.9, 0.1], [0.3, 0.7]]),
    rng.dirichlet([1, 1], (4, 2)),
)
A, B, CAP = np.array([[0, -1.5], [0.4, 0]]), np.array([[0, 0.8], [-0.5, 0]]), 3
AGED = {"transition_intercept": A, "transition_beta": B}
BY_AGE = special.softmax(A + B * np.arange(1, CAP + 1)[:, None, None], axis=-1)


def with_ages():
    """The chain on (regime, age)."""
    matrix = np.zeros((2, CAP, 2, CAP))
    for regime, age in np.ndindex(2, CAP):
        matrix[regime, age, regime, min(age + 1, CAP - 1)] = BY_AGE[age, regime, regime]
        matrix[regime, age, 1 - regime, 0] = BY_AGE[age, regime, 1 - regime]
    return matrix, stationary(matrix.reshape(2 * CAP, -1)).reshape(2, CAP)


def aged(path, rows):
    """With each age of the first spell."""
    matrix, first = with_ages()
    law = np.diag(first[path[0]])
    for earlier, later in itertools.pairwise(path):
        law = law @ matrix[earlier, :, later]
    return law.sum(axis=1)


def markov(matrix):
    return lambda path, rows: stationary(matrix)[path[0]] * matrix[path[:-1], path[1:]].prod()


def periodic(path, rows):
    quarters = DATES.quarter[rows] - 1
    first = stationary(np.linalg.multi_dot([QUARTERLY[(quarters[0] + step) % 4] for step in range(1, 5)]))
    return first[path[0]] * QUARTERLY[quarters[1:], path[:-1], path[1:]].prod()


def logistic(path, rows):
    matrices = special.softmax(A + B * X[rows, :, None], axis=-1)
    return stationary(matrices[0])[path[0]] * matrices[np.arange(1, len(path)), path[:-1], path[1:]].prod()


def both(first, second):
    return lambda path, rows: first(path // 2, rows) * second(path % 2, rows)


def prefixed(name, params):
    return {f"{name}_{key}": value for key, value in params.items()}


REGRESSION = {"intercept": [1, 3], "ar": [0.3], "beta": [0.2], "variance": [2, 5]}
HAMILTON = {"mean": [2, 4], "ar": [0.5, -0.3], "beta": [0.2], "variance": 3}
GARCH = {"omega": [0.4, 2], "alpha": [0.1, 0.2], "beta": [0.5, 0.7], "intercept": 3}
TWO = {"regimes": {"cycle": 2, "volatility": 2}}
SPLIT = TWO | {"lags": 1, "switching": {"cycle": "intercept", "volatility": "variance"}}
PLAIN_TWO = {"cycle_transition": MATRIX, "volatility_transition": OTHER}
JOINT = {"intercept": [1, 1, 3, 3], "variance": [2, 5, 2, 5]}


def regression(params):
    return lambda rows: oracles.regression(params, Y[rows], X[rows], (1,))


def hamilton(params, order=2):
    return lambda rows: oracles.hamilton(params, Y[rows], X[rows], order, False)


class Case:
    def __init__(self, model, params, density, chance, *spans):
        self.model, self.params, self._density, self._chance = model, params, density, chance
        self.spans, self.skip = [np.arange(*span) for span in spans], model.layout.skip

    def truth(self, rows, over_ages=np.sum):
        regimes, dates = self.model.regime_count, len(rows) - self.skip
        exact = Enumeration(self._density(rows), np.ones((dates, regimes, regimes)), np.ones(regimes))
        return exact.under(np.log([over_ages(self._chance(path, rows[self.skip :])) for path in exact.paths]))

    def beside(self, rows):
        return dict.fromkeys(
            {"exog", "transition_exog"} & {*self.model.reads, *self.model.all_transitions.reads}, X[rows]
        )

    def data(self, spans):
        rows = np.concatenate(spans)
        labels = np.repeat(list("abc")[: len(spans)], list(map(len, spans)))
        return {
            "y": pd.Series(Y[rows], DATES[rows]),
            "sequences": labels if len(spans) > 1 else None,
            **self.beside(rows),
        }

    def fit(self, spans, paths=None):
        data = self.data(spans)
        problem = bind(self.model, observe(**data))
        params = problem.target.to_user(internal_values(problem, self.params))  # with the derived ones
        return point_fit(self.model, params, path=paths, **data)


CASES = {
    "durations": Case(
        SwitchingRegression(lags=1, transitions=DurationDependent(CAP)),
        REGRESSION | AGED,
        regression(REGRESSION),
        aged,
        (0, 8),
    ),
    "durations, hamilton": Case(
        HamiltonAR(lags=2, initial="conditional", transitions=DurationDependent(CAP)),
        HAMILTON | AGED,
        hamilton(HAMILTON),
        aged,
        (0, 8),
    ),
    "processes": Case(
        SwitchingRegression(**SPLIT),
        REGRESSION | PLAIN_TWO,
        regression(REGRESSION | JOINT),
        both(markov(MATRIX), markov(OTHER)),
        (0, 6),
    ),
    "processes, hamilton, periodic": Case(
        HamiltonAR(
            **TWO,
            lags=1,
            switching={"cycle": "mean", "volatility": "variance"},
            initial="conditional",
            transitions={"volatility": Periodic("quarter")},
        ),
        HAMILTON | {"ar": [0.5], "variance": [2, 5]} | PLAIN_TWO | {"volatility_transition": QUARTERLY},
        hamilton(HAMILTON | {"ar": [0.5], "mean": [2, 2, 4, 4], "variance": [2, 5, 2, 5]}, 1),
        both(markov(MATRIX), periodic),
        (0, 5),
    ),
    "sequences": Case(
        SwitchingRegression(lags=1),
        REGRESSION | {"transition": MATRIX},
        regression(REGRESSION),
        markov(MATRIX),
        (0, 5),
        (3, 5),
        (6, 10),
    ),
    "sequences, garch, periodic": Case(
        jaxms.SwitchingGARCH(transitions=Periodic("quarter")),
        GARCH | {"transition": QUARTERLY},
        lambda rows: oracles.garch(GARCH, Y[rows]),
        periodic,
        (0, 5),
        (6, 10),
    ),
    "sequences, hamilton, durations": Case(
        HamiltonAR(lags=2, transitions=DurationDependent(CAP)),
        HAMILTON | AGED,
        hamilton(HAMILTON),
        aged,
        (0, 5),
        (4, 8),
    ),
    "all three, logistic": Case(
        SwitchingRegression(**SPLIT, transitions={"cycle": Logistic(), "volatility": DurationDependent(CAP)}),
        REGRESSION | prefixed("cycle", AGED | {"transition_beta": B[..., None]}) | prefixed("volatility", AGED),
        regression(REGRESSION | JOINT),
        both(logistic, aged),
        (0, 4),
        (6, 9),
    ),
}
FAST = ("durations", "processes", "sequences")


@pytest.fixture(
    scope="module", params=[pytest.param(name, marks=() if name in FAST else pytest.mark.slow) for name in CASES]
)
def case(request):
    return CASES[request.param]


def test_likelihood_probabilities_and_scores(case):
    truths, fit = [case.truth(rows) for rows in case.spans], case.fit(case.spans)
    total = sum(truth.log_likelihood for truth in truths)
    assert jaxms.log_likelihood(case.model, case.params, **case.data(case.spans)) == pytest.approx(total, rel=1e-10)
    assert fit.residuals(draws=4)["log_score"].sum() == pytest.approx(total, rel=1e-10)
    for kind, expected in (("smoothed", None), ("filtered", 0), ("predicted", 1)):
        exact = np.concatenate([truth.smoothed if expected is None else truth.given(expected) for truth in truths])
        np.testing.assert_allclose(fit.regime_probabilities(kind, draws=4), exact, atol=1e-10)
    if len(case.model.processes) > 1:
        own = fit.regime_probabilities("predicted", process="volatility", draws=4)
        np.testing.assert_allclose(own, exact[:, :2] + exact[:, 2:], atol=1e-10)
    if len(case.spans) > 1:
        assert fit.regime_probabilities(draws=4).loc["b"].index.equals(DATES[case.spans[1][case.skip :]].rename("time"))


def _path(shared, key):
    return propose_path(key, *shared)[0]


def test_paths(case):
    problem = case.fit(case.spans).run.problem
    shared = (problem.padded, internal_values(problem, case.params))
    drawn = over_draws(_path, shared, analysis_keys(0, 20_000), size=512, as_chains=True)[:, : len(problem.index)]
    truths, regimes = [case.truth(rows) for rows in case.spans], case.model.regime_count
    posterior = functools.reduce(np.kron, (truth.posterior for truth in truths))
    numbers = drawn[:, problem.has_regime] @ regimes ** np.arange(problem.has_regime.sum())[::-1]
    assert_frequencies(np.bincount(numbers, minlength=len(posterior)), posterior)


@pytest.mark.slow
def test_the_most_likely_path(case):
    """With durations, it goes with the likeliest age of the first spell."""
    expected = [truth.paths[truth.posterior.argmax()] for truth in (case.truth(rows, np.max) for rows in case.spans)]
    found = case.fit(case.spans).most_likely_path(draws=4)
    assert found.tolist() == [case.model.regime_labels[regime] for regime in np.concatenate(expected)]


@pytest.mark.slow
def test_forecasts_and_updates(case):
    """Of the last sequence, two dates ahead."""
    generator, rows = np.random.default_rng(0), case.spans[-1]
    later, truths = rows[-1] + np.arange(1, 3), [case.truth(own) for own in case.spans]
    longer, drawn = (
        case.truth(np.append(rows, later)),
        [generator.choice(own.paths, 4000, p=own.posterior) for own in truths],
    )
    paths = np.concatenate([np.pad(own, ((0, 0), (case.skip, 0))) for own in drawn], axis=1)[:, case.skip :]
    fit, own = case.fit(case.spans, paths), {"sequence": "abc"[len(case.spans) - 1]} if len(case.spans) > 1 else {}
    forecast = fit.forecast(2, **case.beside(later), **own, draws=4000)
    for step in range(2):
        counts = np.bincount(forecast.regimes[:, step], minlength=case.model.regime_count)
        assert_frequencies(counts, longer.given(step + 1)[step - 2])
    update = fit.update(pd.Series(Y[later], DATES[later]), **case.beside(later), **own, draws=4)
    assert update.log_score == pytest.approx(longer.log_likelihood - truths[-1].log_likelihood)
    np.testing.assert_allclose(update.regime_probabilities, longer.given(0)[-2:], atol=1e-10)


@pytest.mark.slow
def test_a_backtest_two_dates_ahead_follows_the_ages():
    case, rows, count = CASES["durations, hamilton"], np.arange(10), 8192
    design = Design(observe(**case.data([rows])), 2, None, 2, False, (0.5,), count)
    fit = case.fit(case.spans, np.zeros((count, 8)))
    found = next(carried_forward(design, fit.run, 7))
    truth, generator = case.truth(rows), np.random.default_rng(0)
    chosen = generator.choice(truth.paths, count, p=special.softmax(truth.log_prior + truth.terms[:, :8].sum(axis=1)))
    means, (first, second) = np.array(HAMILTON["mean"])[chosen] + 0.2 * X[rows, 0], HAMILTON["ar"]
    deviations = Y[rows] - means
    expected = means[:, 9] + first * (first * deviations[:, 7] + second * deviations[:, 6]) + second * deviations[:, 7]
    oracles.assert_within_errors(found["mean"], expected.mean(), np.sqrt((2 * expected.var() + 0.75) / count))


def _by_factors(shared, key):
    return shared[1].draw_path_and_likelihood(shared[0], key)


def test_the_filter_that_moves_one_process_at_a_time_has_the_joint_law(x64):
    generator, sizes = np.random.default_rng(0), (2, 3, 2)
    matrices = [generator.dirichlet(np.ones(size), (3, size)) for size in sizes]
    joint = np.array([functools.reduce(np.kron, each) for each in zip(*matrices, strict=True)])
    first, log_densities = np.full(12, 1 / 12), generator.normal(size=(3, 12))
    exact = Enumeration(lambda path: log_densities[np.arange(3), path], joint, first)
    moves = JointMoves(np.log(first), tuple(Moves(np.zeros(len(own[0])), np.log(own)) for own in matrices))
    paths, values = over_draws(_by_factors, (log_densities, moves), analysis_keys(0, 40_000), size=512, as_chains=True)
    np.testing.assert_allclose(values, exact.log_likelihood)
    assert_frequencies(np.bincount(paths @ 12 ** np.arange(3)[::-1], minlength=12**3), exact.posterior)


def test_durations_shares_and_hazards_by_age():
    fit, (matrix, law) = CASES["durations"].fit([np.arange(8)]), with_ages()
    exits = [np.sum(law[regime] * matrix[regime, :, 1 - regime, 0]) for regime in range(2)]
    np.testing.assert_allclose(fit.long_run_shares()["median"], law.sum(axis=1))
    np.testing.assert_allclose(fit.durations()["median"], law.sum(axis=1) / exits)
    np.testing.assert_allclose(fit.hazard()["median"], BY_AGE[:, [0, 1], [1, 0]].T.ravel())
    np.testing.assert_allclose(fit.transition_probabilities()["median"], BY_AGE.ravel())


def test_a_second_process_of_one_regime_changes_nothing():
    plain = SwitchingRegression(lags=1, switching="intercept")
    named = plain.replace(regimes={"cycle": 2, "volatility": 1}, switching=SPLIT["switching"])
    params, y = {"intercept": [1, 3], "ar": [0.3], "variance": 2}, Y
    expected = jaxms.log_likelihood(plain, params | {"transition": MATRIX}, y)
    assert jaxms.log_likelihood(named, params | {"cycle_transition": MATRIX}, y) == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_durland_and_mccurdys_maximum():
    model = HamiltonAR(lags=4, initial="conditional", transitions=DurationDependent(max_age=9))
    maximum = jaxms.maximize(model, jaxms.datasets.gnp_growth())
    assert maximum.log_likelihood == pytest.approx(-176.2405, abs=1e-3)
    np.testing.assert_allclose(maximum.params["mean"], [-0.448, 1.146], atol=2e-3)
    for name, staying in (("transition_intercept", [6.521, 4.305]), ("transition_beta", [-1.349, -0.243])):
        np.testing.assert_allclose(-maximum.params[name][[0, 1], [1, 0]], staying, rtol=0.01)
