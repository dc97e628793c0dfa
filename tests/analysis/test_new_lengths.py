"""Padding lets series of many lengths share their programs, and changes no result."""

import contextlib

import jax
import jax.extend
import numpy as np
import pandas as pd
import pytest
from analysis.pinned import CASES, point_fit
from unsampled import fit_of

import jaxms
from jaxms.analysis.prediction.sequential import pointwise_log_likelihood
from jaxms.analysis.prior import prior_draws, prior_params
from jaxms.posterior.binding import Problem

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ApproximationWarning")

Y = jaxms.datasets.gnp_growth()
PARAMS = {"intercept": [-0.3, 1.1], "variance": 0.7, "transition": [[0.75, 0.25], [0.1, 0.9]]}
MODEL = jaxms.SwitchingRegression(switching="intercept")


@contextlib.contextmanager
def new_programs():
    """Those that are compiled or only traced, and those that are read from disk in their place."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(event)

    before = set(map(id, jax.extend.backend.get_backend().live_executables()))
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    seen.extend(set(map(id, jax.extend.backend.get_backend().live_executables())) - before)


def everyday_verbs(length, count):
    fit = point_fit(MODEL, PARAMS, Y[:length])
    fit.regime_probabilities(), fit.durations(), fit.update(Y[length : length + count])
    fit.forecast(count).density(np.arange(count))
    jaxms.log_likelihood(MODEL, PARAMS, Y[:length])


def other_verbs(length, count):
    y = Y[:length].mask(np.isin(np.arange(length), 9 + np.arange(count)))
    model = MODEL.replace(transitions=jaxms.Periodic("quarter", initial=[0.5, 0.5]), visit_all=True)
    params = PARAMS | {"transition": [PARAMS["transition"]] * 4, "missing": np.zeros(count)}
    fit = point_fit(model, params, y, np.arange(length) % 2, known_regimes={"1951Q3": 1})
    fit.residuals(), fit.residuals("realized"), fit.predictive_check(), fit.impulse_responses(count), fit.durations()
    pointwise_log_likelihood(fit.run), prior_params(fit.run.problem, 0), prior_draws(fit.run.problem, 10, 0)
    best = jaxms.maximize(MODEL, y, starts=8)
    best.regime_probabilities()
    rng = np.random.default_rng(0)
    draws = {
        "intercept": best.params["intercept"] + 0.1 * rng.normal(size=(400, 2)),
        "variance": best.params["variance"] * rng.lognormal(0, 0.1, 400),
        "transition": np.stack([rng.dirichlet([8, 2], 400), rng.dirichlet([2, 8], 400)], axis=1),
    }
    fit_of(MODEL, draws, Y[:length]).evidence(draws=200)


@pytest.mark.filterwarnings("ignore:The evidence needs converged chains")  # its few draws are made up
@pytest.mark.parametrize("verbs", [everyday_verbs, pytest.param(other_verbs, marks=pytest.mark.slow)])
def test_a_new_length_needs_no_new_program(verbs):
    verbs(101, 3)
    with new_programs() as seen:
        verbs(110, 4)
    assert not seen


def test_the_count_sees_a_length_of_another_size():
    with new_programs() as seen:
        jaxms.log_likelihood(MODEL, PARAMS, np.resize(Y, 777))
    assert seen


def results(case):
    fit = case.fit(np.arange(case.dates) % case.model.regimes)
    return [
        fit.regime_probabilities(statistic="mean", kind="predicted"),
        fit.regime_probabilities(),
        fit.residuals("realized"),
        fit.forecast(2, **case.later, draws=50).draws.to_dataframe("y"),
    ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hamilton, periodic, gap", "covariates, logistic, known regime"])
def test_padding_changes_no_result(name, monkeypatch):
    """The table of verbs and options holds padded results to enumeration too, which knows of no padding."""
    padded = results(CASES[name])
    monkeypatch.setattr(Problem, "padded", property(lambda problem: problem.target))
    for with_padding, without in zip(padded, results(CASES[name]), strict=True):
        pd.testing.assert_frame_equal(with_padding, without, rtol=1e-10, atol=1e-12)
