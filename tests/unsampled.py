"""Fits made with no sampling, for tests of what happens to their data."""

import numpy as np

import jaxms
from jaxms.engine.results import Run
from jaxms.engine.settings import Settings
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind

MODEL = jaxms.SwitchingRegression(switching="variance")
PARAMS = {"intercept": 0.0, "variance": [1e-6, 2e-6], "transition": [[0.9, 0.1], [0.2, 0.8]]}


def fit_of(model, draws, y, paths=None, **data):
    """A fit of one chain with these draws, and a path for each."""
    problem = bind(model, observe(y, **data))
    draws = {name: np.asarray(values, float)[None] for name, values in draws.items()}
    count = next(iter(draws.values())).shape[1]
    paths = np.broadcast_to(np.asarray(0 if paths is None else paths, np.int8), (1, count, len(problem.index)))
    run = Run(problem, Settings(1, count, 0), draws, paths, np.arange(count), ("regimes",), np.zeros((2, 1, 1)))
    return jaxms.Fit(run)


def fit_at(y, draws=4, model=MODEL, **given):
    """Every draw has `PARAMS`, and any other parameters that are `given` beside the data."""
    data = {name: given.pop(name, None) for name in ("exog", "transition_exog", "seasons", "known_regimes")}
    problem = bind(model, observe(y, **data))
    values = {name: np.full((1, draws, *np.shape(value)), value, float) for name, value in (PARAMS | given).items()}
    paths = np.zeros((1, 1, len(problem.index)), np.int8)
    run = Run(problem, Settings(1, draws, 0), values, paths, np.array([draws - 1]), ("regimes",), np.zeros((2, 1, 1)))
    return jaxms.Fit(run)
