"""Two models of trend and cycle, each a `SwitchingStateSpace`: Lam's as in Kim (1994), and Friedman's plucking."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxms
from experiments.cases import read
from experiments.common import arguments, save, show, verdict
from jaxms import Fixed, Gamma, Normal, Uniform

KIM = {"drift[0]": -1.291663, "drift[1]": 0.945767, "ar1": 1.260842, "ar2": -0.353435, "sd": 0.801414}
KIM |= {"transition[0, 0]": 0.442799, "transition[1, 1]": 0.950262}


def lam(p):
    """Growth is a switching drift plus the change in an AR(2) cycle, so the cycle's path determines the regimes."""
    matrix, shocks = [[p["ar1"], p["ar2"]], [1, 0]], [p["sd"] ** 2, 0]
    return {"state_matrix": matrix, "state_cov": shocks, "obs_intercept": p["drift"], "design": [1, -1]}


LAM = jaxms.SwitchingStateSpace(
    lam,
    {"drift": Normal(0, 1.5), "ar1": Normal(1, 0.5), "ar2": Normal(0, 0.5), "sd": Gamma(4, 4)},
    switching="drift",
    state_names=["cycle", "last cycle"],
)


def plucking(p):
    """Output is a random walk with drift plus an AR(2) cycle, which a recession plucks down."""
    ar1, ar2 = p["partial1"] * (1 - p["partial2"]), p["partial2"]
    return {
        "state_intercept": [p["drift"], p["pluck"], 0],
        "state_matrix": [[1, 0, 0], [0, ar1, ar2], [0, 1, 0]],
        "state_cov": jnp.array([p["trend_sd"], p["cycle_sd"], 0]) ** 2,
        "design": [1, 1, 0],
    }


def plucking_model(first):
    priors = {"drift": Normal(0.8, 0.5), "pluck[0]": Normal(-1.5, 0.5), "pluck[1]": Fixed(0)}
    priors |= dict.fromkeys(["partial1", "partial2"], Uniform(-1, 1)) | dict.fromkeys(
        ["trend_sd", "cycle_sd"], Gamma(2, 4)
    )
    return jaxms.SwitchingStateSpace(
        plucking,
        priors,
        switching="pluck",
        initial_state=([first, 0, 0], [100, 4, 4]),
        state_names=["trend", "cycle", "last cycle"],
        regime_names=["recession", "expansion"],
    )


def lam_growth(folder):
    gnp = read(folder, "kim1994_gnp.csv")["gnp"]
    return 100 * np.log(gnp).diff()["1947-04":"1984"]


def main():
    options = arguments(__doc__, chains=16)
    fit = jaxms.sample(LAM, lam_growth(options.data)["1952-10":], chains=options.chains)
    show("Lam's model on GNP, 1952Q4 to 1984Q4", fit.summary()[["mean", "sd", "ess_bulk"]].assign(kim=pd.Series(KIM)))
    verdict(fit)
    save(fit.plot.states(), options.out, "lam_states")

    vintages = read(options.data, "us_real_gdp_vintages.csv")
    output = 100 * np.log(vintages["vintage_2007_04"].dropna())
    fit = jaxms.sample(plucking_model(output.iloc[0]), output, chains=options.chains)
    show("The plucking model on GDP as known in April 2007", fit.summary()[["mean", "sd", "ess_bulk"]])
    verdict(fit)
    show("Its recessions", fit.spells().query("regime == 'recession'"))
    save(fit.plot.states(), options.out, "plucking_states")


if __name__ == "__main__":
    main()
