"""Joins a model to data: checks that they fit, settles the defaults and the order of regimes, builds the `Target`."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool

from jaxms.errors import InputError
from jaxms.hmm.long_run import reachable
from jaxms.inputs import dates
from jaxms.inputs.observations import Observations
from jaxms.inputs.priors import Prior, Ratios, Shifts
from jaxms.inputs.spec import FrozenMap
from jaxms.models import gaps, student
from jaxms.models.base import Binding, Model
from jaxms.models.least_squares import check_columns
from jaxms.models.target import Target
from jaxms.numerics.supports import Above
from jaxms.parameters.ordering import Ordering, Term
from jaxms.parameters.variables import Variable
from jaxms.transitions import Law

_APPROXIMATE_HISTORIES, _PROPOSAL_HISTORIES = 64, 9


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A target, with the names and dates that users know it by."""

    model: Model  # with every default spelled out
    data: Observations
    target: Target
    coords: Mapping[str, Sequence[Any]]
    notes: tuple[str, ...]

    @property
    def index(self) -> Any:
        """The dates that have a regime."""
        return self.data.index[self.model.layout.skip :]

    @property
    def proper(self) -> bool:
        return all(prior.proper for prior in self.model.priors.values())


def require_model(model: Any) -> Model:
    if isinstance(model, type) and issubclass(model, Model):
        raise InputError(f"model is the class {model.__name__}: call it, as in jaxms.{model.__name__}().")
    if not isinstance(model, Model):
        raise InputError(
            f"model is a {type(model).__name__}: give a model such as jaxms.SwitchingRegression() first, then y."
        )
    return model


def check_estimable(model: Model, data: Observations) -> None:
    """Refuses data from which nothing can be learned about some parameter."""
    _check_fit(require_model(model), data)
    layout = model.layout
    seen = int(np.sum(~np.isnan(data.y[max(layout.given, layout.reach or 0) :]).all(axis=1)))
    if seen < (needed := max(3, model.regimes * model.visit_all)):
        raise InputError(
            f"y has {len(data)} observations, which leaves {seen} after {layout.reach or 0} lags, and at least "
            f"{needed} are needed: give a longer series or fewer lags."
        )
    for name, column in zip(data.names, data.y.T, strict=True):
        values = column[~np.isnan(column)]
        if not len(values) or np.ptp(values) <= 4 * np.finfo(float).eps * np.abs(values[0]):
            state = f"constant at {values[0]:g}" if len(values) else "all missing"
            raise InputError(
                f"{name!r} is {state}, so it has no variance to model: check the column and its transformation."
            )
    check_columns("transition_exog", data.transition_exog, data.transition_exog_names, constant=True)
    model.check_data(data)


def _check_fit(model: Model, data: Observations) -> None:
    family, layout = type(model).__name__, model.layout
    if len(data.names) != 1 and not model.multivariate:
        raise InputError(
            f"y has {len(data.names)} columns, but {family} models one: select a column, or use SwitchingVAR or "
            "sample_many."
        )
    given = {"exog": data.exog_names, "transition_exog": data.transition_exog_names, "seasons": data.season_names}
    remedies = {
        "exog": "use a model with covariates, such as SwitchingRegression or SwitchingVAR(form='intercept')",
        "transition_exog": "give the model transitions=jaxms.Logistic()",
        "seasons": "use Periodic() or seasonal terms that name no seasons of their own",
    }
    for name, present in given.items():
        if present and name not in model.reads + model.transitions.reads:
            raise InputError(
                f"{name} was passed, but this {family} does not use it: leave it out, or {remedies[name]}."
            )
    if len(data) <= max(layout.given, layout.reach or 0):
        raise InputError(
            f"y has {len(data)} observations, too few for {layout.reach} lags: give a longer series or fewer lags."
        )
    if data.known_regimes is not None:
        if data.known_regimes.max() >= model.regimes:
            raise InputError(
                f"known_regimes holds {data.known_regimes.max()}, but the regimes are 0 to {model.regimes - 1}."
            )
        if (data.known_regimes[: layout.skip] >= 0).any() and (data.known_regimes[layout.skip :] < 0).all():
            raise InputError(
                f"known_regimes covers only the first {layout.skip} dates, which serve as lags and have no regime."
            )


def bind(model: Model, data: Observations, *, padding: int = 0, batched: bool = False, impute: bool = True) -> Problem:
    """`padding` dates are appended so that a `batched` series has the shape of its fellows.

    With `impute=False`, NaN in y marks values that are yet to be simulated rather than missing.
    """
    _check_fit(require_model(model), data)
    model, layout, regimes = model.resolved(data), model.layout, model.regimes
    variables = model.variables(data)
    if model.errors == "student":
        model = model.replace(priors={"df": student.DEFAULT_PRIOR, **model.priors})
        variables["df"] = Variable((model.axis("df")[0],), Above((model.axis("df")[1],), student.LEAST_DF))
    if unused := model.priors.keys() - variables.keys():
        raise InputError(
            f"priors has {min(unused)!r}, but there are no covariates: pass exog=, or leave that prior out."
        )
    coords = dict.fromkeys(("regime", "from_regime", "to_regime"), range(regimes)) | model.coords(data)
    coords |= model.transitions.coords(data)

    missing = np.isnan(data.y) & impute
    missing[data.sample_length :] = False
    _check_gaps(model, data, missing)
    scored = np.arange(layout.skip, len(data)) >= layout.given
    if gaps.ignorable(missing, layout):
        scored &= ~missing[layout.skip :].any(axis=1)
    known = (
        None
        if data.known_regimes is None
        else np.pad(data.known_regimes[layout.skip :], (0, padding), constant_values=-1)
    )
    law = model.transitions.bind(regimes, data, layout.skip, padding)
    ordering, order_note = _ordering(model, variables, coords, law, known)
    equation = model.equation(
        Binding(model, data, FrozenMap(variables), ordering, np.pad(scored, (0, padding)), padding)
    )
    if missing.any():
        rows, columns = np.nonzero(missing)
        suffixes = [f" {name}" * model.multivariate for name in data.names]
        coords["gap"] = [
            dates.label(data.index[row]) + suffixes[column] for row, column in zip(rows, columns, strict=True)
        ]

    exact = layout.memory is not None and regimes ** (layout.memory + 1) <= max(model.history_limit, regimes)
    limit = model.history_limit if layout.memory is None else min(model.history_limit, _APPROXIMATE_HISTORIES)
    target = Target(
        equation=equation,
        law=law,
        ordering=ordering,
        tails=student.Tails.bind(variables["df"], model.priors["df"]) if "df" in variables else None,
        gaps=gaps.Gaps.bind(missing, equation, rounded=batched) if missing.any() else None,
        known=known,
        visit_all=model.visit_all and regimes > 1,
        memory=(layout.memory or 0) if exact else _memory_within(regimes, limit),
        path_memory=(layout.memory or 0) if exact else _memory_within(regimes, min(limit, _PROPOSAL_HISTORIES)),
    )
    notes = (*data.notes, *order_note, *_check_paths(target, data.index[layout.skip :]))
    if missing.any():
        notes += (f"{missing.sum()} missing value(s) inside the series are estimated: see the variable 'missing'.",)
    return Problem(model, data, target, coords, notes)


def _memory_within(regimes: int, limit: int) -> int:
    return next(memory for memory in itertools.count() if regimes ** (memory + 2) > limit)


def _check_gaps(model: Model, data: Observations, missing: Bool[np.ndarray, "T n"]) -> None:
    given = model.layout.given
    if not model.layout.opening and missing[:given].any():
        row = np.flatnonzero(missing[:given].any(axis=1))[-1]
        raise InputError(
            f"y is missing at {dates.label(data.index[row])}, among the first {given} observations, which the model "
            "conditions on. Start the series after that date."
        )


def _check_paths(target: Target, index: Any) -> tuple[str, ...]:
    """Refuses a model with no possible path, and notes regimes that can never occur."""
    possible = (target.law.structure() != 0).reshape(-1, target.regimes, target.regimes).any(axis=0)
    if possible.all() and target.law.log_initial is None:
        return ()
    reach = reachable(possible)
    start = (~reach | reach.T).all(axis=1) if target.law.log_initial is None else target.law.log_initial > -np.inf
    if target.known is not None:
        current = start
        for date, regime in zip(index, target.known, strict=False):
            current = current & ((np.arange(target.regimes) == regime) | (regime < 0))
            if not current.any():
                raise InputError(
                    f"known_regimes has regime {regime} at {dates.label(date)}, which the transitions cannot reach: "
                    "correct either."
                )
            current = current @ possible
    never = np.flatnonzero(~(start @ reach)).tolist()
    message = (
        f"Regimes {never} can never occur: the chain starts where it cannot reach them. Give the transitions an "
        "initial law."
    )
    if never and target.visit_all:
        raise InputError(message)
    return (message,) if never else ()


def _symmetries(regimes: int, law: Law, known: np.ndarray | None) -> tuple[bool, bool]:
    """Whether some, and whether all, relabellings keep the transitions' structure and the known regimes."""
    structure = law.structure().reshape(-1, regimes, regimes)
    initial = np.zeros(regimes) if law.log_initial is None else law.log_initial
    pinned = np.zeros(0, int) if known is None else np.unique(known[known >= 0])

    def keeps(order: np.ndarray) -> bool:
        same = (structure[:, order][:, :, order] == structure).all() and (initial[order] == initial).all()
        return bool(same and (order[pinned] == pinned).all())

    identity, swaps = np.arange(regimes), []
    for pair in itertools.combinations(range(regimes), 2):
        order = identity.copy()
        order[list(pair)] = pair[::-1]
        swaps.append(keeps(order))
    return any(swaps) or keeps(identity[::-1]) or keeps(np.roll(identity, 1)), all(swaps)


def _exchangeable(prior: Prior, variable: Variable) -> bool:
    if "regime" not in variable.axes:
        return True
    if isinstance(prior, Shifts | Ratios) or not prior.proper:
        return False
    behind = len(variable.dims) - variable.dims.index("regime")
    for field in dataclasses.fields(prior):
        value = np.asarray(getattr(prior, field.name))
        axis = 1 if field.name == "df" else behind  # an inverse Wishart has one df for a whole matrix
        if value.ndim >= axis and np.ptp(value, axis=-axis).any():
            return False
    return True


def _ordering(
    model: Model,
    variables: Mapping[str, Variable],
    coords: Mapping[str, Sequence[Any]],
    law: Law,
    known: np.ndarray | None,
) -> tuple[Ordering, tuple[str, ...]]:
    if model.regimes == 1:
        return Ordering(terms=(), gaps=np.zeros(0)), ()
    some_symmetry, full_symmetry = _symmetries(model.regimes, law, known)
    implied = [
        name
        for name, prior in model.priors.items()
        if isinstance(prior, Shifts | Ratios) and "regime" in variables[name].axes
    ]
    stated = model.order_terms
    automatic = stated is None and not implied and some_symmetry
    texts = {model.switching[0]: 0.0} if automatic else dict(stated or {})
    terms = {Term.find(text, variables, coords): gap for text, gap in texts.items()}
    for name in implied:
        variable = variables[name]
        axis = variable.axes.index("regime")
        for element in np.ndindex(variable.shape[axis + 1 :]):
            terms.setdefault(Term(name, axis, element), 0.0)
        texts.setdefault(name, 0.0)
    if len({(term.name, term.element) for term in terms}) < len(terms):
        raise InputError(
            f"order_by={model.order_by!r} asks a term to both rise and fall, or goes against its prior: keep one."
        )
    slopes_switch = any("regime" in variables[name].axes for name in ("ar", "beta") if name in variables)
    if automatic and slopes_switch and model.switching[0] == "intercept":
        # With other slopes in each regime, the raw intercepts would depend on the origin of the regressors.
        terms = {dataclasses.replace(term, centered=True): gap for term, gap in terms.items()}
        texts = {"intercept at the mean of the regressors": 0.0}
    relabels = (
        len(terms) == 1
        and not any(terms.values())
        and full_symmetry
        and all("season" not in variables[term.name].axes for term in terms)
        and all(_exchangeable(prior, variables[name]) for name, prior in model.priors.items())
    )
    if any(term.name == "df" for term in terms):
        raise InputError(
            "Regimes cannot be ordered by 'df', which data barely identify: order by another variable that switches."
        )
    note = f"Regimes are ordered by {', '.join(texts)}." if terms else "The regimes have no imposed order."
    return Ordering(terms=tuple(terms), gaps=np.array(list(terms.values()), float), relabels=relabels), (note,)
