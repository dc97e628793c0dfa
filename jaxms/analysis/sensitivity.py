"""Which results depend on which prior, by power-scaling (Kallioinen, Paananen, Bürkner and Vehtari, 2024).

Raising one prior p to the power a multiplies the posterior by p^(a − 1), so the draws need only be reweighted. The
constant of a prior that is cut to an order or a stable region changes with a, but not from draw to draw, and cancels.
"""

import html
import numbers
import textwrap
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from jaxms.analysis import outputs
from jaxms.analysis.draws import over_draws, spread
from jaxms.analysis.prediction.weighted import PARETO_LIMIT, pareto_k
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.errors import InputError
from jaxms.parameters.processes import Process
from jaxms.posterior.target import Target

DRAWS = 16_000
SENSITIVE = 0.05  # the paper's threshold
_LEAST_DRAWS = 200
_STEP = 1.01  # the power at which the derivative is taken
_SLIGHT = 0.1  # of a posterior sd
_NAMED = 4  # results that a sentence names


class Sensitivity(pd.DataFrame):
    """A row for each parameter and a column for each prior. Values above 0.05 show that the prior matters.

    Each is the cumulative Jensen-Shannon distance by which the posterior moves, per doubling of the prior's power.
    """

    _metadata: ClassVar[list[str]] = ["findings", "means", "pareto_k"]  # type: ignore[misc]
    findings: tuple[str, ...]  # the same in words
    means: pd.DataFrame  # by prior and parameter: the posterior mean under a weaker prior, as fitted, and a stronger
    pareto_k: pd.Series  # of each prior's weights; above 0.7 its `means` cannot be had by reweighting, and are NaN

    def __repr__(self) -> str:
        words = [textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in self.findings]
        return "\n".join([self.to_string(float_format="{:.3f}".format, max_rows=60), *words])

    def _repr_html_(self) -> str:
        words = "".join(f"<li>{html.escape(text)}</li>" for text in self.findings)
        return f"{self.to_html(float_format='{:.3f}'.format, max_rows=60)}<ul>{words}</ul>"


def _log_priors(target: Target, params: Params, processes: tuple[Process, ...]) -> dict[str, Float[Array, ""]]:
    logs = {name: value for prior in target.prior.factors for name, value in prior.log_factors(params).items()}
    for process in (own for own in processes if own.size > 1):
        own = target.transitions.part(process).log_prior(target.transitions.local(process, params))
        logs[process.named("transition")] = own
    return logs


def _results(run: Run, chain: np.ndarray, draw: np.ndarray) -> dict[str, Float[np.ndarray, "n"]]:
    variables = run.problem.target.variables
    values = {name: np.asarray(own[chain, draw]) for name, own in run.draws.items() if variables[name].role != "latent"}
    return {label: own for label, own in outputs.scalars(run.problem, values) if np.ptp(own) > 0}


def _scaled(
    values: Float[np.ndarray, "results n"], log_prior: Float[np.ndarray, "n"], power: float
) -> tuple[Float[np.ndarray, "results"], Float[np.ndarray, "results 2"], float]:
    """The sensitivities, the means at the powers 1 / `power` and `power`, and the worse Pareto k of those two."""
    from arviz_stats.base import array_stats  # slow to import

    if not np.ptp(log_prior):  # a flat prior is the same at any power
        return np.zeros(len(values)), np.tile(values.mean(axis=1)[:, None], 2), np.nan
    lower, upper, *far = (softmax((own - 1) * log_prior) for own in (1 / _STEP, _STEP, 1 / power, power))
    distances = [array_stats.power_scale_sense(own[None], lower[None], upper[None], 1 / _STEP, _STEP) for own in values]
    shapes = np.array([pareto_k(weights) for weights in far])
    means = np.where(shapes > PARETO_LIMIT, np.nan, values @ np.transpose(far))
    return np.array(distances, float), means, np.fmax(*shapes)


def _findings(table: Sensitivity, power: float) -> Iterator[str]:
    robust = []
    for prior, column in table.items():
        moved = column[column > SENSITIVE].sort_values(ascending=False).index
        if not len(moved):
            robust.append(repr(prior))
            continue
        names = ", ".join(moved[:_NAMED]) + (f" and {len(moved) - _NAMED} more" if len(moved) > _NAMED else "")
        text = f"The prior on {prior!r} matters for {names}."
        if table.pareto_k[prior] > PARETO_LIMIT:
            yield (
                f"{text} Reweighting cannot say by how much (Pareto k is {table.pareto_k[prior]:.2f}): fit again with "
                "another prior."
            )
            continue
        means = table.means.loc[prior].loc[moved]
        label = means["shift"].abs().idxmax()
        weaker, fitted, stronger, shift = means.loc[label]
        yield (
            f"{text} From power {1 / power:.3g} to {power:.3g}, the mean of {label} goes from {weaker:.4g} through "
            f"{fitted:.4g} to {stronger:.4g}, which is {abs(shift):.2f} of its sd"
            + (", so it is the spread or the tails that move." if abs(shift) < _SLIGHT else ".")
        )
    if robust:
        yield f"No parameter is sensitive to a modest change in the prior on {', '.join(robust)}."


def sensitivity(run: Run, power: float, draws: int) -> Sensitivity:
    if not isinstance(power, numbers.Real) or not 1 < power < np.inf:
        raise InputError(f"power={power!r} is not valid: give a number above 1, such as 1.25.")
    run, problem = run if run.problem.target.summable else run.whole, run.problem
    chain, draw = spread(run.settings.chains, run.settings.draws, draws)
    if len(chain) < _LEAST_DRAWS:
        raise InputError(f"Sensitivity needs at least {_LEAST_DRAWS} draws, and has {len(chain)}: sample more.")
    params = {name: own for name, own in run.params(chain, draw).items() if name in problem.target.parameters}
    logs = over_draws(_log_priors, problem.padded, params, size=4096, processes=problem.model.processes)
    for name in (name for name, own in logs.items() if not np.isfinite(own).all()):
        raise InputError(
            f"The prior on {name!r} has no finite density at some draws, as when transition probabilities round to "
            "zero, so they cannot be reweighted: use Dirichlet weights above 0.05."
        )
    fixed = {name for name, variable in problem.target.variables.items() if not variable.is_free.any()}
    listed = [name for name in problem.target.variables if name in logs]
    results = _results(run, chain, draw)
    values, rows = np.array(list(results.values())), pd.Index(results, name="parameter")
    scaled = {name: _scaled(values, logs[name], power) for name in dict.fromkeys([*listed, *logs]) if name not in fixed}

    def means(ends: Float[np.ndarray, "results 2"]) -> pd.DataFrame:
        columns: dict[str, Any] = {"weaker": ends[:, 0], "fitted": values.mean(axis=1), "stronger": ends[:, 1]}
        return pd.DataFrame(columns | {"shift": (ends[:, 1] - ends[:, 0]) / values.std(axis=1)}, rows)

    table = Sensitivity({name: own[0] for name, own in scaled.items()}, rows, pd.Index(scaled, name="prior"))
    table.means = pd.concat({name: means(own[1]) for name, own in scaled.items()}, names=["prior"])
    table.pareto_k = pd.Series({name: own[2] for name, own in scaled.items()}, name="pareto_k").rename_axis("prior")
    table.findings = tuple(_findings(table, power))
    return table
