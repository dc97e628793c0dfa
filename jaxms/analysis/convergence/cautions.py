"""What to bear in mind when reading the regimes of a fit, whether or not it converged."""

import numpy as np
from jaxtyping import Bool, Float

from jaxms.analysis.convergence.misfit import about_fit
from jaxms.analysis.dynamics.variances import doubts_about_shocks
from jaxms.analysis.regimes.separation import separation
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.inputs.growth import looks_like_growth
from jaxms.parameters.priors import InverseGamma, Ratios
from jaxms.parameters.processes import Process
from jaxms.posterior.model import Model

_CLOSE = 0.2  # the 5% point of the distance between two regimes, over its median
_FEW_DATES, _SMALL_SHARE = 2, 0.005  # a regime with no more is as good as empty
_LEAST_REPEATS, _REPEATED_SHARE = 5, 0.9
_MOST_IN_RECESSION = 0.35
_RECESSIONS = "To date recessions from growth rates, use jaxms.BusinessCycle(), whose priors say what one is."
_RUN_OFF = 1e-6  # of the largest typical variance


def _repeated(values: Float[np.ndarray, "n"]) -> float | None:
    """The value that nearly all of these take, if there is one."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if not len(counts) or counts.max() < max(_LEAST_REPEATS, _REPEATED_SHARE * counts.sum()):
        return None
    return float(distinct[counts.argmax()])


def _collapse(run: Run, regime: str, dates: np.ndarray) -> list[str]:
    if run.problem.target.observation.discrete:
        return []
    data, skip = run.problem.data, run.problem.model.layout.skip
    changes = np.diff(data.y, axis=0, prepend=np.nan)
    for name, column, change in zip(data.names, data.y[skip:].T, changes[skip:].T, strict=True):
        value = _repeated(column[dates])
        if value is not None or _repeated(change[dates]) == 0:
            what = "stays at its last value" if value is None else f"is {value:g}"
            return [
                f"Regime {regime} has collapsed onto one repeated value: {name!r} {what} at nearly all its dates, so "
                "its variance comes from the prior alone. Continuous errors do not describe counts, yes-or-no "
                "outcomes or a rate at its floor: use a family for such data, aggregate them, or leave those dates out."
            ]
    return []


def _takes_outliers(model: Model) -> bool:
    try:
        model.replace(errors="outliers")
    except InputError:
        return False
    return True


def _remedy_for_empty(run: Run) -> str:
    """Heavy tails alone would not do for growth rates: the regimes then split slow years from fast ones."""
    model, data = run.problem.model, run.problem.data
    if model.defines_spells:
        return "The sample may hold no such spell."
    robust = model.errors == "normal" and _takes_outliers(model)
    remedy = "Try fewer regimes" + (", or errors='outliers'." if robust else ".")
    if not model.multivariate and looks_like_growth(data.y[:, 0], data.times):
        return f"{_RECESSIONS} For other aims: {remedy[0].lower()}{remedy[1:]}"
    return remedy


def _false_recessions(run: Run, regime: str, inside: Bool[np.ndarray, "draws N"]) -> list[str]:
    share = inside.sum(axis=1).mean() / run.problem.has_regime.sum()
    if share < _MOST_IN_RECESSION or run.problem.model.defines_spells:
        return []
    return [
        f"Regime {regime} holds {share:.0%} of the dates, far more than recessions do: its name does not make it one. "
        f"{_RECESSIONS}"
    ]


def _occupancy(run: Run, process: Process) -> list[str]:
    paths, cautions = process.regime(run.paths.reshape(-1, run.paths.shape[-1])), []
    for number, label in enumerate(run.problem.model.labels_of(process)):
        inside = (paths == number) & run.problem.has_regime
        regime = repr(label) if process.is_only else f"{label!r} of {process.name!r}"
        share = np.mean(inside.sum(axis=1) <= max(_FEW_DATES, _SMALL_SHARE * paths.shape[1]))
        if share > 0.5:
            cautions.append(
                f"Regime {regime} is mostly empty: it holds next to no dates in {share:.0%} of draws, so its "
                f"parameters echo the prior or fit an outlier. {_remedy_for_empty(run)}"
            )
        if str(label).lower() == "recession":
            cautions += _false_recessions(run, regime, inside)
        cautions += _collapse(run, regime, inside.mean(axis=0) > 0.5)
    return cautions


def _order(run: Run, process: Process) -> list[str]:
    if (found := separation(run, process)) is None or found.gap >= _CLOSE:
        return []
    remedy = "The data may hold fewer regimes than the model."
    if found.best_gap > _CLOSE and run.problem.target.ordering.relabels:
        remedy = f"{found.best!r} separates them better: use fit.relabel({found.best!r})."
    return [
        f"Ordering by {found.term.name!r} does not separate the regimes: they often all but coincide in it, so their "
        f"labels can mix. {remedy}"
    ]


def about_regimes(run: Run) -> list[str]:
    processes = (own for own in run.problem.model.processes if own.size > 1)
    own = [text for process in processes for text in (*_occupancy(run, process), *_order(run, process))]
    return [*about_fit(run), *own, *filter(None, [doubts_about_shocks(run)])]


def impropriety(run: Run) -> tuple[str, bool] | None:
    """Why the posterior does not exist, if it does not, and whether the draws show it.

    A regime with one date keeps a positive likelihood as its variance goes to zero, where a prior of scale zero has
    infinite mass. `Ratios` escapes that if its ratios are proper, since they tie each variance to the others.
    """
    name = run.problem.model.scale_variable or ""
    prior = run.problem.model.priors.get(name)
    own = prior.ratio if isinstance(prior, Ratios) else prior
    if not isinstance(own, InverseGamma) or run.draws[name].ndim == 2 or np.all(np.asarray(own.scale) > 0):
        return None
    variances = run.draws[name]
    text = (
        f"The prior {own} on a switching variance is improper, and so is the posterior, even with visit_all: a regime "
        "can shrink onto one date. The draws describe a local mode at best, and longer chains run off to zero. Give "
        "the prior a positive shape and scale."
    )
    return text, bool(variances.min() < _RUN_OFF * np.median(variances.max(axis=-1)))
