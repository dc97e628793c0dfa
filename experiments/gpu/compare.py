"""For an owner of a GPU: checks its posteriors against the CPU's, and times both."""

import argparse
import sys
import warnings

import numpy as np
from scipy.stats import t

import jaxms
from experiments.benchmark.timing import timed

_FALSE_ALARM = 1e-3  # for each model


def _cases():
    macro, oil = jaxms.datasets.macro(), 100 * np.log(jaxms.datasets.oil_price()).diff().iloc[-2000:]
    changes = 100 * np.log(macro[["real_gdp", "cpi"]]).diff()
    return {
        "volatility": (jaxms.SwitchingRegression(lags=1, switching="variance"), oil),
        "levels": (jaxms.SwitchingRegression(lags=2, switching="variance"), np.log(macro["cpi"])),
        "student": (jaxms.SwitchingRegression(switching="variance", errors="student"), oil),
        "hamilton": (jaxms.HamiltonAR(lags=4), jaxms.datasets.gnp_growth()),
        "var": (jaxms.SwitchingVAR(form="intercept", switching="covariance"), changes),
        "smoothing": (jaxms.SwitchingSmoothing(), 100 * np.log(macro["real_gdp"])),
        "garch": (jaxms.SwitchingGARCH(), oil),
    }


def _draws(fit):
    return np.concatenate([own.to_numpy().reshape(*own.shape[:2], -1) for own in fit.posterior.values()], axis=2)


def _gap(reference, other):
    """The largest difference in standard errors, and its limit, over the shares of draws below three quantiles."""
    first, second = _draws(reference), _draws(other)
    cuts = np.quantile(first, [0.1, 0.5, 0.9], axis=(0, 1))
    shares = [np.stack([(draws < cut).mean(axis=1) for cut in cuts], axis=1) for draws in (first, second)]
    error = np.sqrt(sum(own.var(axis=0, ddof=1) / len(own) for own in shares))
    gaps = np.abs(shares[0].mean(axis=0) - shares[1].mean(axis=0))[error > 0] / error[error > 0]
    return gaps.max(), t.isf(_FALSE_ALARM / (2 * len(gaps)), min(map(len, shares)) - 1)


def _warm(model, y, **options):
    jaxms.sample(model, y, **options, progress=False)
    fit, seconds = timed(jaxms.sample, model, y, **options | {"seed": options["seed"] + 1}, progress=False)
    return fit, fit.summary()["ess_bulk"].min() / seconds


def main():
    cases, parser = _cases(), argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=f"any of {', '.join(cases)}; by default all")
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--chains", type=int, default=2048, help="on the device; the CPU runs 64")
    options, agreed = parser.parse_args(), True
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)  # the table has the verdict
    print(f"{'case':12}{'dtype':9}{'ESS/s':>10}{'times the CPU':>15}{'gap':>6}{'limit':>7}  converged")
    for name in options.cases or cases:
        reference, their_rate = _warm(*cases[name], device="cpu", seed=0)
        for dtype in ("float64", "float32"):
            fit, rate = _warm(*cases[name], device=options.device, chains=options.chains, dtype=dtype, seed=2)
            gap, limit = _gap(reference, fit)
            agreed &= gap < limit
            row = f"{name:12}{dtype:9}{rate:10,.0f}{rate / their_rate:15.2f}{gap:6.1f}{limit:7.1f}"
            print(row, f" {fit.diagnose().converged}", flush=True)
    sys.exit(0 if agreed else "Some posteriors differ by more than Monte Carlo error.")


if __name__ == "__main__":
    main()
