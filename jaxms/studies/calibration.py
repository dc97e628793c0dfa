"""Simulation-based calibration (Talts et al., 2018; Modrák et al., 2023).

If parameters are drawn from the prior and data from them, the rank of the truth among exact posterior draws is uniform.
"""

import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import bdtr, bdtrc

from jaxms.analysis import outputs
from jaxms.analysis.convergence.summary import R_HAT, summarize_quickly
from jaxms.analysis.draws import batch_size, over_draws, spread
from jaxms.backend.trees import Array, Params
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.batches import CONVERGED, Arrays
from jaxms.engine.results import Run
from jaxms.engine.settings import Settings
from jaxms.errors import InputError, fraction, whole_number
from jaxms.posterior.binding import bind
from jaxms.posterior.model import Model
from jaxms.posterior.target import Target
from jaxms.studies.many import run_batch, usable
from jaxms.studies.simulate import USUAL_PRESAMPLE, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RANKED, _NULL_SAMPLES = 31, 20_000
_TAME = 1e4  # series that exceed their typical step by more than this have exploded


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """The result of `calibrate`, which prints as its verdict.

    Attributes:
        ranks: Those of the truth among the draws, for each replication and quantity.
        max_rank: The highest that a rank can be.
        p_values: For each quantity, the chance of ranks at least this far from uniform.
        level: The chance that a correct sampler fails.
        notes: What was left out.
        unconverged: The replications with an R-hat above 1.01 or under 400 effective draws.

    Example:
        >>> calibration = jaxms.calibrate(jaxms.SwitchingRegression(switching="variance"), 200, replications=64)
    """

    ranks: pd.DataFrame
    max_rank: int
    p_values: pd.Series
    level: float
    notes: tuple[str, ...]
    unconverged: tuple[int, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether the ranks are uniform, at the `level` for all the quantities together by Bonferroni's bound.

        Example:
            >>> worth_a_look = not calibration.passed
        """
        return bool(self.p_values.min() * len(self.p_values) > self.level)

    @property
    def verdict(self) -> str:
        """The result in a sentence.

        Example:
            >>> sentence = calibration.verdict
        """
        worst = f"the smallest p-value is {self.p_values.min():.2g}, for {self.p_values.idxmin()}"
        if self.passed:
            return (
                f"Calibrated: the ranks of {len(self.p_values)} quantities in {len(self.ranks):,} replications are "
                f"consistent with uniform; {worst}."
            )
        return (
            f"Not calibrated: {worst}. Either the sampler is wrong or its chains are too short; try a longer warmup "
            "and more thinning."
        )

    def plot(self) -> "Figure":
        """For each quantity, how far the distribution of ranks is from uniform, with a 99% band for each point.

        Returns:
            A matplotlib figure.

        Example:
            >>> calibration.plot().savefig("ranks.png")
        """
        from jaxms.report.studies import plot_ranks

        return plot_ranks(self.ranks, self.max_rank, self.p_values)

    def __repr__(self) -> str:
        return "\n".join([self.verdict, *self.notes])


def _log_likelihood(target: Target, params: Params) -> Array:
    return target.likelihood.log_marginal(params)


def _finish(run: Run, truth: Mapping[str, np.ndarray], seed: Sequence[int]) -> Arrays:
    problem = run.problem
    chosen = spread(run.settings.chains, run.settings.draws, _RANKED)
    values = {name: np.concatenate([truth[name][None], draws[chosen]]) for name, draws in run.draws.items()}
    quantities = {label: column for label, column in outputs.scalars(problem, values) if np.ptp(column) > 0}
    target = problem.target
    quantities["log_likelihood"] = over_draws(
        _log_likelihood, target, target.to_internal(values), size=batch_size(target, most=_RANKED + 1)
    )
    table, generator = np.array(list(quantities.values())), np.random.default_rng(seed)
    ranks = np.sum(table[:, 1:] < table[:, :1], axis=1) + generator.integers(
        1 + np.sum(table[:, 1:] == table[:, :1], axis=1)
    )
    quick = summarize_quickly(run)
    return {
        "labels": np.array(list(quantities)),
        "ranks": ranks,
        "r_hat": np.nanmax(quick["summary"][:, -1], initial=1),
        CONVERGED: quick[CONVERGED],
    }


def _extremity(counts: Int[np.ndarray, "... bins"]) -> Float[np.ndarray, "..."]:
    """The smallest binomial tail probability along the cumulative counts (Säilynoja et al., 2022)."""
    below, total = np.cumsum(counts, axis=-1)[..., :-1], int(counts.reshape(-1, counts.shape[-1])[0].sum())
    shares = np.arange(1, counts.shape[-1]) / counts.shape[-1]
    return np.minimum(bdtr(below, total, shares), bdtrc(below - 1, total, shares)).min(axis=-1)


def uniformity(ranks: pd.DataFrame, max_rank: int) -> pd.Series:
    """P-values by simulation under uniform ranks, or by the union bound beyond the simulation's reach."""
    bins = max_rank + 1
    null = _extremity(np.random.default_rng(0).multinomial(len(ranks), np.full(bins, 1 / bins), _NULL_SAMPLES))
    seen = _extremity(np.array([np.bincount(column, minlength=bins) for _, column in ranks.items()]))
    simulated = (1 + np.sum(null <= seen[:, None], axis=1)) / (1 + _NULL_SAMPLES)
    return pd.Series(np.minimum(simulated, 2 * max_rank * seen), ranks.columns, name="p_value")


@with_shared_arguments
def calibrate(
    model: Model,
    length: int = 100,
    replications: int = 1000,
    *,
    seed: int = 0,
    chains: int = 4,
    draws: int = 200,
    warmup: int = 500,
    thin: int = 4,
    level: float = 0.01,
    jumps: bool | None = None,
    exog: Any = None,
    transition_exog: Any = None,
    seasons: Any = None,
    sequences: Any = None,
    index: Any = None,
    columns: int | Sequence[str] | None = None,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    tile: int | None = None,
    device: Any = None,
) -> Calibration:
    """Checks the sampler against the model's own prior, on every parameter and on the log-likelihood.

    Default priors are those for data of mean 0 and sd 1, and are the same in simulation and fit. Series that explode
    are left out, which keeps the check exact because it depends on the data alone. `level` is the chance that a
    correct sampler fails. The other arguments are those of `simulate` and `sample_many`.

    Returns:
        A `Calibration`.

    Raises:
        InputError: If a prior is improper, or the model cannot be simulated.

    Example:
        >>> calibration = jaxms.calibrate(jaxms.SwitchingRegression(switching="variance"), 200, replications=64)
        >>> len(calibration.ranks)
        64
    """
    level, replications = fraction("level", level), whole_number("replications", replications, 10)
    shared = {
        "exog": exog,
        "transition_exog": transition_exog,
        "seasons": seasons,
        "sequences": sequences,
        "index": index,
    }
    columns = columns or (2 if getattr(model, "multivariate", False) else None)
    shared |= {"columns": columns, "presample": USUAL_PRESAMPLE}
    simulation = simulate(model, "prior", length, 2 * replications, seed=seed, **shared)
    y = simulation.y.to_numpy().reshape(len(simulation), length, -1)
    with np.errstate(invalid="ignore"):
        tame = np.flatnonzero(
            np.abs(y).max(axis=(1, 2)) < _TAME * np.quantile(np.abs(np.diff(y[:, :12], axis=1)), 0.75, axis=(1, 2))
        )
    if len(tame) < 10:
        raise InputError("Nearly every series from this prior explodes: give 'ar' a tighter prior.")
    series = usable(simulation.model, {number: (simulation.observations(number),) for number in tame[:replications]})[0]
    settings = Settings(chains, draws, warmup, thin, seed, None, 1, jumps, dtype).resolved(
        bind(simulation.model, next(iter(series.values())))
    )
    truths = {str(name): array.to_numpy()[tame] for name, array in simulation.params.items()}

    def finisher(number: int) -> Any:
        return functools.partial(
            _finish, truth={name: values[number] for name, values in truths.items()}, seed=(seed, number)
        )

    results = run_batch(
        simulation.model,
        series,
        settings,
        finisher,
        {"kind": "calibrate"},
        progress=progress,
        checkpoint=checkpoint,
        client=client,
        tile=tile,
        device=device,
    )
    rows = {
        number: dict(zip(part["labels"].tolist(), part["ranks"], strict=True))
        for number, part in sorted(results.items())
    }
    ranks = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1).astype(int).rename_axis("replication")
    notes = []
    if left_out := tame[: len(series)][-1] + 1 - len(series):
        notes.append(f"{left_out} simulated series exploded and were left out.")
    unconverged = tuple(number for number, part in results.items() if not part.get(CONVERGED, part["r_hat"] <= R_HAT))
    if unconverged:
        notes.append(f"{len(unconverged)} of the fits did not converge: see .unconverged.")
    max_rank = min(_RANKED, settings.chains * settings.draws)
    return Calibration(ranks, max_rank, uniformity(ranks, max_rank), level, tuple(notes), unconverged)
