"""Whether the prior on the transitions, and not the data, says how long spells last. NumPy alone, to be cheap."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, polygamma, softmax

from jaxms.analysis.draws import spread
from jaxms.engine.results import Run
from jaxms.parameters.processes import Process
from jaxms.transitions import Markov
from jaxms.transitions.learned import LearnedTransitions

_DRAWS = 8000
_LEAST_SHARE = 0.02  # of the dates. A rarer regime is all but empty, and no prior on its spells would change that.
_UNLEARNED = 0.7  # a posterior that keeps this share of the prior's variance has learned little
_SHIFT, _FACTOR = 1.5, 2.0  # a change of so many posterior sds, and by this factor, is another answer
_PULL = (
    0.4  # in posterior sds per unit of the prior's power. This slope is precise, where the shift rests on few draws.
)


def _learned_weights(run: Run, logs: Float[np.ndarray, "n K K"], log_prior: Float[np.ndarray, "n"]) -> np.ndarray:
    """They turn the draws into those under `Markov.learned()`, as far as the draws reach."""
    wide = Markov.learned().bind(logs.shape[1], run.problem.data, 0, 0)
    assert isinstance(wide, LearnedTransitions)
    rows = wide.log_constants[:, None] + np.einsum("gij,nij->ngi", wide.components - 1, logs)
    return softmax(logsumexp(rows, axis=1).sum(axis=1) - log_prior)


def _finding(run: Run, process: Process, stated: Float[np.ndarray, "K K"]) -> str | None:
    """It goes by the log odds of staying, whose prior variance is ψ'(a) + ψ'(b) for a Beta(a, b) chance."""
    matrices = run.draws[process.named("transition")][spread(run.settings.chains, run.settings.draws, _DRAWS)]
    logs, stays = np.log(np.maximum(matrices, np.finfo(float).tiny)), np.eye(process.size, dtype=bool)
    odds = logs[:, stays] - logsumexp(np.where(stays, -np.inf, logs), axis=2)
    staying, leaving = stated[stays], stated.sum(axis=1) - stated[stays]
    kept = odds.var(axis=0) / (polygamma(1, staying) + polygamma(1, leaving))
    log_prior, deviations, sds = np.sum((stated - 1) * logs, axis=(1, 2)), odds - odds.mean(axis=0), odds.std(axis=0)
    shifts, pulls = _learned_weights(run, logs, log_prior) @ deviations, log_prior @ deviations / len(odds)
    moved = (np.abs(shifts) > np.maximum(_SHIFT * sds, np.log(_FACTOR))) & (-np.sign(shifts) * pulls > _PULL * sds)
    paths = process.regime(run.paths[:, -1][:, run.problem.has_regime])
    used = np.bincount(paths.ravel(), minlength=process.size) > _LEAST_SHARE * paths.size
    if not used.all() or not (moved | (kept > _UNLEARNED)).any():
        return None
    regime = int(np.argmax(np.abs(shifts) * moved if moved.any() else kept))
    label = repr(run.problem.model.labels_of(process)[regime]) + ("" if process.is_only else f" of {process.name!r}")
    why = "the data hardly narrow that prior"
    if moved.any():
        why = f"a wider prior would make them far {'longer' if shifts[regime] > 0 else 'shorter'}"
    return (
        f"Spells of regime {label} last about {1 + np.exp(np.median(odds[:, regime])):.0f} dates, where the prior says "
        f"{1 + staying[regime] / leaving[regime]:.0f}, and {why}."
    )


def _findings(run: Run) -> Iterator[str]:
    """Change points, fixed moves and seasons state more than a length, so the remedy would not serve them."""
    model = run.problem.model
    for process in model.processes:
        prior = model.transitions_of(process)
        if process.size > 1 and isinstance(prior, Markov) and prior.fixed is None and not model.defines_spells:
            stated = np.array(prior.concentration)
            if stated.all() and (finding := _finding(run, process, stated)):
                yield finding


def about_spells(run: Run) -> list[str]:
    if not (findings := " ".join(_findings(run))):
        return []
    return [
        f"The prior on the transitions decides how long regimes last, and so may decide what they are. {findings} "
        "Unless that prior is what you believe, fit again with transitions=jaxms.Markov.learned()."
    ]
