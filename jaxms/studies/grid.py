"""The models of a grid of regimes and lags, made comparable: on the same observations, and with the same priors."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxms.errors import InputError
from jaxms.inputs.observations import COVARIATES, Observations
from jaxms.inputs.regimes import UNKNOWN
from jaxms.parameters.ordering import parse_term
from jaxms.posterior.arguments import as_lags, as_regimes, lag_list, order_terms
from jaxms.posterior.binding import as_fitted_to
from jaxms.posterior.model import Model
from jaxms.transitions import Markov

_USUAL_REGIMES = (1, 2, 3)


class Cell(NamedTuple):
    regimes: Any
    lags: Any

    @property
    def key(self) -> tuple[int | str, ...]:
        """As it stands in a table's index."""
        return tuple(own if isinstance(own, int) else str(own) for own in self)

    def __str__(self) -> str:
        return f"regimes={self.regimes}, lags={self.lags}"


def _choices(name: str, values: Any, check: Any) -> list[Any]:
    several = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
    if not (choices := list(dict.fromkeys(map(check, values if several else [values])))):
        raise InputError(f"{name} is empty: list those to try, as in {name}=[1, 2, 3].")
    return choices


def cells_of(model: Model, regimes: Any, lags: Any) -> list[Cell]:
    if lags is not None and "lags" not in {field.name for field in dataclasses.fields(model)}:
        raise InputError(f"{type(model).__name__} has no lags to choose among: leave lags out.")
    if regimes is None:
        regimes = _USUAL_REGIMES if model.processes[0].is_only else model.regimes
    orders = _choices("lags", getattr(model, "lags", 0) if lags is None else lags, as_lags)
    return [Cell(count, order) for count in _choices("regimes", regimes, as_regimes) for order in orders]


def _with_lags(model: Model, lags: int | tuple[int, ...]) -> Model:
    """What the arguments say of lags that this model lacks is left out."""
    if lags == getattr(model, "lags", lags):
        return model
    present = list(map(str, lag_list(lags)))

    def exists(term: str) -> bool:
        name, label = parse_term(term.removeprefix("-"))
        if name != model.lag_variable:
            return True
        if not present:
            return False
        parts = [part.strip() for part in (label or "").split(",")]
        lag = parts[-3] if model.multivariate and len(parts) > 2 else parts[-1]
        return not lag.isdecimal() or lag in present

    def existing(terms: Any) -> Any:
        if isinstance(terms, Mapping):
            return {term: value for term, value in terms.items() if exists(term)}
        return tuple(filter(exists, terms))

    each = {own.name: existing(model.terms_of(own)) for own in model.processes}
    order = order_terms(model.order_by)
    return model.replace(
        lags=lags,
        switching=each.popitem()[1] if model.processes[0].is_only else each,
        priors=existing(model.priors),
        order_by=(existing(order) or None) if order else model.order_by,
        **({"seasonal": existing(model.seasonal)} if hasattr(model, "seasonal") else {}),
    )


def _with_regimes(model: Model, regimes: Any) -> Model:
    if regimes == model.regimes:
        return model
    moves = Markov() if regimes == 1 and not model.periodic else model.transitions
    return model.with_regimes(regimes, regime_names=None, transitions=moves)


def model_of(model: Model, cell: Cell) -> Model:
    return _with_lags(_with_regimes(model, cell.regimes), cell.lags)


def _conditioned(model: Model, data: Observations) -> int:
    """How many first observations have no density."""
    layout = as_fitted_to(data, model).layout
    return 0 if layout.opening else layout.given


def comparable(model: Model, longest: Model, data: Observations) -> tuple[Model, Observations]:
    """A model and its data, with the observations and default priors of the one with the `longest` lags."""
    if "transition_exog" not in model.all_transitions.reads and model.regime_count == 1:
        data = data.replace(transition_exog=data.transition_exog[:, :0], transition_exog_names=())
    if model == longest:
        return model, data
    shared = {name: prior for name, prior in longest.resolved(data).priors.items() if name != model.lag_variable}
    own = {name: prior for name, prior in shared.items() if name in model.names and not model.priors_on(name)}
    kept = data.position >= _conditioned(longest, data) - _conditioned(model, data)
    dated = {name: getattr(data, name) for name in ("index", "y", *COVARIATES, "seasons", "sequences")}
    data = data.replace(
        **{name: values[kept] for name, values in dated.items() if values is not None},
        known_regimes={name: values[kept] for name, values in data.known_regimes.items()},
    )
    return model.replace(priors={**own, **model.priors}), data


def require_whole_start(longest: Model, data: Observations) -> None:
    """What one model conditions on and another leaves out must hold nothing that a likelihood would count."""
    first = data.position < max(_conditioned(longest, data), longest.layout.skip)
    if np.isnan(data.y[first]).any() or any((own[first] != UNKNOWN).any() for own in data.known_regimes.values()):
        raise InputError(
            f"The first observations, {data.position[first].max() + 1} of them, serve only as lags, so they can "
            "have no missing values or known regimes: start the series later, or leave those labels out."
        )
