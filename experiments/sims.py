"""Sims (2006), section 7: the switching-volatility model of the federal funds rate."""

import numpy as np
import pandas as pd
from scipy import stats

import jaxms
from experiments import cases
from experiments.common import arguments, save, show, verdict


def main():
    options = arguments(__doc__)
    case = cases.sims(options.data)
    best, fit = jaxms.maximize(case.model, case.y), case.sample(chains=options.chains)
    table = best.summary().join(fit.summary()[["mean", "sd", "ess_bulk", "r_hat"]])
    table["distance in sd"] = (table["estimate"] - table["mean"]) / table["sd"]
    show(f"Maximum likelihood ({best.log_likelihood:.2f}) and the posterior", table)
    verdict(fit)

    mean = fit.posterior.mean(("chain", "draw"))
    errors = (case.y - mean["intercept"].item() - mean["ar"].item() * case.y.shift()).dropna()
    sds = np.sqrt(fit.posterior["variance"]).mean(("chain", "draw")).to_numpy()
    residuals = {"raw": errors, "standardised": errors / sds[fit.regime_probabilities().idxmax(axis=1)]}
    rows = {
        name: {
            "excess kurtosis": stats.kurtosis(e),
            "autocorrelation": e.autocorr(),
            "autocorrelation of squares": (e**2).autocorr(),
        }
        for name, e in residuals.items()
    }
    show("Residuals, and the same over the sd of the most probable regime", pd.DataFrame(rows))
    for name in ("trace", "posterior", "regimes", "residuals"):
        save(getattr(fit.plot, name)(), options.out, f"sims_{name}")


if __name__ == "__main__":
    main()
