"""What the papers' commands share."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxms


def arguments(description, *, chains=32, sweeps=False):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "data", type=Path, help="the folder of CSV files; a missing one is described, with its public source"
    )
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for figures")
    parser.add_argument("--chains", type=int, default=chains)
    if sweeps:
        parser.add_argument("--sweeps", type=int, help="plain Gibbs sweeps for each draw, in place of the search")
    parsed = parser.parse_args()
    parsed.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jaxms.ApproximationWarning)  # the tables say where it applies
    return parsed


def show(title, table):
    print(f"\n{title}\n{pd.DataFrame(table).to_string(float_format='{:.3f}'.format, na_rep='')}", flush=True)


def describe(draws, columns):
    """Rows of the named `columns`: "mean", "sd", or a percentage."""
    measures = {"mean": np.mean, "sd": np.std}
    return pd.DataFrame(
        [
            [
                measures[column](values) if column in measures else np.quantile(values, float(column[:-1]) / 100)
                for column in columns
            ]
            for values in draws.values()
        ],
        index=list(draws),
        columns=columns,
    )


def beside(printed, draws, columns):
    """The paper's rows next to the same figures from our draws."""
    theirs = pd.DataFrame.from_dict(printed, orient="index", columns=columns)
    return pd.concat({"paper": theirs, "jaxms": describe({name: draws[name] for name in printed}, columns)}, axis=1)


def verdict(fit):
    print(f"R-hat is at most {fit.summary()['r_hat'].max():.3f}.", flush=True)


def evidence_of(model, y, sweeps=None, **options):
    """A row of a table of evidence."""
    options |= {"jumps": False, "thin": sweeps, "warmup": 500 * sweeps} if sweeps else {}
    start = time.perf_counter()
    fit = jaxms.sample(model, y, progress=False, **options)
    seconds, evidence = time.perf_counter() - start, fit.evidence()
    row = {"log evidence": evidence.log_evidence, "error": evidence.standard_error, "seconds": seconds}
    row |= {"R-hat": fit.summary()["r_hat"].max(), "converged": fit.diagnose().converged}
    print(model.regimes, row, file=sys.stderr)
    return row


def save(figure, folder, name):
    figure.savefig(folder / f"{name}.png", dpi=110)
    plt.close(figure)
