"""The table of posterior summaries, with their convergence diagnostics."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxms.analysis import outputs
from jaxms.analysis.convergence import vectorized
from jaxms.engine.batches import CONVERGED
from jaxms.engine.executors import thread_pool
from jaxms.engine.results import Run

DIAGNOSTICS = ("mcse_mean", "ess_bulk", "ess_tail", "r_hat")
R_HAT, ESS = 1.01, 400
DOUBTFUL = "in doubt"  # the key under which a series of a batch says that it deserves a warning
_GROSS = 0.04  # above its limit, for an R-hat without ranks
_UNSEEN_DISTANCE = 2.0  # in posterior sds: about how far off the mean of a mode that was missed would lie
_AT_ONCE = 16  # parameters whose draws are copied together, which bounds the memory for a fit on disk
LEAST_DRAWS = 4  # below this, a chain says nothing about its own autocorrelation


def _diagnostics(draws: Float[np.ndarray, "chains draws"]) -> Float[np.ndarray, "4"]:
    figures, half = vectorized.diagnostics(draws[None])[0], draws.shape[1] // 2
    if len(draws) == 1 and half >= LEAST_DRAWS:  # R-hat wants two chains: the halves serve, and are split again
        figures[-1] = vectorized.diagnostics(draws[:, : 2 * half].reshape(1, 2, half))[0, -1]
    return figures


def _nested(draws: Float[np.ndarray, "chains draws"], superchains: int) -> float:
    if draws.shape[1] < LEAST_DRAWS:  # ArviZ declines these, though they are what nested R-hat is for
        return vectorized.nested_r_hat(draws, superchains)
    from arviz_stats.base import array_stats

    return array_stats.rhat_nested(draws, np.repeat(np.arange(superchains), len(draws) // superchains))


def summarize(run: Run, prob: float = 0.9) -> pd.DataFrame:
    """Diagnostics are NaN for an element that the model fixes, and with fewer than four draws a chain.

    The error of a mean also allows for any share of the posterior that the search is expected to have missed.
    """
    superchains = run.settings.superchains

    def row(values: np.ndarray) -> list[float]:
        draws = np.ascontiguousarray(values)
        statistics = [column[0] for column in outputs.describe(draws.ravel(), prob).values()]
        varies = np.ptp(draws) > 0
        with np.errstate(divide="ignore", invalid="ignore"):  # chains that never move have an infinite R-hat
            judged = varies and draws.shape[1] >= LEAST_DRAWS
            diagnostics = _diagnostics(draws) if judged else np.full(len(DIAGNOSTICS), np.nan)
            nested = [_nested(draws, superchains) if varies else np.nan] if superchains else []
        return [*statistics, *diagnostics, *nested]

    labels, columns = zip(*outputs.scalars(run.problem, run.draws), strict=True)
    with thread_pool() as pool:
        rows = list(pool.map(row, columns))
    names = [*outputs.STATISTICS, *DIAGNOSTICS]
    if superchains:
        names.append("r_hat_nested")
    table = pd.DataFrame(rows, index=pd.Index(labels, name="parameter"), columns=names, dtype=float)
    table["mcse_mean"] = np.hypot(table["mcse_mean"], _UNSEEN_DISTANCE * run.survey.unseen * table["sd"])
    return table


def summarize_quickly(run: Run, prob: float = 0.9) -> dict[str, np.ndarray]:
    """The same figures as plain arrays, for batches of thousands of small fits."""
    labels, columns = zip(*outputs.scalars(run.problem, run.draws), strict=True)
    draws = np.stack(columns)
    statistics = outputs.describe(draws.reshape(len(draws), -1).T, prob)
    diagnostics, varies = np.full((len(draws), len(DIAGNOSTICS)), np.nan), np.ptp(draws, axis=(1, 2)) > 0
    if run.settings.draws >= LEAST_DRAWS and varies.any():
        diagnostics[varies] = vectorized.diagnostics(draws if varies.all() else draws[varies])
    summary = np.column_stack([*statistics.values(), diagnostics])
    agree = disagreement(run) is None
    verdicts = {CONVERGED: np.asarray(agree and is_precise(summary)), DOUBTFUL: np.asarray(not agree)}
    return {"labels": np.array(labels), "summary": summary} | verdicts


def is_precise(summary: Float[np.ndarray, "parameters columns"]) -> bool:
    """Whether a table whose last columns are the `DIAGNOSTICS` meets the verdict's limits."""
    sizes, r_hats = summary[:, -3:-1], summary[:, -1]
    return not (np.isnan(r_hats).all() or (r_hats > R_HAT).any() or (sizes < ESS).any())


def gross_r_hat(run: Run) -> tuple[str, float] | None:
    """The worst parameter and its R-hat, if plainly too high. It uses no ranks, so it is cheap and feels far values."""
    settings = run.settings
    if not settings.superchains and settings.draws < LEAST_DRAWS:
        return None
    step = max(1, settings.draws // 250)
    labels, columns = zip(*outputs.scalars(run.problem, run.draws), strict=True)
    figures, limits = [], []
    for start in range(0, len(columns), _AT_ONCE):
        draws = np.stack([column[:, ::step] for column in columns[start : start + _AT_ONCE]])
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if settings.superchains:
                r_hats = np.array([vectorized.nested_r_hat(one, settings.superchains) for one in draws])
                limits += [vectorized.nested_limit(one, settings.superchains) + _GROSS for one in draws]
            else:
                r_hats = vectorized.plain_r_hat(draws)
        figures += np.where((np.ptp(draws, axis=(1, 2)) > 0) & ~np.isnan(r_hats), r_hats, 1).tolist()
    excess = np.subtract(figures, limits or R_HAT + _GROSS)
    return (labels[excess.argmax()], figures[excess.argmax()]) if excess.max() > 0 else None


def disagreement(run: Run) -> str | None:
    """A plain warning if the chains clearly disagree or met numerical failures. Cheap enough to run on every fit."""
    if failures := {
        name: int(count) for name, count in zip(run.blocks, run.tallies[1].sum(axis=1), strict=True) if count
    }:
        return f"Some steps failed numerically and were skipped, so the draws may be off: {failures}."
    if worst := gross_r_hat(run):
        return f"The chains disagree: R-hat is {worst[1]:.2f} for {worst[0]}. Do not use these draws yet."
    if not run.survey.is_complete:
        return "The search was still finding new modes, so these draws may lack some. Do not use them yet."
    return None
