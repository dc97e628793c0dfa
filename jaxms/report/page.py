"""The report: one HTML page that needs no other file and runs no script."""

import base64
import functools
import importlib.metadata
import io
import os
import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from jaxms.analysis import outliers, outputs
from jaxms.analysis.draws import some_params
from jaxms.analysis.dynamics import errors, impulse, variances
from jaxms.analysis.findings import PROB, Findings
from jaxms.analysis.prediction import forecast
from jaxms.analysis.sequences import one_sequence
from jaxms.engine.executors import thread_pool
from jaxms.errors import ApproximationWarning
from jaxms.families.parts.structural_equation import StructuralEquation
from jaxms.files import replacing
from jaxms.inputs import dates
from jaxms.parameters.processes import Process
from jaxms.report.text import SHOWN_ROWS, formatted, heading, series_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS, _SHORT_TABLE = 300, 16  # longer tables are cut, and folded away
_HORIZON, _FORECAST_DRAWS = 8, 4000
_SIDE_BY_SIDE = 3
_WIDEST_GRID = 4  # variables whose responses to all the shocks are legible in one figure
_LONGEST_PRIOR = 400  # characters
_ILLEGAL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # in XML, and so in a figure


def _legible(text: str) -> str:
    return _ILLEGAL.sub("\N{REPLACEMENT CHARACTER}", text)


def _table(table: pd.DataFrame, most: int = _MOST_ROWS) -> dict[str, Any]:
    shown = formatted(table.head(most)).reset_index(allow_duplicates=True)
    rows = [[dates.label(cell) for cell in row] for row in shown.itertuples(index=False)]
    return {
        "columns": list(map(str, shown.columns)),
        "rows": rows,
        "labels": table.index.nlevels,
        "more": len(table) - len(shown),
    }


def _image(figure: "Figure") -> str:
    """As SVG that keeps its text as text, so that the browser's fonts can show names in any script."""
    import matplotlib.pyplot as plt

    buffer = io.StringIO()
    with plt.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Creator": None, "Date": None})
    plt.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(_legible(buffer.getvalue()).encode()).decode()


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxms.report", "templates"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"table": _table, "image": _image}
    return environment


def _process_contents(findings: Findings, process: Process) -> dict[str, Any]:
    name, transitions = None if process.is_only else process.name, findings.run.problem.model.transitions_of(process)
    return {
        "name": name,
        "size": process.size,
        "summary": findings.regime_summary(name).rename(
            columns=lambda own: own if isinstance(own, str) else f"regime {own}"
        ),
        "durations": findings.long_run_table("duration", process=name),
        "shares": findings.long_run_table("share", process=name),
        "spells": findings.spells(name),
        "transitions": type(transitions).__name__,
    }


def _forecast(findings: Findings) -> forecast.Forecast | None:
    """None if it would need future covariates or seasons, or a way to draw observations."""
    data, law = findings.run.problem.data, findings.run.problem.target.observation
    if data.exog_names or data.transition_exog_names or data.season_names or not law.can_draw:
        return None
    return forecast.forecast(one_sequence(findings.run, None), _HORIZON, draws=_FORECAST_DRAWS)


def computations(findings: Findings) -> list[Callable[[], Any]]:
    """What the page needs a compiled program for, from the largest, the forecast, to the smallest."""
    return [
        functools.partial(_forecast, findings),
        lambda: findings.run.problem.target.observation.can_draw and findings.one_step,
        lambda: findings.prior_draws,
        findings.regime_probabilities,
        *(functools.partial(findings.long_run, process) for process in findings.processes(None)),
    ]


def _contents(findings: Findings) -> dict[str, Any]:
    """All that the template shows. A part that this model has no use for is None."""
    run, problem = findings.run, findings.run.problem
    data, target = problem.data, problem.target
    with thread_pool(_SIDE_BY_SIDE) as pool:
        futures = [pool.submit(compute) for compute in computations(findings)]
        from jaxms.report.plots import MOST_PANELS, SOME_SERIES, Plots  # matplotlib is slow to import

        ahead, *_ = (future.result() for future in futures)  # `findings` keeps the others
    deviations = (
        errors.standard_deviations(run) if problem.model.multivariate and problem.model.scale_variable else None
    )
    structural = isinstance(target.equation, StructuralEquation)
    relative = isinstance(target.equation, StructuralEquation) and target.equation.variances_switch
    return {
        "plot": Plots(findings),
        "heading": heading(run),
        "names": series_text(data.names),
        "notes": problem.notes,
        "diagnosis": findings.diagnosis,
        "processes": [_process_contents(findings, process) for process in problem.model.processes],
        "sequence": None if data.sequences is None else data.sequence_labels[0],
        "short": _SHORT_TABLE,
        "deviations": None if deviations is None else outputs.describe_array(deviations, PROB),
        "structural": structural,
        "shocks_apart": data.names if len(data.names) > _WIDEST_GRID else (),
        "some_series": SOME_SERIES if len(data.names) > MOST_PANELS else None,
        "relative": variances.relative_variances(problem, some_params(run, impulse.DRAWS), PROB) if relative else None,
        "forecast": ahead,
        "can_draw": target.observation.can_draw,
        "outliers": outliers.outliers(run).query("probability > 0.5") if outliers.has_outliers(run) else None,
        "approximate": not target.exact_filter,
        "has_volatility": "volatility" in problem.model.dated_results,
        "has_states": bool(problem.model.state_names) and target.observation.can_draw,
        "has_level": "level" in problem.model.dated_results,
        "priors": {name: _shortened(repr(prior)) for name, prior in problem.priors.items()},
        "settings": run.settings,
        "version": importlib.metadata.version("jaxms"),
    }


def write_report(findings: Findings, path: str | os.PathLike[str]) -> None:
    with replacing(path) as scratch, warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        warnings.filterwarnings("ignore", "The relative variances")  # the verdict on the page says so
        page = _templates().get_template("report.html").render(_contents(findings))
        scratch.write_text(_legible(page), encoding="utf-8")


def _shortened(text: str) -> str:
    text = re.sub(r"\d+\.\d{7,}(e[-+]\d+)?", lambda number: f"{float(number[0]):.6g}", text)
    return text if len(text) < _LONGEST_PRIOR else f"{text[:_LONGEST_PRIOR]}… (see fit.priors)"


def notebook_html(findings: Findings) -> str:
    template, summary = _templates().get_template("notebook.html"), _table(findings.summary(), SHOWN_ROWS)
    return template.render(heading=heading(findings.run), summary=summary, notes=findings.run.problem.notes)
