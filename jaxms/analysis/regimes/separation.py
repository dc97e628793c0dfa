"""How well an order keeps the regimes apart, and which would do better."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxms.analysis.regimes.relabel import relabelled
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.parameters.ordering import Term
from jaxms.parameters.processes import Process

_CLEAR = 0.5  # with such a gap, regimes that differ by a normal amount change places in one draw of 2,000


class Separation(NamedTuple):
    """A gap is the 5% point of the distance between the nearest two regimes, over its median."""

    term: Term  # of the order
    gap: float
    best: str  # of the other terms
    best_gap: float


def _gap(values: Float[np.ndarray, "... K"]) -> float:
    steps = np.diff(np.sort(values, axis=-1), axis=-1).reshape(len(values), -1)
    low, median = np.quantile(steps, [0.05, 0.5], axis=0)
    return float(np.min(low / np.where(median > 0, median, np.inf)))


def separation(run: Run, process: Process) -> Separation | None:
    """For a process that is ordered by one term, with no least gap."""
    problem, target = run.problem, run.problem.target
    own = [pair for pair in zip(target.ordering.terms, target.ordering.gaps, strict=True) if pair[0].process == process]
    if len(own) != 1 or own[0][1] > 0:
        return None
    term, step = own[0][0], max(1, run.settings.draws // 100)
    params = run.params(slice(None), slice(None, None, step))
    params = {name: values.reshape(-1, *values.shape[2:]) for name, values in params.items()}
    plain, centered = (target.equation.units.linear(params, centered=own) for own in (False, term.centered))
    others = {
        text: Term.find(text, target.variables, problem.coords)
        for text in problem.model.order_candidates(process, problem.coords)
        if text not in target.observation.default_priors
    }
    rivals = {text: _gap(other.values(plain)) for text, other in others.items() if other != term}
    best = max(rivals, key=rivals.__getitem__, default="")
    return Separation(term, _gap(term.values(centered)), best, rivals.get(best, 0.0))


def in_the_clearest_order(run: Run) -> Run:
    """Where the family leaves the order to the draws, and the user has neither stated one nor named the regimes."""
    model = run.problem.model
    if not model.chooses_order or model.order_by is not None:
        return run
    for process in (own for own in model.processes if isinstance(model.labels_of(own), range)):
        found = separation(run, process)
        if found is not None and found.gap < min(_CLEAR, found.best_gap):
            with contextlib.suppress(InputError):  # the order is then part of the model
                run = relabelled(run, found.best)
    return run
