"""Harris, regime-switching vector autoregressions: his simulation, Table 2, and the Gaussian columns of Table 3."""

import numpy as np
import pandas as pd

import jaxms
from experiments import cases
from experiments.common import arguments, beside, save, show, verdict

GARCH = "GARCH-AR(1)"
NAMES = ("gdp", "inflation", "shares", "yield")
# (5%, mean, 95%) for each regime and variable, in per cent.
MEANS = (
    ((0.98, 1.14, 1.31), (-0.07, 0.00, 0.07), (1.99, 3.28, 4.55), (-1.18, 0.22, 0.81)),
    ((-0.82, 0.13, 1.05), (-0.39, 0.11, 0.65), (-10.82, -4.63, 0.86), (-1.69, 2.67, 7.51)),
)
SDS = (
    ((1.03, 1.17, 1.32), (0.48, 0.55, 0.62), (6.21, 7.06, 7.96), (3.71, 4.53, 5.37)),
    ((1.18, 1.50, 1.91), (1.19, 1.55, 2.01), (13.15, 17.05, 21.63), (7.82, 10.02, 12.91)),
)
LEAVING = ((0.089, 0.151, 0.231), (0.351, 0.509, 0.668))


def australia(folder):
    table = cases.read(folder, "australia_quarterly.csv")
    changes = 100 * np.log(table).diff()
    inflation = changes["cpi_1990_base"].fillna(changes["cpi"])  # the newer base is rounded too coarsely early on
    columns = (changes["real_gdp"], inflation.diff(), changes["share_price"], changes["bond_yield_10y"])
    return pd.concat(columns, axis=1, keys=NAMES).dropna()


def model(y, regimes, lags):
    """His forms of prior, floor on the determinant and visiting rule. He does not print the priors' sizes.

    Here each is centred on the whole sample and worth about 16 observations. With weaker ones, a regime can be a
    handful of quarters that its 30 parameters fit almost exactly, and there is a mode for each such handful.
    """
    priors = {
        "mean": jaxms.Normal(y.mean(), y.std() / 4),
        "ar": jaxms.Minnesota(tightness=0.25, cross=1),
        "covariance": jaxms.InverseWishart(16 + 5, 16 * y.var()),
    }
    return jaxms.SwitchingVAR(
        regimes, lags=lags, order_by="covariance[shares]", priors=priors, visit_all=True, min_determinant=0.15
    )


def simulation(options):
    series = jaxms.simulate(truth := jaxms.SwitchingVAR(lags=2), cases.HARRIS_TRUTH, 2000)
    fit = jaxms.sample(truth, series[0], chains=16, draws=500, warmup=200, jumps=False)
    table = fit.summary()[["lower", "mean", "upper"]]
    table.insert(0, "true", np.concatenate([np.ravel(cases.HARRIS_TRUTH[name]) for name in fit.posterior]))
    table[table.index.str.startswith("covariance")] *= 1e4
    show("Table 1: a bivariate RSVAR(2, 2) on 2,000 simulated observations, with covariances times 10,000", table)
    right = np.mean(fit.regime_probabilities().idxmax(axis=1).to_numpy() == series.regimes[0, 1:].to_numpy())
    print(
        f"{table['true'].between(table['lower'], table['upper']).sum()} of {len(table)} 90% intervals hold the truth, "
        f"and {right:.1%} of dates get the right regime."
    )
    save(fit.plot.regimes(), options.out, "harris_simulation")


def table_2(fit):
    posterior, printed, draws = fit.posterior, {}, {}
    for regime in range(2):
        printed[f"leave {regime}"], draws[f"leave {regime}"] = (
            LEAVING[regime],
            posterior["transition"][:, :, regime, 1 - regime],
        )
        for place, name in enumerate(NAMES):
            printed[f"mean {regime} {name}"], draws[f"mean {regime} {name}"] = (
                MEANS[regime][place],
                posterior["mean"][:, :, regime, place],
            )
            printed[f"sd {regime} {name}"], draws[f"sd {regime} {name}"] = (
                SDS[regime][place],
                posterior["covariance"][:, :, regime, place, place] ** 0.5,
            )
    show(
        "Table 2: RSVAR(1, 2) on Australian data",
        beside(printed, {name: values.to_numpy() for name, values in draws.items()}, ["5%", "mean", "95%"]),
    )
    verdict(fit)
    show("Mean error correlations", fit.correlations()["mean"].unstack(sort=False))


def under_default_priors(y, run):
    fit = jaxms.sample(jaxms.SwitchingVAR(lags=1, order_by="covariance[shares]"), y, **run)
    show("RSVAR(1, 2) under the default priors: share of time in each regime", fit.long_run_shares())
    verdict(fit)


def _short(model, y, draws=500):
    return jaxms.sample(model, y, chains=16, draws=draws, warmup=200)


def rivals(y):
    separate = {
        "random": jaxms.HamiltonAR(1, lags=0),
        "AR(1)": jaxms.HamiltonAR(1, lags=1),
        GARCH: jaxms.SwitchingGARCH(1, lags=1),
    }
    fits = {name: [_short(each, y[column], draws=2000) for column in y] for name, each in separate.items()}
    return fits | {"VAR(1)": [_short(model(y, 1, 1), y)]}


def table_3(y, fits):
    """A column is one fit, or one for each variable. His GED column has no counterpart."""
    likelihoods, measures = {}, {}
    for name, parts in fits.items():
        means = (fit.posterior.mean(("chain", "draw")) for fit in parts)
        likelihoods[name] = sum(
            jaxms.log_likelihood(fit.model, mean, fit.y) for fit, mean in zip(parts, means, strict=True)
        )
        for kind in ("realized", "one-step"):
            measures[kind, name] = pd.concat([fit.error_measures(kind) for fit in parts])
    # GARCH conditions on two quarters. They count here as under the AR(1), so that every column has them all.
    likelihoods[GARCH] += sum(fit.residuals()["log_score"].iloc[:2].sum() for fit in fits["AR(1)"])
    for kind in ("realized", "one-step"):
        weights = measures[kind, "AR(1)"]["rms_error"].to_numpy() ** -2
        table = {}
        for name in fits:
            own = measures[kind, name]
            table[name] = {
                "lnL at the posterior mean": likelihoods[name],
                "wrms error": np.sqrt(np.average(own["rms_error"] ** 2, weights=weights)),
                "wrms absolute error": np.sqrt(np.average(own["rms_absolute_error"] ** 2, weights=weights)),
                "mean rms log absolute error": own["rms_log_absolute_error"].mean(),
                "mean excess kurtosis": own["excess_kurtosis"].mean(),
            }
        show(f"Table 3 on {len(y)} quarters, from {kind} errors; the figures of his table are lost in the scan", table)


def main():
    options = arguments(__doc__)
    y, run = australia(options.data), {"chains": options.chains}
    fit = jaxms.sample(model(y, 2, 1), y, **run, thin=4)
    table_2(fit)
    for plot in ("regimes", "durations", "impulse_responses"):
        save(getattr(fit.plot, plot)(), options.out, f"harris_{plot}")
    under_default_priors(y, run)
    table_3(y, rivals(y) | {"RSVAR(1,2)": [fit], "RSVAR(2,2)": [_short(model(y, 2, 2), y, draws=1500)]})
    simulation(options)


if __name__ == "__main__":
    main()
