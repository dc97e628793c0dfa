"""Did it converge? A verdict in plain words, with what to do next."""

import dataclasses
import math
import textwrap

import numpy as np
import pandas as pd

from jaxms.analysis import outputs
from jaxms.analysis.convergence import vectorized
from jaxms.analysis.convergence.cautions import about_regimes, impropriety
from jaxms.analysis.convergence.modes import Modes, kept_apart, moved_between
from jaxms.analysis.convergence.spells import about_spells
from jaxms.analysis.convergence.summary import ESS, LEAST_DRAWS, R_HAT, disagreement, gross_r_hat
from jaxms.engine.results import Run
from jaxms.engine.settings import USUAL_DRAWS
from jaxms.errors import counted
from jaxms.sampler.adaptation.survey import Group
from jaxms.sampler.tuning import Workload, components

_RARELY_ACCEPTED, _FAILING = 0.05, 0.0005
_NAMED = 3  # parameters, and other modes, that a message names
_CHANCE, _TELLING_GROUP = 0.001, 256  # in groups of so many chains, noise alone does not pass the nested limit
_MARGIN, _LONGEST_EXTENSION, _LARGEST_FACTOR, _MORE_EFFORT = 2.0, 12, 30, 4  # factors in the advice


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis:
    """The result of `Fit.diagnose`, which prints as the verdict with its problems and cautions.

    Attributes:
        problems: Reasons not to use the draws yet, each with its remedy.
        cautions: What to bear in mind when reading them.
        verdict: One sentence.
        summary: That of `Fit.summary`.
        blocks: The acceptance rate and the numerical failures of each block of the sweep.
        modes: Groups of chains that keep apart or, if they mix, modes with their probabilities. The largest is first.
        chain_modes: The mode in which each chain spends most of its time.
        groups: What each group of chains had found on its own, if a search was made.

    Example:
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
        >>> diagnosis = fit.diagnose()
        >>> diagnosis.problems
        ()
    """

    problems: tuple[str, ...]
    cautions: tuple[str, ...]
    verdict: str
    summary: pd.DataFrame
    blocks: pd.DataFrame
    modes: pd.DataFrame
    chain_modes: pd.Series
    groups: pd.DataFrame

    @property
    def converged(self) -> bool:
        """Whether there are no problems. There may be cautions.

        Example:
            >>> diagnosis.converged
            True
        """
        return not self.problems

    def __repr__(self) -> str:
        points = [
            textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ")
            for text in self.problems + self.cautions
        ]
        return "\n".join([textwrap.fill(self.verdict, 100), *points])


def _runs_of(run: Run, block: str) -> float:
    """How often each chain ran the block after warm-up, in the tallies' unit of whole iterations."""
    workload, settings = run.workload, run.settings
    periods = {"jump": workload.jump_period, "regimes": math.lcm(workload.gibbs_period, workload.path_period)}
    period = periods.get(block, workload.gibbs_period)
    first, beyond = (
        math.ceil(sweep * workload.sweeps / period) for sweep in (settings.warmup, settings.schedule().iterations)
    )
    return max(beyond - first, 1) / workload.sweeps


def block_table(run: Run) -> pd.DataFrame:
    accepted, failed = run.tallies.sum(axis=2)
    proposals = run.settings.chains * np.array([_runs_of(run, block) for block in run.blocks])
    table = pd.DataFrame(
        {"acceptance": np.minimum(accepted / proposals, 1), "failures": failed.astype(int)},
        index=pd.Index(run.blocks, name="block"),
    )
    return table if run.workload.jumps else table.drop(["jump", "gradient"], errors="ignore")


def _where(modes: Modes, mode: int) -> str:
    return ", ".join(f"{label} near {modes.table.loc[mode, label]:.3g}" for label in modes.telling[:_NAMED])


def _harder(run: Run, factor: float) -> str:
    """How to sample again so that the chains mix better, by `factor` if the search has already been made."""
    settings, can_jump = run.settings, components(run.problem.target) > 0
    if settings.jumps is False or run.workload == Workload():
        if can_jump and not settings.jumps:
            return "again with jumps=True"
        return f"again with thin={math.ceil(settings.thin * factor)} and warmup={math.ceil(settings.warmup * factor)}"
    return f"again with effort={math.ceil(settings.effort * factor)}"


def _mode_remedy(run: Run) -> str:
    """More of the same work does not carry chains between modes that no jump reaches."""
    tried = run.settings.jumps is not False and run.workload != Workload()
    if components(run.problem.target) and not (tried and block_table(run)["acceptance"].get("jump", 0) < _FAILING):
        return f"Sample {_harder(run, _MORE_EFFORT)}"
    return (
        f"With {run.problem.target.free_size} parameters no jump gets from one mode to another, so let fewer of them "
        "switch, or use fewer regimes or lags"
    )


def _search_problems(run: Run) -> list[str]:
    survey = run.survey
    if survey.is_complete:
        return []
    what = f"about {survey.unseen:.0%} of the posterior may lie in modes that none found"
    return [
        f"{len(survey.groups)} groups of chains searched apart, and did not find the same modes: "
        f"{'one found more of the posterior than the chains now move in' if survey.lost else what}. See .groups, and "
        f"sample {_harder(run, _MORE_EFFORT)}."
    ]


def _mode_problem(run: Run, modes: Modes) -> str:
    table = modes.table
    others = [
        f"{table.chains[mode]} at {_where(modes, mode)}, log-posterior {table.log_posterior[mode]:+.1f}"
        for mode in table.index[1 : _NAMED + 1]
    ]
    if len(table) > _NAMED + 1:
        others.append(f"and {len(table) - _NAMED - 1} more groups")
    return (
        f"{table.chains[1:].sum()} of {run.settings.chains} chains sit in another mode than the main one at "
        f"{_where(modes, 0)}: {'; '.join(others)}. Log-posteriors are relative to the main mode. No chain was dropped, "
        f"and the share of chains in a mode is not its probability. {_mode_remedy(run)}; "
        ".chain_modes says which chain is where."
    )


def _mode_caution(modes: Modes) -> str:
    table = modes.table
    each = [
        f"{table.probability[mode]:.1%} ± {table.probability_error[mode]:.1%} with {_where(modes, mode)}"
        for mode in table.index
    ]
    return (
        f"The posterior has {len(table)} modes, and the chains move between them. Their probabilities are "
        f"{'; '.join(each)}. A mean over modes may describe none of them: see .modes."
    )


def _slow_remedy(run: Run, factor: float) -> str:
    """For chains that would have to be `factor` times as long. Very slow ones may be stuck, which no length cures."""
    draws = run.settings.draws
    slowness = factor * min(1, draws / USUAL_DRAWS)  # the same factor for chains of at least the usual length
    harder = _harder(run, float(np.clip(slowness, _MARGIN, _LARGEST_FACTOR)))
    if slowness > _LONGEST_EXTENSION:
        return f"the chains move too slowly for a longer run to help much. Sample {harder}."
    more = math.ceil(draws * (factor - 1))
    return f"the chains are too short to agree. Run them longer, as with fit.extend({more}), or sample {harder}."


def _nested_problems(run: Run, summary: pd.DataFrame, r_hat: float) -> list[str]:
    groups, nested = run.settings.superchains, summary["r_hat_nested"].dropna()
    assert groups
    draws = dict(outputs.scalars(run.problem, run.draws))
    limits = pd.Series({label: max(r_hat, vectorized.nested_limit(draws[label], groups)) for label in nested.index})
    if not (nested > limits).any():
        return []
    worst = (nested - limits).idxmax()
    remedy = "the groups of chains still remember where they started. Sample again with a longer warmup."
    if min(vectorized.nested_p_value(draws[label], groups) for label in nested.index) * len(nested) > _CHANCE:
        remedy = (
            "the groups of chains are too small to tell whether they remember where they started. Sample again with "
            f"chains={max(_TELLING_GROUP * groups, 2 * run.settings.chains)}."
        )
    return [f"Nested R-hat is {nested[worst]:.3f} for {worst}, above {limits[worst]:.3f}: {remedy}"]


def precision_problems(run: Run, summary: pd.DataFrame, r_hat: float = R_HAT, ess: float = ESS) -> list[str]:
    settings, problems = run.settings, []
    if settings.superchains:
        problems += _nested_problems(run, summary, r_hat)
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
        factor = _MARGIN * (worst.max() ** 2 - 1) / (r_hat**2 - 1)  # R-hat² − 1 falls as one over the length
        problems.append(
            f"R-hat is {worst.max():.3f} for {worst.idxmax()}, and above {r_hat} for "
            f"{counted((worst > r_hat).sum(), 'parameter')}: {_slow_remedy(run, factor)}"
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
    means = dict(outputs.scalars(run.problem, run.draws))[label].mean(axis=1)
    return [
        f"A few chains stray far from the rest, chain {np.abs(means - np.median(means)).argmax()} the most: without "
        f"ranks, R-hat is {r_hat:.2f} for {label}. Medians hardly feel this, but means and sds do. If "
        "fit.plot.trace() shows it at the start, sample again with a longer warmup; if not, sample "
        f"{_harder(run, _MORE_EFFORT)}."
    ]


def _block_findings(run: Run, blocks: pd.DataFrame) -> tuple[list[str], list[str]]:
    remedy = (
        "Use dtype='float64'." if run.settings.dtype == "float32" else "Look for priors far from the scale of the data."
    )
    problems = [
        f"The {name!r} block failed numerically {counted(count, 'time')}, and left the chain where it was. {remedy}"
        for name, count in blocks.failures.items()
        if count
    ]
    exact = run.problem.target.exact_filter
    cautions = [
        f"The {name!r} block accepted {rate:.1%} of its proposals, so what it updates moves slowly. "
        "A constraint or prior at odds with the data is the usual cause."
        for name, rate in blocks.acceptance.items()
        if rate < _RARELY_ACCEPTED and name not in ("jump", "gradient") and (exact or name != "regimes")
    ]
    return problems, cautions


def first_problem(run: Run, summary: pd.DataFrame) -> str | None:
    """Why the chains have not converged, if they have not, without the work of the whole diagnosis."""
    return next(iter(precision_problems(run, summary)), None) or disagreement(run)


def diagnose(run: Run, summary: pd.DataFrame) -> Diagnosis:
    blocks = block_table(run)
    modes = kept_apart(run)
    failures, cautions = _block_findings(run, blocks)
    mixing = [_mode_problem(run, modes)] if modes.telling else precision_problems(run, summary)
    problems = [*(mixing or _stray_problems(run)), *_search_problems(run), *failures]
    if improper := impropriety(run):
        text, run_off = improper
        if problems or run_off:
            problems = [text]  # no other advice can work
        else:
            cautions.append(text)
    if not problems and (several := moved_between(run)):
        modes = several
        cautions.insert(0, _mode_caution(modes))
    cautions += run.problem.model.cautions(run.problem.data)
    cautions += [] if problems else about_spells(run)
    if run.settings.chains < 4:
        cautions.append(
            f"{counted(run.settings.chains, 'chain')} can hardly reveal another mode. More cost little: try chains=64."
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
    groups = pd.DataFrame(run.survey.groups, columns=Group._fields).rename_axis("group")
    return Diagnosis(
        tuple(problems),
        (*cautions, *about_regimes(run)),
        verdict,
        summary,
        blocks,
        modes.table,
        modes.of_chains,
        groups,
    )
