"""Synthetic series from given parameters, from the prior, or from a fit."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from jaxms.analysis import outputs
from jaxms.analysis.draws import analysis_keys, batch_size, count_of, over_draws, some_params, take
from jaxms.analysis.likelihood.density import without_hyperparameters, without_priors
from jaxms.analysis.prior import prior_draws
from jaxms.analysis.regimes.probabilities import in_user_units
from jaxms.backend.trees import Array, Key, Params
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.chains import require_memory
from jaxms.errors import InputError, broadcast, real_array, whole_number
from jaxms.fit import Fit
from jaxms.inputs import frames, pooling, readings
from jaxms.inputs.observations import COVARIATES, Observations, accompanied, panel_data
from jaxms.inputs.order import check_order
from jaxms.numerics import random
from jaxms.parameters.priors import Centered, Normal
from jaxms.posterior.binding import Problem, as_fitted_to, bind, require_model
from jaxms.posterior.model import Model
from jaxms.posterior.options import KnownRegimes
from jaxms.posterior.simulation import generate, simulate_path
from jaxms.posterior.target import Target
from jaxms.posterior.values import internal_values, require_stationary

_PATH_ATTEMPTS = 1000
USUAL_PRESAMPLE = object()  # that of the model's layout, which may be known only once it is bound


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Simulation(Sequence[pd.Series | pd.DataFrame]):
    """A sequence of pandas series, ready for `sample` and `sample_many`, with the truth behind them.

    Attributes:
        model: The one that was simulated.
        y: The series, with the dims `replication`, `time` and, for a multivariate model, `column`.
        regimes: The true regimes. Dates that only serve as lags have the first regime.
        params: The true parameters of each replication.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="variance")
        >>> truth = {"intercept": 0.5, "variance": [1, 9], "transition": [[0.95, 0.05], [0.1, 0.9]]}
        >>> simulation = jaxms.simulate(model, truth, length=200, replications=8)
        >>> len(simulation), len(simulation[0])
        (8, 200)
    """

    model: Model
    y: xr.DataArray
    regimes: xr.DataArray
    params: xr.Dataset
    _data: Observations

    def __len__(self) -> int:
        return len(self.y)

    @overload
    def __getitem__(self, item: int) -> pd.Series | pd.DataFrame: ...

    @overload
    def __getitem__(self, item: slice) -> list[pd.Series | pd.DataFrame]: ...

    def __getitem__(self, item: int | slice) -> Any:
        if isinstance(item, slice):
            return [self[number] for number in range(len(self))[item]]
        frame = self.observations(item).frame()
        return frame if self.model.multivariate else frame.iloc[:, 0]

    def observations(self, replication: int) -> Observations:
        return self._data.replace(y=self.y.data[replication].reshape(len(self._data), -1))

    def __repr__(self) -> str:
        return f"Simulation of {type(self.model).__name__}: {len(self):,} series of {len(self._data):,} observations"


def _path(target: Target, params: Params, key: Key) -> tuple[Array, Array]:
    def retry(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        path = simulate_path(random.fold_in(key, carry[0]), target, params)
        return carry[0] + 1, path, target.prior.path_allowed(path)

    start = (jnp.int32(0), jnp.zeros(target.dates, jnp.int8), jnp.asarray(False))
    return jax.lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _PATH_ATTEMPTS), retry, start)[1:]


def _series(target: Target, params: Params, path: Array, key: Key, run_in: bool) -> Array:
    return generate(key, target, params, path, run_in=run_in).y


def _index(length: int | None, index: Any, beside: Mapping[str, Any]) -> pd.Index:
    """The dates that are given, or else those of the first labelled input, or else row numbers."""
    if index is not None:
        index = index if isinstance(index, pd.Index) else pd.Index(index)
        if length not in (None, len(index)):
            raise InputError(f"length={length}, but index has {len(index)} dates: give one of them.")
        check_order(index, "index")
        return index
    sized = {name: value for name, value in beside.items() if value is not None and not isinstance(value, Mapping)}
    given = {name: frames.as_table(name, value) for name, value in sized.items()}
    for name, table in given.items():
        if length in (None, len(table)) and not readings.counts_rows(table.index):
            check_order(table.index, name)
            return table.index
    if length is not None:
        return pd.RangeIndex(whole_number("length", length))
    if not given:
        raise InputError("length is needed: give the number of observations to simulate, or their index=.")
    return next(iter(given.values())).index


def _panel(length: int | None, index: Any, sequences: Any) -> pooling.Panel:
    if index is None and np.ndim(sequences) != 1:
        raise InputError("sequences is not valid: give a label for each row, or index= with the name of its level.")
    index = (
        pd.RangeIndex(len(sequences)) if index is None else index if isinstance(index, pd.Index) else pd.Index(index)
    )
    if length not in (None, len(index)):
        raise InputError(f"length={length}, but sequences labels {len(index)} rows: give their total, or leave it out.")
    return pooling.arranged(index, pooling.labels_for(index, sequences), np.ones(len(index), bool))


def _blank(
    names: tuple[str, ...], index: pd.Index | pooling.Panel, beside: Mapping[str, Any], fitted: Observations | None
) -> Observations:
    """Data whose y is yet to be drawn. Parameters from a fit need the covariates and seasons in its own order."""
    own, panel = dict(beside), index if isinstance(index, pooling.Panel) else None
    if panel is not None:
        index = panel.index
        own |= {name: panel.rows_of(name, own[name]) for name in (*COVARIATES, "seasons")}
    shared: dict[str, Any] = {}
    if fitted is not None:
        for name in COVARIATES:
            if own[name] is not None and _has_columns_of(fitted, name, own[name]):
                shared[name] = fitted.covariates_like(name, own[name], index)
                shared[f"{name}_names"] = getattr(fitted, f"{name}_names")
                shared["levels"] = fitted.levels
                own[name] = None
        if own["seasons"] is not None and fitted.season_names:
            shared |= {"seasons": fitted.seasons_like(own["seasons"], index), "season_names": fitted.season_names}
            own["seasons"] = None
    y = np.full((len(index), len(names)), np.nan)
    if panel is not None:
        return panel_data(y, names, panel, **own).replace(**shared)
    return accompanied(y, names, index, slice(None), True, **own).replace(**shared)


def _has_columns_of(fitted: Observations, name: str, given: Any) -> bool:
    """Covariates with wholly other names stand in for the fit's by position, and keep their own names."""
    found = frames.column_names(name, frames.as_table(name, given))
    return name in fitted.levels or not set(found).isdisjoint(getattr(fitted, f"{name}_names"))


def _starting_at(problem: Problem, presample: Any) -> Problem:
    names = problem.data.names
    presample = problem.model.layout.presample if presample is USUAL_PRESAMPLE else presample
    if isinstance(frames.as_pandas(presample), pd.Series | pd.DataFrame):
        presample = _presample_rows(presample, names)
    if len(names) == 1:
        presample = real_array("presample", presample).reshape(-1, 1)
    head = broadcast("presample", presample, (problem.model.layout.given, len(names)), ("time", "column"))
    equation = problem.target.equation
    y, rows = equation.y.copy(), problem.data.position < len(head)
    y[rows] = (head[problem.data.position[rows]] - equation.y_shift[rows]) / equation.y_scale
    return dataclasses.replace(problem, target=problem.target.replace(equation=equation.replace(y=y)))


def _presample_rows(presample: Any, names: tuple[str, ...]) -> np.ndarray:
    table = frames.as_table("presample", presample)
    if isinstance(presample, pd.Series) and len(names) > 1:  # one row, labelled by variable
        table = table.T
    check_order(table.index, "presample")
    return frames.numbers_in_order("presample", presample, table, names)


def _square_variable(model: Model) -> str | None:
    """The parameter whose last axis shows the number of series. A structural VAR's covariance is only derived."""
    return model.scale_variable if model.scale_variable in (None, *model.names) else model.names[0]


def _names(model: Model, params: Any, columns: Any) -> tuple[str, ...]:
    columns = model.columns_in(params) if columns is None else columns
    if columns is None and model.multivariate:
        if not isinstance(params, Mapping) or np.ndim(params.get(_square_variable(model), 0)) < 2:
            raise InputError("The number of variables is not known here: give columns=, a number or a list of names.")
        covariance = params[_square_variable(model)]
        labelled = isinstance(covariance, xr.DataArray) and "column" in covariance.coords
        columns = covariance["column"].to_numpy() if labelled else np.shape(covariance)[-1]
    if columns is None:
        return ("y",)
    if np.ndim(columns) == 0 and not isinstance(columns, str):
        return tuple(f"y{number}" for number in range(whole_number("columns", columns)))
    return tuple(map(str, np.atleast_1d(columns)))


def with_unit_priors(model: Model, data: Observations) -> Model:
    """Default priors for data of mean zero and sd one, in a form that does not depend on any particular series."""
    if model.lag_variable and isinstance(model.priors.get("intercept"), Centered):
        raise InputError(
            "A Centered prior depends on the mean of y, so it cannot be simulated from: give jaxms.Normal."
        )
    resolved = model.resolved(data)
    plain = {
        name: Normal(prior.mean, prior.sd)
        for name, prior in resolved.priors.items()
        if isinstance(prior, Centered) and name not in model.priors
    }
    return resolved.replace(priors={**resolved.priors, **plain})


@with_shared_arguments
def simulate(
    model: Model | Fit,
    params: Mapping[str, Any] | Fit | str | None = None,
    length: int | None = None,
    replications: int = 1,
    *,
    seed: int = 0,
    exog: Any = None,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    index: Any = None,
    columns: int | Sequence[str] | None = None,
    presample: Any = None,
) -> Simulation:
    """Draws many series and their regimes at once.

    Args:
        params: A dict named like a posterior, whose values may have a leading axis of replications; "prior" or None
            to draw them from the model's priors, where defaults are for data of mean 0 and sd 1; or a fit, to draw
            them from its posterior. `simulate(fit)` is short for `simulate(fit.model, fit)`.
        length: The number of observations. From a fit, the default is to copy its dates, covariates and first values.
        exog, transition_exog, seasons, known_regimes, sequences: As in `sample`, shared by all replications.
        index: The dates, which seasons read from the calendar need.
        columns: The names, or the number, of a VAR's variables, if `params` does not show them.
        presample: The first observations, where the model conditions on them. By default they end a long stay in the
            first regime.

    Returns:
        A `Simulation`.

    Raises:
        InputError: If a parameter is missing, has the wrong shape or is outside its range, or the series explode.

    Example:
        >>> model = jaxms.SwitchingRegression(switching="variance")
        >>> truth = {"intercept": 0.5, "variance": [1, 9], "transition": [[0.95, 0.05], [0.1, 0.9]]}
        >>> jaxms.simulate(model, truth, length=200, replications=8).y.shape
        (8, 200)
    """
    model, params = (model.model, model) if isinstance(model, Fit) and params is None else (model, params)
    model, replications = require_model(model), whole_number("replications", replications)
    if isinstance(params, str) and params != "prior":
        raise InputError(f"params={params!r} is not valid: give a dict of values, 'prior', or a fit.")
    beside = {"exog": exog, "transition_exog": transition_exog, "seasons": seasons, "known_regimes": known_regimes}
    source = params.run if isinstance(params, Fit) else None
    fitted = None if source is None else source.problem.data
    nothing_new = all(part is None for part in (index, presample, sequences, *beside.values()))
    if fitted is not None and nothing_new and length in (None, len(fitted)):
        data, run_in = fitted.replace(notes=()), False
    else:
        index = _index(length, index, beside) if sequences is None else _panel(length, index, sequences)
        names = _names(model, params, columns) if fitted is None else fitted.names
        data, run_in = _blank(names, index, beside, fitted), presample is None
    require_memory(3 * 8 * replications * data.y.size, "Simulate fewer replications at a time, with different seeds.")

    model = as_fitted_to(data, model)
    from_prior = params is None or isinstance(params, str)
    problem = bind(
        with_unit_priors(model, data) if from_prior else without_priors(model).replace(visit_all=model.visit_all),
        data,
        impute=False,
    )
    if presample is not None:
        problem = _starting_at(problem, presample)
    paths = None
    if from_prior:
        values, paths = prior_draws(problem, replications, seed)
    else:
        if source is not None:
            drawn = source.problem.target.to_user(some_params(source, replications))
            params = take(
                {name: drawn[name] for name in drawn if name not in source.problem.target.latent},
                np.arange(replications) % count_of(drawn),
            )
        values = internal_values(problem, without_hyperparameters(model, params), leading=replications)
        require_stationary(problem, values)
    return _generate(
        problem,
        problem.model if from_prior else model,
        values,
        None if problem.target.option(KnownRegimes) else paths,
        seed,
        run_in,
    )


def _generate(
    problem: Problem, model: Model, values: Params, paths: np.ndarray | None, seed: int, run_in: bool
) -> Simulation:
    target, data, count = problem.target, problem.data, len(next(iter(values.values())))
    size = batch_size(target, filtering=False, most=512)
    if paths is None:
        paths, allowed = over_draws(_path, target, values, analysis_keys(seed, count, 2), size=size)
        if not allowed.all():
            raise InputError(
                f"With these parameters, {_PATH_ATTEMPTS} paths in a row missed a regime: lengthen the series, or "
                "turn visit_all off."
            )
    y = in_user_units(
        problem, over_draws(_series, target, values, paths, analysis_keys(seed, count, 3), size=size, run_in=run_in)
    )
    if run_in and not (np.abs(y) < 1e100).all():
        raise InputError(
            "Some series are explosive and overflow: use stationary coefficients, a tighter prior on 'ar', or "
            "give presample=."
        )
    if target.equation.seen is not None:  # a copy keeps its sample's gaps, and a quarterly series has its own
        y[:, ~target.equation.seen] = np.nan
    regimes = paths[:, np.arange(len(data)) - np.minimum(data.position, problem.model.layout.skip)]
    return Simulation(
        model=model,
        y=outputs.by_date(problem, y, data.index, ("replication",)),
        regimes=xr.DataArray(
            regimes, dims=("replication", "time"), coords={"time": outputs.time_axis(data.index)}, name="regime"
        ),
        params=outputs.dataset(problem, target.to_user(values), ("replication",)),
        _data=data,
    )
