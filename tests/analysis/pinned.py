"""Fits made without sampling, and tiny cases of each family and option with their answers by enumeration."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import oracles
import pandas as pd
from scipy import special
from unsampled import fit_of

import jaxms
from jaxms import HamiltonAR, Logistic, Markov, Periodic, SwitchingRegression, SwitchingSmoothing, SwitchingVAR

NEW = 2  # dates after the sample


def point_fit(model, params, y, path=None, **data):
    """A fit whose every draw is `params`, with one path or with one for each draw."""
    count = len(path) if np.ndim(path) == 2 else 4
    draws = {name: np.broadcast_to(value, (count, *np.shape(value))) for name, value in params.items()}
    return fit_of(model, draws, y, path, **data)


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    model: jaxms.SwitchingRegression
    params: dict
    oracle: Callable  # (params, y, x, quarters) -> the log density of each date along a path
    dates: int = 6  # of the sample that have a regime
    columns: int = 1
    gap: int | None = None  # the row that is missing
    known: tuple[int, int] | None = None  # a row and its regime
    approximate: bool = False

    @property
    def skip(self):
        return self.model.layout.skip

    @property
    def length(self):
        return self.skip + self.dates

    @functools.cached_property
    def table(self):
        rng, count = np.random.default_rng(0), self.length + NEW
        index = pd.period_range("2000Q1", periods=count, freq="Q")
        return pd.DataFrame(rng.normal(0.3, 1, (count, 4)), index, ["a", "b", "x", "z"])

    @property
    def complete(self):
        return self.table[["a", "b"]] if self.columns == 2 else self.table["a"]

    @property
    def y(self):
        y = self.complete[: self.length].copy()
        if self.gap is not None:
            y.iloc[self.gap] = np.nan
        return y

    @property
    def new(self):
        return self.complete[self.length :]

    def beside(self, rows):
        wanted = {"exog": ("x", "beta" in self.params), "transition_exog": ("z", "transition_beta" in self.params)}
        return {name: self.table[[column]][rows] for name, (column, used) in wanted.items() if used}

    @property
    def data(self):
        known = {} if self.known is None else {"known_regimes": {self.table.index[self.known[0]]: self.known[1]}}
        return self.beside(slice(self.length)) | known

    @property
    def later(self):
        return self.beside(slice(self.length, None))

    def matrices_at(self, quarters, z):
        if "transition_beta" in self.params:
            slopes = np.array(self.params["transition_beta"])[..., 0]
            return special.softmax(self.params["transition_intercept"] + z[:, None, None] * slopes, axis=2)
        matrices = np.array(self.params["transition"])
        return matrices[quarters] if matrices.ndim == 3 else np.tile(matrices, (len(z), 1, 1))

    @property
    def matrices(self):
        """Of the moves into each date that has a regime."""
        return self.matrices_at(self.table.index.quarter - 1, self.table["z"].to_numpy())[self.skip :]

    @property
    def initial(self):
        if self.model.transitions.initial is not None:
            return np.array(self.model.transitions.initial)
        periodic = isinstance(self.model.transitions, Periodic)
        return oracles.stationary(np.linalg.multi_dot(self.matrices[1:5]) if periodic else self.matrices[0])

    @functools.cached_property
    def log_density(self):
        x = self.table[["x"]].to_numpy()
        params = {"beta": np.zeros((self.columns, 1) if self.columns == 2 else 1)} | self.params
        return self.oracle(params, self.complete.to_numpy(), x, self.table.index.quarter - 1)

    def last_mean(self, path):
        """Of a series that is simulated along `path`, from the first observations if the model conditions on them."""
        params, y, x = self.params, self.complete.to_numpy().copy(), self.table[["x"]].to_numpy()
        if "growth" in params:
            return params["level0"] + np.take(params["growth"], path).sum()
        beta, layout = params.get("beta", [0]), self.model.layout
        for row, regime in enumerate(path, self.skip):
            if "intercept" in params:
                by_season = params["intercept"][row % 4] if getattr(self.model, "seasonal", ()) else params["intercept"]
                level, centers = np.array(by_season[regime]) + np.dot(beta, x[row]), np.zeros(layout.reach)
            else:
                level = np.array(params["mean"][regime])
                earlier = path[: row - self.skip][::-1]
                centers = [level] if self.columns == 2 else np.take(params["mean"], earlier)
            if row < layout.given and not layout.opening:
                continue
            ar = params["ar"][regime] if self.columns == 2 else params.get("ar", [])
            lags = zip(ar, y[:row][::-1], centers, strict=False)
            y[row] = level + sum(np.dot(weight, value - center) for weight, value, center in lags)
        return y[self.length - 1]

    @functools.cached_property
    def truth(self):
        return Truth(self)

    def fit(self, paths):
        missing = {} if self.gap is None else {"missing": np.atleast_1d(self.complete.iloc[self.gap])}
        return point_fit(self.model, self.params | missing, self.y, paths, **self.data)


class Truth:
    """Every path through the sample and the new dates."""

    def __init__(self, case):
        every = oracles.Enumeration(case.log_density, case.matrices, case.initial)
        self.paths, self.terms, self.log_chain = every.paths, every.terms, every.log_prior
        self.regimes = np.arange(case.model.regimes)
        self.scored = np.arange(case.dates) >= case.model.layout.given - case.skip
        if case.gap is not None and not case.model.layout.reach:
            self.terms[:, case.gap], self.scored[case.gap] = 0, False
        self.labels = np.zeros_like(self.terms)
        if case.known is not None:
            date = case.known[0] - case.skip
            self.labels[self.paths[:, date] != case.known[1], date] = -np.inf
        counted = self.paths[:, : case.dates][:, self.scored]
        visiting = (counted[..., None] == self.regimes).any(axis=1).all(axis=1)
        self.log_prior = np.where(visiting | (not case.model.visit_all), self.log_chain, -np.inf)

    def log_weights(self, seen):
        """Of each path, given the first `seen` dates."""
        return special.log_softmax(self.log_prior + (self.terms + self.labels)[:, :seen].sum(axis=1))

    def probabilities(self, date, seen):
        return np.exp(self.log_weights(seen)) @ (self.paths[:, [date]] == self.regimes)

    def log_score(self, date, labels=False):
        own = self.terms[:, date] + (self.labels[:, date] if labels else 0)
        return special.logsumexp(self.log_weights(date) + own)


def _regression(params, y, x, quarters):
    return oracles.regression(params, y, x, (1,))


def _no_lags(params, y, x, quarters):
    def log_density(path):  # the oracle wants a lag, so it gets an idle one
        idle = params | {"ar": [0.0]}
        return oracles.regression(idle, np.append(0, y), np.vstack([x[:1], x]), (1,))(path)

    return log_density


def _seasonal(params, y, x, quarters):
    return oracles.regression(params, y, x, (1,), quarters)


def _hamilton(order, stationary):
    return lambda params, y, x, quarters: oracles.hamilton(params, y, x, order, stationary)


def _var(stationary):
    return lambda params, y, x, quarters: oracles.var(params, y, x, 1, stationary)


def _smoothing(params, y, x, quarters):
    return oracles.smoothing(params, y)


_STICKY = {"transition": [[0.9, 0.1], [0.3, 0.7]]}
_QUARTERLY = {"transition": np.random.default_rng(1).dirichlet([2, 2], (4, 2))}
_LOGISTIC = {
    "transition": np.full((2, 2), 0.5),  # derived, and never read
    "transition_intercept": np.array([[0, -1.5], [-0.5, 0]]),
    "transition_beta": [[[0], [1.0]], [[-0.7], [0]]],
}
_LEVELS = {"intercept": [0.0, 2.5], "variance": [0.8, 1.5]}
_LAGGED = _LEVELS | {"ar": [0.4]}
_MEANS = {"mean": [0.0, 2.5], "variance": 0.9}
_VAR = {
    "ar": [[[[0.5, 0.1], [-0.2, 0.3]]], [[[0.1, 0.0], [0.4, -0.3]]]],
    "covariance": [[[1.0, 0.3], [0.3, 0.8]], [[2.0, -0.5], [-0.5, 3.0]]],
}
_VAR_LEVELS = [[0.0, 0.2], [2.0, -1.0]]
_SEASONAL = {"intercept": np.add.outer([0, 1, -1, 0.5], [0, 2]), "ar": [0.6], "variance": [0.3, 1, 2, 0.7]}
_THREE = {"intercept": [-1.0, 0.5, 3.0], "variance": [1.0, 0.5, 2.0]}
_FORKED = np.array([[0.6, 0.1, 0.3], [0, 1, 0], [0, 0, 1]])

CASES = {
    "visit_all, student, gap": Case(
        SwitchingRegression(lags=1, errors="student", visit_all=True),
        _LAGGED | _STICKY | {"df": 7.0},
        _regression,
        gap=3,
    ),
    "covariates, logistic, known regime": Case(
        SwitchingRegression(lags=1, transitions=Logistic()),
        _LAGGED | _LOGISTIC | {"beta": [0.5]},
        _regression,
        known=(5, 1),
    ),
    "seasonal terms, periodic, initial law": Case(
        SwitchingRegression(
            lags=1,
            switching="intercept",
            seasonal=("intercept", "variance"),
            transitions=Periodic("quarter", initial=[0.2, 0.8]),
        ),
        _SEASONAL | _QUARTERLY,
        _seasonal,
        dates=8,
    ),
    "visit_all, three regimes, skipped date, known regime": Case(
        SwitchingRegression(3, visit_all=True),
        _THREE | {"transition": [[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.3, 0.2, 0.5]]},
        _no_lags,
        dates=5,
        gap=2,
        known=(3, 0),
    ),
    "two absorbing regimes": Case(
        SwitchingRegression(3, transitions=Markov(_FORKED, initial=[0.7, 0.2, 0.1])),
        _THREE | {"transition": _FORKED},
        _no_lags,
        dates=4,
    ),
    "hamilton, periodic, gap": Case(
        HamiltonAR(transitions=Periodic("quarter")), _MEANS | _QUARTERLY | {"ar": [0.5]}, _hamilton(1, True), gap=4
    ),
    "hamilton, conditional, visit_all, logistic": Case(
        HamiltonAR(lags=2, initial="conditional", visit_all=True, transitions=Logistic()),
        _MEANS | _LOGISTIC | {"ar": [0.5, -0.3]},
        _hamilton(2, False),
    ),
    "var, stationary, visit_all": Case(
        SwitchingVAR(visit_all=True), _VAR | _STICKY | {"mean": _VAR_LEVELS}, _var(True), columns=2
    ),
    "var, intercept, student, covariates": Case(
        SwitchingVAR(form="intercept", errors="student", switching=("intercept", "ar", "covariance", "df")),
        _VAR | _STICKY | {"intercept": _VAR_LEVELS, "beta": [[0.5], [-1.0]], "df": [5.0, 12.0]},
        _var(False),
        dates=4,
        columns=2,
    ),
    "outliers, gap": Case(
        SwitchingRegression(lags=1, errors="outliers", switching=("intercept", "variance", "outlier_chance")),
        _LAGGED | _STICKY | {"outlier_chance": [0.05, 0.2]},
        _regression,
        gap=3,
    ),
    # Its filter remembers all of so short a series, so the results that it flags are in fact exact.
    "smoothing, visit_all": Case(
        SwitchingSmoothing(max_histories=64, visit_all=True),
        _STICKY | {"growth": [-0.5, 1.5], "alpha": 0.6, "level0": 0.2, "variance": 0.9},
        _smoothing,
        dates=4,
        approximate=True,
    ),
}
