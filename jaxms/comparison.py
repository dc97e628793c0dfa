"""Several fits side by side: their evidence, and their estimates."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from jaxms.analysis import outputs
from jaxms.analysis.convergence.verdict import first_problem
from jaxms.analysis.likelihood import evidence as bridge
from jaxms.errors import ConvergenceWarning, InputError, flag, one_of, whole_number
from jaxms.fit import Fit
from jaxms.report.latex import RULE_BEFORE

_USUAL_DECIMALS = 2


def _listed(verb: str, fits: Mapping[str, Fit] | Iterable[Fit]) -> list[Fit]:
    listed = list(fits.values() if isinstance(fits, Mapping) else fits) if isinstance(fits, Iterable) else []
    if not listed or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError(f"{verb} takes a dict or a list of fits, as in {verb}({{'two': fit2, 'three': fit3}}).")
    return listed


def compare(fits: Mapping[str, Fit] | Iterable[Fit], *, draws: int = 4000, seed: int = 0) -> pd.DataFrame:
    """Ranks fits of the same observations by their evidence. It warns of any that has not converged.

    Args:
        fits: A dict of them by name, or a list.
        draws, seed: As in `Fit.evidence`.

    Returns:
        A row for each fit, with its log evidence, that figure's standard error, and the fit's probability if all were
        equally likely before.

    Raises:
        InputError: If the fits explain different observations, or a prior is improper.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> fits = {k: jaxms.sample(jaxms.SwitchingRegression(k, switching="intercept"), growth) for k in (1, 2)}
        >>> print(jaxms.compare(fits)["probability"].sum().round(6))
        1.0
    """
    listed = _listed("compare", fits)
    if not isinstance(fits, Mapping):
        models = enumerate(fit.model for fit in listed)
        names = [f"{number}: {type(model).__name__}, {model.regime_count} regime(s)" for number, model in models]
        fits = dict(zip(names, listed, strict=True))  # programs look rows up by these very names
    table = bridge.compare({name: fit.run for name, fit in fits.items()}, whole_number("draws", draws, 100), seed)
    for name, fit in fits.items():
        if problem := first_problem(fit.run, fit.summary()):
            message = f"The fit {name!r} has not converged, so its evidence may be far off. {problem}"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return table


def _entries(row: pd.Series, spread: str, decimals: int | None) -> tuple[str, str]:
    """An estimate, and what stands under it. By default the sd gets two digits."""
    varies = row["lower"] < row["upper"] or not math.isnan(row["r_hat"])
    if decimals is None:
        decimals = max(0, 1 - math.floor(math.log10(row["sd"]))) if varies and row["sd"] < math.inf else _USUAL_DECIMALS
    mean, sd, lower, upper = (f"{row[name]:z.{decimals}f}" for name in ("mean", "sd", "lower", "upper"))
    return mean, "" if not varies else f"({sd})" if spread == "sd" else f"[{lower}, {upper}]"


def _in_order(labels: Sequence[str]) -> list[str]:
    """Each variable's entries together, and the transitions last."""
    variables = list(dict.fromkeys(label.split("[")[0] for label in labels))
    variables.sort(key=lambda name: "transition" in name)
    return sorted(dict.fromkeys(labels), key=lambda label: variables.index(label.split("[")[0]))


def results_table(
    fits: Mapping[str, Fit] | Iterable[Fit] | Fit,
    parameters: str | Sequence[str] | None = None,
    *,
    spread: str = "sd",
    prob: float = 0.9,
    decimals: int | None = None,
    evidence: bool = False,
) -> pd.DataFrame:
    """Sets fits side by side as journals do, with each posterior mean over its sd in brackets.

    Args:
        fits: One fit, a dict of them by the headings of their columns, or a list, whose columns are numbered.
        parameters: Variables such as "variance", or entries such as "ar[1]". By default it is all of them, but for
            estimated missing values and entries that repeat others.
        spread: "sd", or "interval" for one of probability `prob`.
        decimals: By default, as many as give each sd two digits.
        evidence: Whether to add each fit's log evidence, as `compare` gives it.

    Returns:
        A table of text, ready for `to_latex`. Its last rows give the number of observations that each fit explains,
        and whether it converged.

    Raises:
        InputError: If no fit has one of the `parameters`, or the evidence is asked of fits of different observations.

    Example:
        >>> growth = jaxms.datasets.gnp_growth()
        >>> fits = [jaxms.sample(jaxms.SwitchingRegression(k, switching="intercept"), growth) for k in (1, 2)]
        >>> jaxms.results_table(fits, "variance", decimals=1).iloc[:, 0].tolist()
        ['1.1', '(0.1)', '135', 'yes']
    """
    listed = [fits] if isinstance(fits, Fit) else _listed("results_table", fits)
    headings = list(fits) if isinstance(fits, Mapping) else [f"({number + 1})" for number in range(len(listed))]
    one_of("spread", spread, ("sd", "interval"))
    decimals = None if decimals is None else whole_number("decimals", decimals, 0)
    summaries = [fit.summary(prob) for fit in listed]
    labels = _in_order([label for summary in summaries for label in summary.index])
    repeated = set().union(*(outputs.repeated_labels(fit.run.problem) for fit in listed))
    if parameters is None:
        labels = [label for label in labels if label not in repeated and not label.startswith("missing[")]
    else:
        labels = outputs.chosen_labels(parameters, labels, repeated)

    rows: list[Sequence[str]] = []
    for label in labels:
        pairs = [_entries(own.loc[label], spread, decimals) if label in own.index else ("", "") for own in summaries]
        rows += zip((label, ""), *pairs, strict=True)
    rows.append(["Observations", *(str(bridge.observations(fit.run)) for fit in listed)])
    if flag("evidence", evidence):
        ranked = compare(dict(zip(headings, listed, strict=True)))
        rows.append(["Log evidence", *(f"{ranked['log_evidence'][name]:.1f}" for name in headings)])
    rows.append(["Converged", *("yes" if fit.diagnose().converged else "no" for fit in listed)])
    table = pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], headings)
    table.attrs[RULE_BEFORE] = 2 * len(labels) - len(rows)  # from the end, so that rows above may be dropped
    return table
