"""Did it converge? A verdict in plain words, with what to do next."""

import dataclasses
import math
import textwrap

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxms.analysis import tables
from jaxms.analysis.convergence.summary import LEAST_DRAWS, gross_r_hat, nested_limit
from jaxms.analysis.draws import batch_size, over_draws
from jaxms.backend.trees import Array, Params
from jaxms.engine.results import Run
from jaxms.parameters.ordering import Term
from jaxms.posterior.target import Target

R_HAT, ESS = 1.01, 400
_RARELY_ACCEPTED, _CLOSE = 0.05, 0.2


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """`problems` are reasons not to use the draws yet. `cautions` concern how to read them."""

    problems: tuple[str, ...]
    cautions: tuple[str, ...]
    verdict: str
    summary: pd.DataFrame
    blocks: pd.DataFrame  # acceptance rate and numerical failures of each block
    modes: pd.DataFrame  # each group of chains that keeps apart from the others, largest first
    chain_modes: pd.Series  # the group of each chain

    @property
    def converged(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        points = [
            textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")
            for text in self.problems + self.cautions
        ]
        return "\n".join([textwrap.fill(self.verdict, 100), *points])


def _log_posterior(target: Target, params: Params) -> Array:
    return target.log_likelihood(params) + target.log_prior(params)


def block_table(run: Run) -> pd.DataFrame:
    sweeps = run.settings.chains * run.settings.draws * run.settings.thin
    accepted, failed = run.tallies.sum(axis=2)
    return pd.DataFrame(
        {"acceptance": accepted / sweeps, "failures": failed.astype(int)}, index=pd.Index(run.blocks, name="block")
    )


def _islands(draws: Float[np.ndarray, "chains draws"]) -> Int[np.ndarray, "chains"]:
    """Numbers the groups of chains whose central ranges overlap, directly or through other chains."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=1)
    order, labels = np.argsort(low), np.empty(len(draws), int)
    labels[order] = np.cumsum(np.append(False, low[order][1:] > np.maximum.accumulate(high[order])[:-1]))
    return labels


def find_modes(run: Run) -> tuple[pd.DataFrame, pd.Series, list[str]]:
    """The groups of chains that keep apart, the group of each chain, and the parameters that tell them apart."""
    chains, draws = run.settings.chains, run.settings.draws
    values = dict(
        tables.scalars(run.problem, {name: array[:, :: max(1, draws // 200)] for name, array in run.draws.items()})
    )
    islands = {label: _islands(array) for label, array in values.items()} if draws >= 20 else {}
    telling = [label for label, numbers in islands.items() if numbers.any()]
    keys = np.column_stack([np.zeros(chains, int), *(islands[label] for label in telling)])
    _, group, sizes = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
    group = np.argsort(np.argsort(-sizes, kind="stable"))[group.ravel()]
    modes = pd.DataFrame({"chains": np.bincount(group)}).rename_axis("mode")
    if telling:
        target, places = run.problem.target, np.linspace(draws // 2, draws - 1, 8).astype(int)
        params = run.params(np.repeat(np.arange(chains), len(places)), np.tile(places, chains))
        heights = over_draws(_log_posterior, target, params, size=batch_size(target)).reshape(chains, -1)
        for label, array in {"log_posterior": heights, **{label: values[label] for label in telling}}.items():
            modes[label] = [np.median(array[group == mode]) for mode in modes.index]
        modes["log_posterior"] -= modes["log_posterior"].iloc[0]
    return modes, pd.Series(group, pd.RangeIndex(chains, name="chain"), name="mode"), telling


def _mode_problem(run: Run, modes: pd.DataFrame, telling: list[str]) -> str:
    def where(mode: int) -> str:
        return ", ".join(f"{label} near {modes.loc[mode, label]:.3g}" for label in telling[:3])

    others = [f"{modes.chains[m]} at {where(m)}, log-posterior {modes.log_posterior[m]:+.1f}" for m in modes.index[1:4]]
    more = f"; and {len(modes) - 4} more groups" if len(modes) > 4 else ""
    remedy = (
        "Tighter priors or another order_by may rule one out" if run.settings.jumps else "Sample again with jumps=True"
    )
    return (
        f"{modes.chains[1:].sum()} of {run.settings.chains} chains sit in another mode than the main one at "
        f"{where(0)}: "
        f"{'; '.join(others)}{more}. Log-posteriors are relative to the main mode. No chain was dropped, and the share "
        f"of chains in a mode is not its probability. {remedy}; .chain_modes says which chain is where."
    )


def precision_problems(run: Run, summary: pd.DataFrame, r_hat: float = R_HAT, ess: float = ESS) -> list[str]:
    settings, problems = run.settings, []
    if settings.superchains:
        nested, limit = summary["r_hat_nested"].dropna(), max(r_hat, nested_limit(run))
        if nested.max() > limit:
            problems.append(
                f"Nested R-hat is {nested.max():.3f} for {nested.idxmax()}, above {limit:.3f}: the groups of chains "
                "still remember where they started. Sample again with a longer warmup."
            )
        if settings.chains >= ess:  # once the start is forgotten, each chain is worth at least one draw
            return problems
    if settings.draws < LEAST_DRAWS or summary["r_hat"].isna().all():
        return [
            *problems,
            f"{settings.draws} draws a chain are too few to judge. Draw more, or use superchains= with at least "
            f"{ess:.0f} chains.",
        ]
    worst = summary["r_hat"].dropna()
    if not settings.superchains and worst.max() > r_hat:
        more = math.ceil(settings.draws * min(10, 1.5 * (worst.max() - 1) / (r_hat - 1) - 1))
        problems.append(
            f"R-hat is {worst.max():.3f} for {worst.idxmax()}, and above {r_hat} for {(worst > r_hat).sum()} "
            "parameter(s): "
            f"the chains are too short to agree. Run them longer, as with fit.extend({more})"
            + ("." if settings.jumps else ", or sample again with jumps=True.")
        )
    least = summary[["ess_bulk", "ess_tail"]].min(axis=1).dropna()
    if least.min() < ess:
        problems.append(
            f"The effective sample size is {least.min():.0f} for {least.idxmin()}, below {ess:.0f}. Run longer chains "
            "or more of them."
        )
    return problems


def _stray_problems(run: Run) -> list[str]:
    """Among hundreds of chains, ranks hide a few that stray far, though those move every mean and sd."""
    if not (worst := gross_r_hat(run)):
        return []
    label, r_hat = worst
    means = dict(tables.scalars(run.problem, run.draws))[label].mean(axis=1)
    return [
        f"A few chains stray far from the rest, chain {np.abs(means - np.median(means)).argmax()} the most: without "
        f"ranks, R-hat is {r_hat:.2f} for {label}. Medians hardly feel this, but means and sds do. If "
        "fit.plot.trace() shows it at the start, sample again with a longer warmup; if not, run longer chains."
    ]


def _block_findings(run: Run, blocks: pd.DataFrame) -> tuple[list[str], list[str]]:
    remedy = (
        "Use dtype='float64'." if run.settings.dtype == "float32" else "Look for priors far from the scale of the data."
    )
    problems = [
        f"The {name!r} block failed numerically {count} time(s), and left the chain where it was. {remedy}"
        for name, count in blocks.failures.items()
        if count
    ]
    exact = run.problem.target.exact_filter
    cautions = [
        f"The {name!r} block accepted {rate:.1%} of its proposals, so what it updates moves slowly. "
        "A constraint or prior at odds with the data is the usual cause."
        for name, rate in blocks.acceptance.items()
        if rate < _RARELY_ACCEPTED and name != "jump" and (exact or name != "regimes")
    ]
    return problems, cautions


def _closeness(values: Float[np.ndarray, "... K"], gap: float = 0.0) -> float:
    """How near the nearest two regimes come to touching: the 5% point of their distance over its median."""
    steps = np.diff(np.sort(values, axis=-1), axis=-1).reshape(len(values), -1)
    low, median = np.quantile(steps - gap, [0.05, 0.5], axis=0)
    return float(np.min(low / np.where(median > 0, median, np.inf)))


def _regime_cautions(run: Run) -> list[str]:
    problem, cautions = run.problem, []
    target, paths = problem.target, run.paths.reshape(-1, run.paths.shape[-1])
    for regime in range(target.regimes) if target.regimes > 1 else ():
        counts = np.sum(paths == regime, axis=1)
        if (share := np.mean(counts <= max(2, 0.005 * paths.shape[1]))) > 0.5:
            cautions.append(
                f"Regime {regime} is mostly empty: it holds next to no dates in {share:.0%} of draws, so its "
                "parameters echo the prior or fit an outlier. Try fewer regimes, or errors='student'."
            )
    if len(target.ordering.terms) != 1 or target.ordering.gaps[0] > 0:
        return cautions
    params, term = (
        run.params(slice(None), slice(None, None, max(1, run.settings.draws // 100))),
        target.ordering.terms[0],
    )
    params = {name: values.reshape(-1, *values.shape[2:]) for name, values in params.items()}

    def closeness(term: Term) -> float:
        return _closeness(term.values(target.equation.units.linear(params, centered=term.centered)))

    if closeness(term) < _CLOSE:
        rivals = {
            text: Term.find(text, target.variables, problem.coords) for text in problem.model.switching if text != "df"
        }
        better = max(
            (text for text, rival in rivals.items() if rival != term),
            key=lambda text: closeness(rivals[text]),
            default=None,
        )
        remedy = "The data may hold fewer regimes than the model."
        if better is not None and closeness(rivals[better]) > _CLOSE and target.ordering.relabels:
            remedy = f"{better!r} separates them better: use fit.relabel({better!r})."
        cautions.append(
            f"Ordering by {term.name!r} does not separate the regimes: they often all but coincide in it, so their "
            f"labels can mix. {remedy}"
        )
    return cautions


def diagnose(run: Run, summary: pd.DataFrame) -> Diagnosis:
    blocks = block_table(run)
    modes, chain_modes, telling = find_modes(run)
    failures, cautions = _block_findings(run, blocks)
    mixing = [_mode_problem(run, modes, telling)] if telling else precision_problems(run, summary)
    problems = [*(mixing or _stray_problems(run)), *failures]
    if run.settings.chains < 4:
        cautions.append(
            f"{run.settings.chains} chain(s) can hardly reveal another mode. More cost little: try chains=64."
        )
    if problems:
        verdict = "Not converged: do not rely on these draws yet."
    elif run.settings.superchains:
        verdict = (
            f"Converged: the {run.settings.superchains} groups of chains agree, with nested R-hat at most "
            f"{summary['r_hat_nested'].max():.3f}."
        )
    else:
        verdict = (
            f"Converged: the {run.settings.chains} chains agree. R-hat is at most {summary['r_hat'].max():.3f}, the "
            f"effective sample size at least {summary[['ess_bulk', 'ess_tail']].min().min():,.0f}, and Monte Carlo "
            f"errors at most {(summary['mcse_mean'] / summary['sd']).max():.1%} of a posterior sd."
        )
    return Diagnosis(tuple(problems), (*cautions, *_regime_cautions(run)), verdict, summary, blocks, modes, chain_modes)
