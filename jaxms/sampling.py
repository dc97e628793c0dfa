"""`jaxms.sample`."""

import contextlib
import dataclasses
import numbers
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxms.analysis.convergence.summary import disagreement
from jaxms.analysis.convergence.verdict import ESS, R_HAT, precision_problems
from jaxms.analysis.regimes.separation import in_the_clearest_order
from jaxms.backend.platforms import double_precision
from jaxms.backend.trees import Params
from jaxms.docstrings import with_shared_arguments
from jaxms.engine.chains import Resources, run_chains
from jaxms.engine.checkpoints import Checkpoint
from jaxms.engine.cluster import executor_for
from jaxms.engine.reporting import log
from jaxms.engine.settings import Settings
from jaxms.errors import ConvergenceWarning, InputError, flag, whole_number
from jaxms.fit import Fit
from jaxms.posterior.binding import Problem, problem_from
from jaxms.posterior.model import Model
from jaxms.posterior.values import internal_values
from jaxms.spec import to_plain


@with_shared_arguments
def sample(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    transition_exog: Any = None,
    seasons: Any = None,
    known_regimes: Any = None,
    sequences: Any = None,
    chains: int = 64,
    draws: int = 1000,
    warmup: int = 500,
    thin: int = 1,
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
    superchains: int | None = None,
    jumps: bool | None = None,
    effort: float = 1.0,
    paths: int | None = None,
    target_ess: float | None = None,
    target_r_hat: float | None = None,
    max_draws: int | None = None,
    dtype: Any = "float64",
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 30.0,
    client: Any = None,
    tile: int | None = None,
    device: Any = None,
) -> Fit:
    """Draws from the exact posterior of `model` by Gibbs sampling, on all the cores or devices that JAX has.

    Args:
        seed: The same seed gives the same draws.
        start: Parameters to start from, for all chains or with a leading axis of them. By default, dispersed ones.
        superchains: Starts this many equal groups of chains from one point each, for nested R-hat.
        jumps: By default, a posterior that plain Gibbs sampling crosses too slowly is searched for its modes, and the
            chains then jump between them. True searches in any case, and False is plain Gibbs sampling.
        effort: Multiplies the width of that search, and the most work that an iteration may be given.
        paths: About how many regime paths to keep, and at least one for each chain. By default a few thousand.
        target_ess, target_r_hat: If either is given, the chains are doubled in length until both are met (by default
            400 and 1.01), or until they have `max_draws` draws (by default 16 times `draws`).
        checkpoint_every: Seconds between checkpoints.

    Returns:
        A `Fit`. It comes with a `ConvergenceWarning` if the chains plainly disagree.

    Raises:
        InputError: If the data do not suit the model, or an argument is not valid, or the draws would not fit in
            memory.

    Example:
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
        >>> fit.diagnose().converged
        True
    """
    problem = problem_from(model, y, exog, transition_exog, seasons, known_regimes, sequences)
    settings = Settings(chains, draws, warmup, thin, seed, superchains, paths, jumps, dtype, effort).resolved(problem)
    values = None if start is None else _start_values(problem, start, settings.chains)
    goal = _Goal.of(target_ess, target_r_hat, max_draws, settings.draws)
    identity = {
        "kind": "sample",
        "data": problem.data.digest() if checkpoint else None,
        "model": to_plain(problem.model),
        "settings": dataclasses.asdict(settings),
        "start": start and {name: np.asarray(value).tolist() for name, value in start.items()},
    }
    with resources_for(client, device, checkpoint, identity, checkpoint_every, tile, progress) as resources:
        fit = Fit(run_chains(problem, settings, resources, values, relabel=in_the_clearest_order))
        problem = fit.run.problem
        while goal is not None and (unmet := precision_problems(fit.run, fit.summary(), goal.r_hat, goal.ess)):
            done = fit.run.settings.draws
            if done >= goal.max_draws:
                warnings.warn(
                    f"The target was not met within max_draws={done}. {unmet[0]}", ConvergenceWarning, stacklevel=2
                )
                return fit
            more = settings.replace(warmup=0, draws=min(done, goal.max_draws - done))
            log.info("the target is not met after %d draws, so %d more follow", done, more.draws)
            folder = checkpoint and Path(checkpoint) / f"after_{done}"
            with Checkpoint(folder, {"draws": more.draws}) if folder else contextlib.nullcontext() as stage:
                fit = Fit(
                    fit.run.followed_by(
                        run_chains(problem, more, dataclasses.replace(resources, checkpoint=stage), after=fit.run)
                    )
                )
    if message := disagreement(fit.run):
        warnings.warn(f"{message} fit.diagnose() says what to do.", ConvergenceWarning, stacklevel=2)
    return fit


@dataclasses.dataclass(frozen=True)
class _Goal:
    ess: float
    r_hat: float
    max_draws: int

    @classmethod
    def of(cls, ess: Any, r_hat: Any, max_draws: Any, draws: int) -> "_Goal | None":
        if ess is None and r_hat is None:
            if max_draws is not None:
                raise InputError(
                    "max_draws caps a run towards a target: give target_ess or target_r_hat too, or use draws=."
                )
            return None
        for name, value, floor in (("target_ess", ess, 0), ("target_r_hat", r_hat, 1)):
            if value is not None and not (isinstance(value, numbers.Real) and float(value) > floor):
                raise InputError(f"{name}={value!r} is not valid: give a number above {floor}.")
        return cls(
            ess or ESS, r_hat or R_HAT, 16 * draws if max_draws is None else whole_number("max_draws", max_draws, draws)
        )


@contextlib.contextmanager
def resources_for(
    client: Any,
    device: Any,
    checkpoint: Any,
    identity: Mapping[str, Any],
    every: float,
    tile: int | None,
    progress: bool,
) -> Iterator[Resources]:
    if not isinstance(every, numbers.Real) or not every >= 0:
        raise InputError(f"checkpoint_every={every!r} is not valid: give a number of seconds.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint={checkpoint!r} is not valid: give the path of a folder.")
    tile, progress = None if tile is None else whole_number("tile", tile), flag("progress", progress)
    with (
        executor_for(client, device) as executor,
        Checkpoint(checkpoint, identity) if checkpoint else contextlib.nullcontext() as store,
    ):
        yield Resources(executor, store, every, tile, progress)


def _start_values(problem: Problem, start: Mapping[str, Any], chains: int) -> Params:
    values = internal_values(problem, start, "start", leading=chains)
    with double_precision():
        inside = np.asarray(jax.vmap(problem.target.prior.allowed)(values))
    for process in problem.model.processes:
        if (name := process.named("transition")) in values:
            lost = np.isinf(values[name]) & (problem.target.transitions.part(process).structure() < 0)
            inside = inside & ~lost.any(axis=(1, 2, 3))
    if not inside.all():
        raise InputError(
            f"start is outside the prior for chain {inside.argmin()}: it must keep the order of the regimes, any "
            "stationarity and bounds, and give each allowed move some probability. "
            f"{problem.notes[len(problem.data.notes)] if problem.model.regime_count > 1 else ''}"
        )
    return values
