"""How long two large SVARs take to converge, with shocks identified by two variance regimes."""

import numpy as np
import pandas as pd

import jaxms
from experiments import cases
from experiments.common import arguments, evidence_of, show


def seven_variables(folder):
    real = cases.read(folder, "us_real_activity_monthly.csv")[["INDPRO", "PAYEMS", "DPCERA3M086SBEA", "W875RX1"]]
    macro = jaxms.datasets.macro()
    levels = real.resample("QS").mean().to_period().join(macro[["real_gdp", "cpi"]], how="inner")
    return (400 * np.log(levels).diff()).assign(rate=macro["tbill_rate"]).dropna()


def main():
    options = arguments(__doc__)
    tasks = {
        "seven quarterly variables, 4 lags": (seven_variables(options.data), 4),
        "five monthly variables, 13 lags": (cases.read(options.data, "us_monetary_stock_ln.csv"), 13),
    }
    rows = {
        name: evidence_of(jaxms.SwitchingSVAR(lags=lags, identify="heteroskedasticity"), y, chains=options.chains)
        for name, (y, lags) in tasks.items()
    }
    show("Seconds include compiling", pd.DataFrame.from_dict(rows, orient="index"))


if __name__ == "__main__":
    main()
