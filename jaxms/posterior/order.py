"""Which order to impose on the regimes, and whether sorting each draw can impose it."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxms.errors import InputError
from jaxms.inputs.priors import Prior, Ratios, Shifts
from jaxms.parameters.ordering import Ordering, Term
from jaxms.parameters.variables import Variable
from jaxms.posterior.model import Model
from jaxms.transitions import Law


def _symmetries(regimes: int, law: Law, pinned: list[int]) -> tuple[bool, bool]:
    """Whether some, and whether all, relabellings keep the transitions' structure and the known regimes."""
    structure = law.structure().reshape(-1, regimes, regimes)
    initial = np.zeros(regimes) if law.log_initial is None else law.log_initial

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


def settle_order(
    model: Model,
    variables: Mapping[str, Variable],
    coords: Mapping[str, Sequence[Any]],
    law: Law,
    pinned: list[int],
) -> tuple[Ordering, tuple[str, ...]]:
    if model.regimes == 1:
        return Ordering(terms=(), gaps=np.zeros(0)), ()
    some_symmetry, full_symmetry = _symmetries(model.regimes, law, pinned)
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
