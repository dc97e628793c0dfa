"""Hubrich and Tetlow (2015): do the variances or the coefficients switch in a monthly SVAR with financial stress?

Their lag order and priors were not at hand, so only the ranking of the models can be compared.
"""

import numpy as np
import pandas as pd

import jaxms
from experiments import cases
from experiments.common import arguments, evidence_of, show

PAPER = {(1, 1): -2569.7, (1, 2): -2464.7, (2, 1): -2438.4, (3, 1): -2425.0, (2, 2): -2366.9, (3, 2): -2349.1}
GROWING = ["real_pce", "core_cpi", "m2"]


def main():
    options = arguments(__doc__, sweeps=True)
    y = cases.read(options.data, "us_financial_stress_ht.csv")
    y = y.assign(**(1200 * np.log(y[GROWING]).diff())).iloc[1:]
    priors = {"ar": jaxms.SimsZha(tightness=0.5, own_lag=dict.fromkeys(GROWING, 0))}
    rows = {
        (variances, coefficients): evidence_of(
            cases.sims_waggoner_zha(coefficients, variances, 2, priors), y, options.sweeps, chains=options.chains
        )
        for variances, coefficients in PAPER
    }
    table = pd.DataFrame.from_dict(rows, orient="index").assign(paper=pd.Series(PAPER))
    ranks = table[["log evidence", "paper"]].rank(ascending=False).astype(int)
    table = table.assign(rank=ranks["log evidence"], paper_rank=ranks["paper"])
    show("Evidence by the numbers of regimes", table.rename_axis(["variances", "coefficients"]))
    moved = table.index[table["rank"] != table["paper_rank"]].tolist()
    print(f"The ranks differ for {moved}." if moved else "The ranking is the paper's.")


if __name__ == "__main__":
    main()
