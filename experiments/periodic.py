"""Ghysels, McCulloch and Tsay (1994), Tables 3.1 and 3.2 and their figures.

Rows use our numbering: regime 1 is the high one in both, their regime 2 is our 0, and season 0 is winter.
"""

from experiments import cases, notation
from experiments.common import arguments, beside, save, show, verdict

PRINTED = {
    "housing": {
        "intercept[1]": (3.94, 3.57, 4.44),
        "intercept[0]": (3.77, 3.41, 4.27),
        "gap": (0.17, 0.14, 0.19),
        "ar1": (0.69, 0.60, 0.78),
        "ar2": (-0.18, -0.25, -0.10),
        "winter": (-0.21, -0.24, -0.18),
        "ar12": (0.15, 0.09, 0.20),
        "sigma": (0.12, 0.11, 0.13),
        "leave[0,1]": (0.031, 0.006, 0.086),
        "leave[0,0]": (0.120, 0.034, 0.245),
        "leave[1,1]": (0.083, 0.036, 0.165),
        "leave[1,0]": (0.031, 0.007, 0.081),
    },
    "production": {
        "intercept[1]": (0.81, 0.64, 0.97),
        "intercept[0]": (-1.42, -1.94, -0.84),
        "ar1[1]": (0.35, 0.24, 0.47),
        "ar1[0]": (0.75, 0.37, 1.08),
        "ar2[1]": (-0.15, -0.25, -0.04),
        "ar2[0]": (-0.28, -0.74, 0.22),
        "ar5[1]": (-0.17, -0.26, -0.08),
        "ar5[0]": (0.83, 0.31, 1.34),
        "ar8[1]": (-0.16, -0.26, -0.06),
        "ar8[0]": (-0.60, -0.94, -0.29),
        "sigma": (0.79, 0.71, 0.88),
        "leave[0,1]": (0.09, 0.038, 0.157),
        "leave[0,0]": (0.342, 0.199, 0.499),
        "leave[1,1]": (0.140, 0.082, 0.222),
        "leave[1,0]": (0.313, 0.168, 0.491),
    },
}


def main():
    options = arguments(__doc__)
    for number, (name, printed) in enumerate(PRINTED.items(), 1):
        fit = getattr(cases, name)(options.data).sample(chains=options.chains)
        draws = notation.regression(fit)
        show(
            f"Table 3.{number}: {name}",
            beside(printed, draws | {"sigma": draws["variance"] ** 0.5}, ["50%", "5%", "95%"]),
        )
        verdict(fit)
        show("The chance that each move is likelier in winter than in summer", fit.compare_seasons("winter", "summer"))
        for plot in ("regimes", "seasons"):
            save(getattr(fit.plot, plot)(), options.out, f"{name}_{plot}")


if __name__ == "__main__":
    main()
