"""Albert and Chib (1993), Tables 1 to 7 and their figures."""

import jaxms
from experiments import cases, notation
from experiments.common import arguments, beside, save, show, verdict

COLUMNS = ["mean", "sd"]
AR = ("phi1", "phi2", "phi3", "phi4")
SWITCHING = ("beta", "gamma", *AR, "sigma2", "a", "b")
AHEAD = tuple(f"y(n+{step})" for step in range(1, 5))


def rows(names, means, sds):
    return dict(zip(names, zip(means, sds, strict=True), strict=True))


PRINTED = {
    1: rows(
        SWITCHING,
        (-0.360, 1.543, 0.012, -0.060, -0.269, -0.282, 0.555, 0.243, 0.110),
        (0.170, 0.173, 0.136, 0.124, 0.112, 0.111, 0.097, 0.086, 0.039),
    ),
    2: rows(
        SWITCHING,
        (-0.486, 1.586, -0.053, -0.037, -0.130, -0.016, 0.579, 0.262, 0.114),
        (0.191, 0.193, 0.135, 0.129, 0.119, 0.207, 0.106, 0.089, 0.051),
    ),
    3: rows(
        SWITCHING,
        (0.765, 0.429, -0.087, -0.156, -0.081, -0.181, 0.543, 0.251, 0.100),
        (0.251, 0.264, 0.106, 0.105, 0.101, 0.095, 0.081, 0.164, 0.091),
    ),
    4: rows(
        (*SWITCHING, "tau2"),
        (1.637, 1.035, 0.838, 0.109, 0.103, -0.159, 0.033, 0.038, 0.180, 0.549),
        (0.330, 0.393, 0.117, 0.184, 0.173, 0.109, 0.007, 0.024, 0.101, 0.362),
    ),
    5: rows(
        ("beta", *AR, "sigma2", *AHEAD),
        (0.744, 0.315, 0.129, -0.115, -0.083, 1.028, 0.304, 0.518, 0.695, 0.782),
        (0.122, 0.091, 0.093, 0.091, 0.093, 0.128, 1.055, 1.090, 1.126, 1.127),
    ),
    6: rows(
        (*SWITCHING, *AHEAD),
        (-0.376, 1.444, 0.184, 0.067, -0.160, -0.146, 0.701, 0.302, 0.109, 0.409, 0.715, 0.875, 0.897),
        (0.424, 0.413, 0.148, 0.138, 0.120, 0.110, 0.146, 0.131, 0.069, 1.013, 1.013, 1.102, 1.090),
    ),
    7: rows(
        ("beta", "gamma", "sigma2", "a", "b", *AHEAD),
        (-0.411, 1.538, 0.736, 0.276, 0.108, 0.746, 0.725, 0.718, 0.728),
        (0.337, 0.286, 0.122, 0.104, 0.053, 1.084, 1.076, 1.089, 1.096),
    ),
}
TRUTH = {
    "mean": [-0.368, 1.154],
    "ar": [0.014, -0.058, -0.247, -0.213],
    "variance": 0.591,
    "transition": [[0.755, 0.245], [0.095, 0.905]],
}


def report(number, title, fit):
    draws = notation.albert_chib(fit)
    if AHEAD[0] in PRINTED[number]:
        draws |= dict(zip(AHEAD, fit.forecast(4, draws=40_000).draws.to_numpy().T, strict=True))
    show(f"Table {number}: {title}", beside(PRINTED[number], draws, COLUMNS))
    verdict(fit)
    return fit


def main():
    options = arguments(__doc__)
    run, growth = {"chains": options.chains}, cases.gnp_growth(options.data)
    simulated = {
        1: ("an AR(4) with a switching mean", TRUTH, 5),
        2: ("a switching mean and no autocorrelation", TRUTH | {"ar": [0] * 4}, 5),
        3: ("white noise", TRUTH | {"ar": [0] * 4, "mean": [1.154] * 2}, 3),
    }
    for number, (title, truth, ar_sd) in simulated.items():
        y = jaxms.simulate(jaxms.HamiltonAR(lags=4), truth, 135, seed=number)[0]
        report(
            number,
            f"simulated from {title}; our sample is not theirs",
            jaxms.sample(cases.albert_chib_model(4, 0.3, ar_sd), y, **run),
        )

    rates = report(
        4, "Treasury bill rate, stationary start", cases.albert_chib_4_stationary(options.data).sample(**run)
    )
    report(4, "Treasury bill rate, conditional on four observations", cases.albert_chib_4(options.data).sample(**run))
    priors = {"mean": jaxms.Normal(0, 5), "ar": jaxms.Normal(0, 5), "variance": jaxms.InverseGamma(0, 0)}
    report(5, "GNP growth, plain AR(4)", jaxms.sample(jaxms.HamiltonAR(1, lags=4, priors=priors), growth, **run))
    report(6, "GNP growth, switching AR(4)", cases.albert_chib_6(options.data).sample(**run))
    gnp = report(7, "GNP growth, switching mean alone", cases.albert_chib_7(options.data).sample(**run))
    for name, case in (("Table 4", cases.albert_chib_4(options.data)), ("Table 6", cases.albert_chib_6(options.data))):
        best = jaxms.maximize(case.model, case.y)
        show(f"{name}: maximum likelihood, at {best.log_likelihood:.3f}", best.summary())
        show("Its highest local maxima", best.maxima.head(3).T)

    for name, fit in (("rates", rates), ("gnp", gnp)):
        for plot in ("trace", "posterior", "regimes", "forecast"):
            save(getattr(fit.plot, plot)(), options.out, f"albert_chib_{name}_{plot}")


if __name__ == "__main__":
    main()
