"""Shami and Forbes (2000), Tables 1 to 4 and their figures."""

import pandas as pd

import jaxms
from experiments import cases, notation
from experiments.common import arguments, beside, save, show, verdict

TABLE_1 = {
    "alpha": (1.154, 0.103),
    "variance": (0.716, 0.13),
    "level0": (714.853, 0.953),
    "gap": (1.646, 0.418),
    "growth0": (-0.566, 0.466),
    "stay1": (0.874, 0.111),
    "stay0": (0.594, 0.158),
}
TABLE_2 = {
    "mean": (817.38, 818.15, 818.91, 819.65, 820.39, 821.12, 821.85, 822.58),
    "sd": (0.89, 1.36, 1.71, 2.01, 2.27, 2.51, 2.73, 2.93),
    "lower": (815.86, 815.85, 816.04, 816.31, 816.64, 817.00, 817.40, 817.81),
    "upper": (818.70, 820.23, 821.55, 822.76, 823.91, 825.00, 826.07, 827.11),
}
TABLE_3 = (817.38, 818.17, 818.67, 819.73, 820.15, 821.14, 821.16, 821.94)
# QPS and LPS of Hamilton's model, and then of theirs.
TABLE_4 = {
    ("1951", "1984"): (0.103, 0.177, 0.119, 0.213),
    ("1951", "1986"): (0.167, 0.274, 0.109, 0.187),
    ("1947", "1984"): (0.293, 0.558, 0.229, 0.390),
    ("1947", "1986"): (0.272, 0.516, 0.152, 0.289),
}


def main():
    options = arguments(__doc__)
    gnp = cases.read(options.data, "us_gnp_1947_1986.csv")["log_gnp_100"]
    recessions = cases.read(options.data, "nber_recession_quarterly.csv")["recession"]
    fits = {
        span: jaxms.sample(
            cases.smoothing_model(round(gnp[span[0] :].iloc[0])), gnp[slice(*span)], chains=options.chains
        )
        for span in TABLE_4
    }

    fit, later = fits["1951", "1984"], gnp["1985":]
    show("Table 1", beside(TABLE_1, notation.shami_forbes(fit), ["mean", "sd"]))
    verdict(fit)
    forecast = fit.forecast(8, draws=40_000)
    tables = {
        "paper": pd.DataFrame(TABLE_2, later.index),
        "jaxms": forecast.summary(0.9, "hdi")[list(TABLE_2)],
        "data": later.to_frame(""),
    }
    show("Table 2: forecasts with 90% highest-density intervals", pd.concat(tables, axis=1))
    show(
        "Table 3: one-step predictions, by the approximate filter",
        {"data": later, "paper": TABLE_3, "jaxms": fit.update(later).predictions["mean"]},
    )

    rows = {}
    for span, printed in TABLE_4.items():
        best = jaxms.maximize(jaxms.HamiltonAR(lags=4, initial="conditional"), gnp[slice(*span)].diff().dropna())
        for place, (name, result) in enumerate((("Hamilton", best), ("smoothing", fits[span]))):
            row = {("paper", "qps"): printed[2 * place], ("paper", "lps"): printed[2 * place + 1]}
            row |= {
                (kind, score): value
                for kind in ("smoothed", "filtered")
                for score, value in result.scores(recessions, kind=kind).items()
            }
            rows["-".join(span), name] = row
        save(fits[span].plot.regimes(), options.out, f"shami_forbes_regimes_{'_'.join(span)}")
    show("Table 4: scores against the NBER chronology", pd.DataFrame(rows).T)
    for name, figure in (
        ("posterior", fit.plot.posterior()),
        ("level", fit.plot.level()),
        ("forecast", fit.plot.forecast(forecast)),
    ):
        save(figure, options.out, f"shami_forbes_{name}")


if __name__ == "__main__":
    main()
