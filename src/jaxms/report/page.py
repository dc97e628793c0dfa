"""The report: one HTML page that needs no other file and runs no script."""

import base64
import functools
import importlib.metadata
import io
import os
import re
import warnings
from typing import TYPE_CHECKING, Any

import jinja2
import pandas as pd

from jaxms.engine.files import replacing
from jaxms.errors import ApproximationWarning
from jaxms.inputs import dates
from jaxms.report.text import SHOWN_ROWS, formatted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from jaxms.fit import Fit

_MOST_ROWS = 300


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

    buffer = io.BytesIO()
    with plt.rc_context({"svg.fonttype": "none"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Creator": None, "Date": None})
    plt.close(figure)
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@functools.cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jaxms.report", "templates"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"table": _table, "image": _image}
    return environment


def write_report(fit: "Fit", path: str | os.PathLike[str]) -> None:
    data, target = fit._run.problem.data, fit._run.problem.target
    with replacing(path) as scratch, warnings.catch_warnings(action="ignore", category=ApproximationWarning):
        page = (
            _templates()
            .get_template("report.html")
            .render(
                fit=fit,
                heading=fit._heading(),
                names=", ".join(data.names),
                diagnosis=fit.diagnose(),
                approximate=not target.exact_filter,
                needs_future=bool(data.exog_names or data.transition_exog_names or data.season_names),
                has_level="level0" in target.variables,
                priors={name: _shortened(repr(prior)) for name, prior in fit.priors.items()},
                settings=fit._run.settings,
                version=importlib.metadata.version("jaxms"),
            )
        )
        scratch.write_text(page, encoding="utf-8")


def _shortened(text: str) -> str:
    text = re.sub(r"\d+\.\d{7,}(e[-+]\d+)?", lambda number: f"{float(number[0]):.6g}", text)
    return text if len(text) < 400 else f"{text[:400]}… (see fit.priors)"


def notebook_html(fit: "Fit") -> str:
    return (
        _templates()
        .get_template("notebook.html")
        .render(heading=fit._heading(), summary=_table(fit.summary(), SHOWN_ROWS), notes=fit.notes)
    )
