"""The papers' data and models, shared by the experiments, the benchmark and the tests."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

import jaxms
from jaxms import InverseGamma, Normal

SOURCES = {
    "kim1994_gnp.csv": "gnp: real GNP in 1982 dollars, 1947Q1 to 1986Q4, as in Kim and Nelson's programs",
    "us_real_gdp_vintages.csv": "vintage_2007_04: real GDP from 1947Q1 as known then (Philadelphia Fed)",
    "us_coincident_monthly.csv": "payrolls, production, income and sales: FRED-MD's PAYEMS, INDPRO, W875RX1, CMRMTSPLx",
    "us_coincident_vintage_2020_02.csv": "those four levels, from the vintage of FRED-MD of February 2020",
    "us_coincident_realtime.csv": "vintage, and those four in 100 Δln: the last 24 months of each vintage of FRED-MD",
    "nber_recession_monthly.csv": "recession: FRED series USREC",
    "chauvet_piger_probabilities.csv": "smoothed and smoothed_pre_covid: from Jeremy Piger's site, as fractions",
    "us_fedfunds_monthly.csv": (
        "fedfunds: the effective federal funds rate, monthly from 1954-07 (FRED series FEDFUNDS)"
    ),
    "us_gnp_hamilton1989.csv": (
        "gnp and growth: real GNP in 1982 dollars, 1951Q1 to 1984Q4, as in Hamilton (1989), and 100 times "
        "its log change"
    ),
    "us_gnp_1947_1986.csv": (
        "log_gnp_100: 100 times the log of real GNP in 1982 dollars, 1947Q1 to 1986Q4 (Bureau of Economic Analysis)"
    ),
    "us_tbill_hamilton1988.csv": (
        "yield_quarterly: 365 d / (360 - 0.91 d) / 4, with d the first quote of each quarter of FRED series DTB3, "
        "1962Q1 to 1987Q3"
    ),
    "us_housing_starts_monthly.csv": (
        "starts: single-family housing starts in thousands, 1964-01 to 1991-12 (FRED series HOUST1FNSA)"
    ),
    "us_industrial_production_quarterly.csv": (
        "ip_1987: quarterly means of FRED series INDPRO, 1947Q1 to 1991Q4, with 1987 = 100"
    ),
    "australia_quarterly.csv": (
        "real_gdp, cpi and cpi_1990_base (Australian Bureau of Statistics), share_price and bond_yield_10y "
        "(FRED series SPASTT01AUM661N and IRLTLT01AUM156N), 1959Q2 to 1996Q2"
    ),
    "nber_recession_quarterly.csv": "recession: the NBER chronology (FRED series USRECQ)",
    "us_swz_dynare.csv": (
        "output_gap, inflation and fedfunds as fractions, 1959Q1 to 2005Q4: the test data of Dynare's ms-sbvar"
    ),
    "us_financial_stress_ht.csv": (
        "real_pce, core_cpi, fedfunds, m2 and stress_index in levels, monthly from 1988-12 to 2011: Hubrich and "
        "Tetlow's data, which the RISE toolbox has"
    ),
    "us_monetary_stock_ln.csv": "q, pi, c, s and r, monthly from 1970 to 2007: the data set LN of the R package svars",
    "us_real_activity_monthly.csv": "the FRED series INDPRO, PAYEMS, DPCERA3M086SBEA and W875RX1, monthly from 1959",
}


def read(folder, name):
    path = Path(folder) / name
    if not path.exists():
        raise SystemExit(
            f"{path} is missing. It needs a date column (the first day of each period) and {SOURCES[name]}."
        )
    return pd.read_csv(path, index_col="date", parse_dates=True)


@dataclasses.dataclass
class Case:
    model: object
    y: object
    exog: object = None

    def sample(self, **options):
        return jaxms.sample(self.model, self.y, self.exog, **options)


def sims(folder):
    priors = {"intercept": Normal(0, 10), "ar": Normal(0, 10), "variance": InverseGamma(0.5, 0.03125)}
    model = jaxms.SwitchingRegression(lags=1, switching=("variance",), transitions=jaxms.Markov(1), priors=priors)
    return Case(model, read(folder, "us_fedfunds_monthly.csv")["fedfunds"][:"2005-12"])


def sims_waggoner_zha(coefficients, variances, lags, priors):
    """A recursive SVAR with so many regimes for all the equations, and so many for the variances."""
    regimes = {"coefficients": coefficients, "volatility": variances}
    transitions = {
        name: jaxms.Markov(1 + 4.667 * np.eye(size), initial=np.full(size, 1 / size)) for name, size in regimes.items()
    }
    return jaxms.SwitchingSVAR(
        regimes,
        lags=lags,
        switching={"coefficients": "equation", "volatility": "variance"},
        transitions=transitions,
        priors={"variance": InverseGamma(1, 1), **priors},
    )


def albert_chib_model(lags, shift=0.5, ar_sd=5):
    priors = {"mean": jaxms.Shifts(Normal(0, 5), Normal(shift, 5)), "variance": InverseGamma(0, 0)}
    priors |= {"ar": Normal(0, ar_sd)} if lags else {}
    transitions = jaxms.Markov([[4, 1], [1, 4]])
    return jaxms.HamiltonAR(lags=lags, initial="conditional", transitions=transitions, priors=priors, visit_all=True)


def gnp_growth(folder):
    return read(folder, "us_gnp_hamilton1989.csv")["growth"].dropna()


def albert_chib_7(folder):
    return Case(albert_chib_model(0), gnp_growth(folder))


def albert_chib_6(folder):
    return Case(albert_chib_model(4), gnp_growth(folder))


def albert_chib_4(folder, initial="conditional"):
    model = jaxms.HamiltonAR(
        lags=4,
        switching=("mean", "variance"),
        initial=initial,
        transitions=jaxms.Markov([[5, 1], [0.5, 2]]),
        priors={
            "mean": jaxms.Shifts(Normal(0, 10), Normal(0.3, 10)),
            "ar": Normal(0, 5),
            "variance": jaxms.Ratios(InverseGamma(0, 0), InverseGamma(0, 0)),
        },
        visit_all=True,
    )
    return Case(model, read(folder, "us_tbill_hamilton1988.csv")["yield_quarterly"])


def albert_chib_4_stationary(folder):
    return albert_chib_4(folder, "stationary")


def housing(folder):
    y = np.log(1000 * read(folder, "us_housing_starts_monthly.csv")["starts"])
    seasons = jaxms.Seasons("month", {"winter": [11, 12, 1, 2], "summer": range(3, 11)})
    model = jaxms.SwitchingRegression(
        lags=(1, 2, 12),
        switching=("intercept",),
        order_by={"intercept": 0.1},
        transitions=jaxms.Periodic(seasons, [[15, 2], [2, 15]]),
        priors={
            "intercept": Normal(0, 2),
            "ar": Normal(0, 1),
            "beta": Normal(0, 1),
            "variance": InverseGamma(2.5, 0.5),
        },
    )
    return Case(model, y, pd.DataFrame({"winter": y.index.month.isin([11, 12, 1, 2])}, y.index))


def production(folder):
    model = jaxms.SwitchingRegression(
        lags=(1, 2, 5, 8),
        switching=("intercept", "ar"),
        order_by={"intercept": 0.5},
        transitions=jaxms.Periodic(jaxms.Seasons("quarter", {"winter": [1, 4], "summer": [2, 3]}), [[15, 5], [5, 15]]),
        priors={"intercept": Normal(0, 1), "ar": Normal(0, 1), "variance": InverseGamma(2.5, 2.5)},
    )
    return Case(model, read(folder, "us_industrial_production_quarterly.csv")["ip_1987"].diff().dropna())


def smoothing_model(level=716):
    priors = {"level0": Normal(level, 10), "growth": Normal(0, 5), "variance": InverseGamma(0, 0)}
    return jaxms.SwitchingSmoothing(transitions=jaxms.Markov(1), priors=priors)


def shami_forbes(folder):
    return Case(smoothing_model(), 100 * np.log(read(folder, "us_gnp_hamilton1989.csv")["gnp"]))


HARRIS_TRUTH = {
    # The published scan gives only the second variable's AR(2) in the calm regime. The rest is chosen to match its
    # description: noise within each regime, and a turbulent regime that does not last.
    "mean": [[0.02, 0.01], [0.0, 0.02]],
    "ar": [[[[0, 0], [0, 0.75]], [[0, 0], [0, -0.25]]], np.zeros((2, 2, 2))],
    "covariance": [np.diag([0.01, 0.005]) ** 2, np.diag([0.025, 0.0125]) ** 2],
    "transition": [[0.9, 0.1], [0.4, 0.6]],
}
