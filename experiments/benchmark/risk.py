"""What a risk desk runs: the forms of GARCH, and the backtest of a portfolio. Every timed call is already compiled."""

import jaxms
from experiments.benchmark.timing import timed


def garch_forms(folder):
    """Default fits to 2,500 daily returns, each against the GJR form with Student errors."""
    y, out = jaxms.read_series(f"{folder}/smi_returns.csv"), {}
    for form, errors in (("gjr", "student"), ("gjr", "skewed"), ("egarch", "student")):
        model, name = jaxms.SwitchingGARCH(form=form, errors=errors), f"{form}, {errors}"
        jaxms.sample(model, y, draws=200)  # compiles
        fit, out[f"{name}: s"] = timed(jaxms.sample, model, y)
        out[f"{name}: converged"] = fit.diagnose().converged
        out[f"{name}: times GJR"] = out[f"{name}: s"] / out["gjr, student: s"]
    return out


def portfolio(folder):
    """The last 250 days of ten industries in equal parts, against one default fit of all the days."""
    y = jaxms.read_series(f"{folder}/industry10_daily.csv")
    model, weights = jaxms.SwitchingVAR(lags=0, switching="covariance", errors="student"), dict.fromkeys(y, 0.1)
    jaxms.backtest(model, y, start=-1, weights=weights, draws=100)  # compiles
    fit, one = timed(jaxms.sample, model, y)
    test, many = timed(jaxms.backtest, model, y, start=-250, weights=weights)
    return {
        "converged": fit.diagnose().converged and test.converged,
        "one fit s": one,
        "fits made": len(test.refits),
        "times one fit": many / one,
    }
