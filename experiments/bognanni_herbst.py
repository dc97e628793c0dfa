"""Bognanni and Herbst (2018): the evidence for switching variances and coefficients in a three-variable SVAR.

With no switching the model is theirs exactly. With switching, their variances are relative to the first regime and
ours to their geometric mean, so the priors differ a little. The second seed's seconds include no compiling.
"""

import itertools

import pandas as pd

import jaxms
from experiments import cases
from experiments.common import arguments, evidence_of, show

PRIORS = {
    "ar": jaxms.SimsZha(tightness=1, decay=1.2, scale=[0.0076, 0.0110, 0.0090], mean=[-0.0010, 0.0122, 0.0343]),
    "intercept": jaxms.Normal(0, 0.1),
}


def main():
    options = arguments(__doc__, chains=16)
    y, rows = cases.read(options.data, "us_swz_dynare.csv"), {}
    for coefficients, variances, seed in itertools.product((1, 2), (1, 2, 3), (0, 1)):
        model = cases.sims_waggoner_zha(coefficients, variances, 5, PRIORS)
        rows[coefficients, variances, seed] = evidence_of(model, y, chains=options.chains, seed=seed, target_r_hat=1.01)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["coefficients", "variances", "seed"])
    show("Evidence by the numbers of regimes. With one of each, the closed form gives 1759.03.", table)
    print(f"Seeds differ by at most {table['log evidence'].unstack().diff(axis=1).abs().max(axis=None):.2f}.")


if __name__ == "__main__":
    main()
