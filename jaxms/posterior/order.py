"""Which order to impose on the regimes, and whether sorting each draw can impose it."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxms.errors import InputError
from jaxms.parameters.numpyro_priors import NumPyroPrior
from jaxms.parameters.ordering import Ordering, Term
from jaxms.parameters.priors import Prior, Ratios, Shifts
from jaxms.parameters.processes import Process
from jaxms.parameters.restrictions import keeps_fixed
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import order_terms
from jaxms.posterior.model import Model
from jaxms.transitions import BoundTransitions


def _symmetries(
    process: Process, variables: Mapping[str, Variable], transitions: BoundTransitions, pinned: list[int]
) -> tuple[bool, bool]:
    """Whether some, and whether all, relabellings keep the transitions' structure, known regimes and fixed values."""
    regimes = process.size
    structure = transitions.structure().reshape(-1, regimes, regimes)
    initial = np.zeros(regimes) if transitions.log_initial is None else transitions.log_initial

    def keeps(order: np.ndarray) -> bool:
        same = (structure[:, order][:, :, order] == structure).all() and (initial[order] == initial).all()
        return bool(same and (order[pinned] == pinned).all() and keeps_fixed(variables, process, order))

    identity, swaps = np.arange(regimes), []
    for pair in itertools.combinations(range(regimes), 2):
        order = identity.copy()
        order[list(pair)] = pair[::-1]
        swaps.append(keeps(order))
    return any(swaps) or keeps(identity[::-1]) or keeps(np.roll(identity, 1)), all(swaps)


def _exchangeable(prior: Prior, variable: Variable) -> bool:
    if "regime" not in variable.axes or not variable.is_free.any() or isinstance(prior, NumPyroPrior):
        return True
    if isinstance(prior, Shifts | Ratios) or not prior.proper:
        return False
    behind = sum(axis is not None for axis in variable.axes[variable.axes.index("regime") :])
    for field in dataclasses.fields(prior):
        value = np.asarray(getattr(prior, field.name))
        axis = 1 if field.name == "df" else behind  # an inverse Wishart has one df for a whole matrix
        if value.ndim >= axis and np.ptp(value, axis=-axis).any():
            return False
    return True


def _first_free(texts: Sequence[str], variables: Mapping[str, Variable], coords: Mapping[str, Sequence[Any]]) -> str:
    """The first term that is not fixed in all the regimes."""
    for text in texts:
        term = Term.find(text, variables, coords)
        if np.isnan(term.values({term.name: variables[term.name].fixed_values})).any():
            return text
    raise InputError(
        f"The regimes would be ordered by {texts[0]!r}, which is fixed: give order_by= a term that is estimated."
    )


def _terms(
    model: Model,
    process: Process,
    variables: Mapping[str, Variable],
    coords: Mapping[str, Sequence[Any]],
    symmetric: bool,
) -> tuple[dict[Term, float], list[str]]:
    """Those of one process with their gaps, and their names."""
    implied = [
        name
        for name, prior in model.priors.items()
        if isinstance(prior, Shifts | Ratios) and "regime" in variables[name].axes
    ]
    if implied and not process.is_only:
        raise InputError(
            f"A {type(model.priors[implied[0]]).__name__} prior cannot be combined with named processes: give "
            f"{implied[0]!r} a prior on its levels, and put it in order_by."
        )
    stated = order_terms(model.order_by)
    texts = {text: gap for text, gap in (stated or {}).items() if Term.find(text, variables, coords).process == process}
    automatic = stated != {} and not texts and not implied and symmetric
    first = _first_free(model.order_candidates(process, coords), variables, coords) if automatic else ""
    texts = {first: 0.0} if automatic else texts
    terms = {Term.find(text, variables, coords): gap for text, gap in texts.items()}
    for name in implied:
        variable = variables[name]
        for element in np.ndindex(variable.shape[variable.axes.index("regime") + 1 :]):
            terms.setdefault(Term(name, process, element), 0.0)
        texts.setdefault(name, 0.0)
    if len({(term.name, term.element) for term in terms}) < len(terms):
        raise InputError(
            f"order_by={model.order_by!r} asks a term to both rise and fall, or goes against its prior: keep one."
        )
    for term in terms:
        if (np.diff(term.values({term.name: variables[term.name].fixed_values})) <= 0).any():
            raise InputError(f"The fixed values of {term.name!r} tie or go against its order: give another order_by.")
    for name in {term.name for term in terms} & model.observation_law.default_priors.keys():
        raise InputError(
            f"Regimes cannot be ordered by {name!r}, which data barely identify: order by another variable that "
            "switches."
        )
    if (
        automatic
        and first == "intercept"
        and model.has_default_priors
        and not variables[first].fixed
        and process in map(model.process_of, ("ar", "beta", "slope"))
    ):
        # With other slopes in each regime, the raw intercepts would depend on the origin of the regressors.
        centered = {dataclasses.replace(term, centered=True): gap for term, gap in terms.items()}
        return centered, ["intercept at the mean of the regressors"]
    return terms, list(texts)


def settle_order(
    model: Model,
    variables: Mapping[str, Variable],
    coords: Mapping[str, Sequence[Any]],
    transitions: BoundTransitions,
    pinned: Mapping[Process, list[int]],
) -> tuple[Ordering, tuple[str, ...]]:
    terms: dict[Term, float] = {}
    swaps: list[Process] = []
    notes, sortable = [], all(_exchangeable(prior, variables[name]) for name, prior in model.priors.items())
    for process in (own for own in model.processes if own.size > 1):
        some_symmetry, full_symmetry = _symmetries(process, variables, transitions.part(process), pinned[process])
        own, texts = _terms(model, process, variables, coords, some_symmetry)
        sortable &= len(own) == 1 and full_symmetry
        terms |= own
        # Labels that known regimes pin never swap, so the jumps must be left to cross between them.
        loose = not own and process.size - len(pinned[process]) > 1
        if loose and _symmetries(process, variables, transitions.part(process).replace(log_initial=None), [])[1]:
            swaps.append(process)
        whose = "" if process.is_only else f" of {process.name!r}"
        notes.append(
            f"Regimes{whose} are ordered by {', '.join(texts)}."
            if own
            else f"The regimes{whose} have no imposed order."
        )
    seasonal = any("season" in variables[term.name].axes for term in terms)
    relabels = bool(terms) and sortable and not any(terms.values()) and not seasonal
    return Ordering(
        terms=tuple(terms), gaps=np.array(list(terms.values()), float), relabels=relabels, swaps=tuple(swaps)
    ), tuple(notes)
