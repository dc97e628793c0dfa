"""Rows that cover the families and their options, the slow ones included."""

import functools
import io
import os
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxms
from experiments import cases
from experiments.benchmark.timing import in_a_new_process, in_turns, peak_gb, timed, worst_ess
from jaxms import HamiltonAR, SwitchingRegression, SwitchingSmoothing, SwitchingVAR
from jaxms.engine.limits import cores


def _growth(levels):
    return (100 * np.log(levels).diff()).dropna()


@functools.cache
def _series(folder):
    us, abroad = (cases.read(folder, f"{name}_quarterly.csv") for name in ("us_macro_finance", "australia"))
    funds = cases.read(folder, "us_fedfunds_monthly.csv")["fedfunds"]
    rate = funds.groupby(pd.PeriodIndex(funds.index, freq="Q")).mean()
    rate = rate.reindex(pd.PeriodIndex(us.index, freq="Q")).set_axis(us.index)
    gdp, inflation = _growth(us["real_gdp"]), 4 * _growth(us["cpi"])
    changes = _growth(abroad[["real_gdp", "cpi"]]).assign(cpi=lambda table: table["cpi"].diff())
    return {
        "gnp": cases.gnp_growth(folder),
        "gdp": gdp,
        "log gdp": 100 * np.log(us["real_gdp"]),
        "inflation": inflation,
        "funds": funds,
        "spread": (us["bond_yield_10y"] - rate).shift(4).rename("spread")["1956":"2019"],
        "us": pd.DataFrame({"gdp": 4 * gdp, "inflation": inflation, "rate": rate}).dropna(),
        "yield changes": us["bond_yield_10y"].diff(),
        "australia": changes.join(_growth(abroad[["share_price", "bond_yield_10y"]])).dropna(),
        "housing": _growth(cases.read(folder, "us_housing_starts_monthly.csv")["starts"]),
    }


def _tasks(folder):
    y, files = _series(folder), Path(folder).parent / "files"
    euro = _growth(jaxms.read_series(files / "ecb_eurofxref-hist.csv", "USD"))[-2500:]
    daily_yield = jaxms.read_series(files / "fred_DGS10.csv")["2015":]
    everything, logistic = ("intercept", "ar", "variance"), jaxms.Logistic()
    return {
        "hamilton": (HamiltonAR(lags=4), y["gnp"], {}),
        "volatility": (SwitchingRegression(lags=1, switching="variance"), y["funds"], {}),
        "growth": (SwitchingRegression(3, lags=1), y["gdp"], {}),
        "inflation": (SwitchingRegression(3, lags=4, switching=everything), y["inflation"], {}),
        "levels": (SwitchingRegression(3), y["funds"], {}),
        "breaks": (SwitchingRegression(4, transitions=jaxms.Markov.change_points(4)), y["inflation"], {}),
        "logistic": (
            SwitchingRegression(lags=1, transitions=logistic),
            y["gdp"]["1956":],
            {"transition_exog": y["spread"]},
        ),
        "daily": (SwitchingRegression(3), euro, {}),
        "student": (SwitchingRegression(errors="student"), euro, {}),
        "holidays": (SwitchingRegression(lags=1, switching="variance"), daily_yield, {}),
        "smoothing": (SwitchingSmoothing(), y["log gdp"], {}),
        "var": (SwitchingVAR(lags=2, form="intercept"), y["us"], {}),
    }


def _demanding_tasks(folder):
    y, smi = _series(folder), jaxms.read_series(f"{folder}/smi_returns.csv")
    pound = pd.read_csv(f"{folder}/dem2gbp_returns.csv")["return"]
    production = _growth(cases.read(folder, "us_industrial_production_quarterly.csv")["ip_1987"])
    return {
        "gjr": (jaxms.SwitchingGARCH(asymmetric=True, errors="student"), smi, {}),
        "three garch": (jaxms.SwitchingGARCH(3), pound, {}),
        "three hamilton": (HamiltonAR(3, lags=4, switching=("mean", "variance")), production, {}),
        "durations": (HamiltonAR(lags=4, transitions=jaxms.DurationDependent(9)), y["gnp"], {}),
        "monthly lags": (HamiltonAR(lags=12), y["housing"], {}),
        "harris": (SwitchingVAR(lags=1), y["australia"], {}),
    }


def _calls(folder, name, count):
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    model, y, beside = (_tasks(folder) | _demanding_tasks(folder))[name]
    seconds = []
    for seed in range(count):
        fit, elapsed = timed(jaxms.sample, model, y, **beside, seed=seed, progress=False)
        seconds.append(elapsed)
    return seconds, fit.diagnose().converged, fit.summary(), peak_gb()


def defaults(folder):
    """Ordinary tasks with no settings: two calls in a process with an empty cache, and then one in another."""
    out = {}
    for name in _tasks(folder):
        with tempfile.TemporaryDirectory() as cache:
            os.environ["JAXMS_CACHE_DIR"] = cache
            (first, warm), converged, summary, peak = in_a_new_process(_calls, folder, name, 2)
            (again,), also_converged, other, _ = in_a_new_process(_calls, folder, name, 1)
        out |= {
            f"{name}: converged": converged and also_converged,
            f"{name}: R-hat": max(summary["r_hat"].max(), other["r_hat"].max()),
            f"{name}: first s": first,
            f"{name}: next process s": again,
            f"{name}: warm s": warm,
            f"{name}: ESS/s": summary["ess_bulk"].min() / warm,
            f"{name}: peak GB": peak,
        }
    return out


def demanding(folder):
    """Tasks that take longer: one call with no settings, and with its compilation."""
    out = {}
    for name in _demanding_tasks(folder):
        (first,), converged, summary, peak = in_a_new_process(_calls, folder, name, 1)
        out |= {
            f"{name}: converged": converged,
            f"{name}: R-hat": summary["r_hat"].max(),
            f"{name}: first s": first,
            f"{name}: ESS": summary["ess_bulk"].min(),
            f"{name}: peak GB": peak,
        }
    return out


def warm_calls(folder):
    """Four of the ordinary tasks, by which to compare versions of JAX, or the accelerator with the plain route."""
    out = {}
    for name in ("volatility", "hamilton", "inflation", "var"):
        seconds, _, summary, _ = _calls(folder, name, 2)
        out |= {f"{name}: warm s": seconds[1], f"{name}: ESS/s": summary["ess_bulk"].min() / seconds[1]}
    return out


def _plain(model, y, sweeps=1000, **options):
    """A call that makes so many plain sweeps of 64 chains, already compiled."""
    call = functools.partial(jaxms.sample, model, y, jumps=False, warmup=0, **options)
    call(draws=4)
    return functools.partial(call, draws=sweeps)


def against_scalar(folder):
    """The same model and prior in a compiled loop that runs one chain on each core."""
    from experiments.benchmark import scalar_var_gibbs as scalar

    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    y, out = _series(folder), {}
    four = y["us"].assign(change=y["yield changes"]).dropna()
    for name, data, regimes, lags, diagonal in (
        ("3 regimes, no lags", y["funds"], 3, 0, [0.2]),
        ("3 regimes, 4 lags", y["inflation"], 3, 4, [3]),
        ("VAR of 3 variables", y["us"], 2, 2, [9, 3, 0.5]),
        ("VAR of 4 variables", four, 2, 2, [9, 3, 0.5, 0.5]),
    ):
        size, weights = len(diagonal), np.where(np.eye(regimes), 8, 2 / (regimes - 1))
        priors = {"intercept": jaxms.Normal(0, 3)} | ({"ar": jaxms.Normal(0, 0.5)} if lags else {})
        common = {"lags": lags, "transitions": jaxms.Markov(weights)}
        if size == 1:
            priors["variance"] = jaxms.InverseGamma(2, diagonal[0] / 2)
            model = SwitchingRegression(regimes, switching=tuple(priors), priors=priors, **common)
        else:
            priors["covariance"] = jaxms.InverseWishart(size + 3, np.diag(diagonal))
            model = SwitchingVAR(regimes, form="intercept", priors=priors, **common)
        sds = np.tile([3, *[0.5] * size * lags], (size, 1)).astype(float)
        prior = scalar.Prior(0 * sds, sds, size + 3.0, np.diag(diagonal).astype(float), weights)
        scalar.sample(data, lags, prior, 2, 2)
        ours, theirs = in_turns([_plain(model, data), functools.partial(scalar.sample, data, lags, prior, 64, 1000)])
        out[f"{name}: times the scalar sampler"] = theirs / ours
    return out


def breaks(folder):
    """Two breaks in US growth against MCMCpack, with a process of R on each core. Both get the same ESS estimator."""
    has_r = (
        shutil.which("Rscript")
        and not subprocess.run(["Rscript", "-e", "library(MCMCpack)"], capture_output=True).returncode
    )
    if not has_r:
        return {"skipped, as R and MCMCpack are not installed": np.nan}
    y = _series(folder)["gdp"]
    model = SwitchingRegression(
        3,
        order_by=(),
        transitions=jaxms.Markov.change_points(3, durations=41, weight=20.5),
        priors={"intercept": jaxms.Normal(0.75, 1), "variance": jaxms.InverseGamma(2, 1)},
    )
    call = functools.partial(jaxms.sample, model, y, known_regimes={y.index[-1]: 2})
    call()
    fit, seconds = timed(call, seed=1)
    script = f"""
    suppressMessages(library(MCMCpack)); y <- c({", ".join(map(str, y))})
    seconds <- system.time(fit <- MCMCregressChange(y ~ 1, m = 2, b0 = 0.75, B0 = 1, c0 = 4, d0 = 2, a = 20, b = 0.5,
        mcmc = 20000, burnin = 500, seed = as.integer(commandArgs(TRUE)[1])))[["elapsed"]]
    write.table(cbind(seconds, unclass(fit)), row.names = FALSE, col.names = FALSE)
    """
    with tempfile.NamedTemporaryFile("w", suffix=".R") as file:
        print(script, file=file, flush=True)
        running = [
            subprocess.Popen(["Rscript", file.name, str(seed + 1)], stdout=subprocess.PIPE) for seed in range(cores())
        ]
        tables = np.array([np.loadtxt(io.BytesIO(process.communicate()[0])) for process in running])
    ours = np.concatenate([fit.posterior[name] for name in ("intercept", "variance")], axis=2)
    rate, their_rate = worst_ess(ours) / seconds, worst_ess(tables[..., 1:]) / tables[..., 0].max()
    exact = np.array([0.5706, 1.1125, 0.5995])  # the mean intercepts, by summing over the break dates
    means = {
        f"largest error in {whose} mean intercepts": np.abs(draws[..., :3].mean(axis=(0, 1)) - exact).max()
        for whose, draws in (("our", ours), ("their", tables[..., 1:]))
    }
    return {"ESS/s": rate, "their ESS": worst_ess(tables[..., 1:]), "times MCMCpack": rate / their_rate} | means


def options(folder):
    """What a plain sweep costs with each option, over the same model without it."""
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    y, model = _series(folder)["funds"].diff().dropna(), SwitchingRegression(lags=1)
    missing = np.random.default_rng(0).random(len(y)) < 0.04
    missing[[0, -1]] = False
    three = model.replace(regimes=3, order_by=())
    neighbours = jaxms.Markov([[8, 2, 0], [1, 8, 1], [0, 2, 8]])
    calls = {
        "plain": _plain(model, y),
        "Student errors": _plain(model.replace(errors="student"), y),
        "4% of values missing": _plain(model, y.mask(missing)),
        "logistic transitions": _plain(model.replace(transitions=jaxms.Logistic()), y, transition_exog=y.cumsum()),
        "three regimes": _plain(three, y),
        "forbidden moves": _plain(three.replace(transitions=neighbours), y),
    }
    seconds = dict(zip(calls, in_turns(list(calls.values())), strict=True))
    base = {name: "three regimes" if name == "forbidden moves" else "plain" for name in calls}
    return {f"{name}: times the cost": seconds[name] / seconds[base[name]] for name in list(calls)[1:]}


def richer(folder):
    """Plain sweeps with several processes, durations and pooled sequences."""
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    y, model = _series(folder)["funds"].diff().dropna(), SwitchingRegression(lags=1)
    switching = {"level": "intercept", "size": "variance"}

    def ratio(first, second):
        return np.divide(*in_turns([first, second]))

    out = {}
    for size in (2, 4):
        apart = model.replace(regimes=dict.fromkeys(switching, size), switching=switching)
        calls = (_plain(own, y, 2000 // size**2) for own in (apart, model.replace(regimes=size**2)))
        out[f"two processes of {size}: times one of {size**2}"] = ratio(*calls)
    aging = model.replace(transitions=jaxms.DurationDependent(9))
    out["durations up to 9: times the cost"] = ratio(_plain(aging, y, 300), _plain(model, y, 300))
    long = np.resize(y, 50_000)
    few, many, fewer = (
        _plain(model, long[:rows], 40, sequences=np.arange(rows) * count // rows, paths=64)
        for rows, count in ((50_000, 3), (50_000, 10_000), (5000, 1000))
    )
    return out | {"10,000 sequences: times 3 of the same total": ratio(many, few), "times 1,000": ratio(many, fewer)}


def lengths(folder):
    """The time of plain sweeps on ten times the dates."""
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    rng, out = np.random.default_rng(0), {}
    for name, model, length, sweeps in (
        ("volatility", SwitchingRegression(lags=1, switching="variance"), 10_000, 50),
        ("hamilton", HamiltonAR(lags=4), 135, 100),
        ("var", SwitchingVAR(lags=2, form="intercept"), 260, 200),
        ("smoothing", SwitchingSmoothing(), 260, 100),
        ("garch", jaxms.SwitchingGARCH(), 1000, 30),
        ("poisson", jaxms.SwitchingPoisson(), 260, 200),
        ("probit", jaxms.SwitchingProbit(), 260, 50),
    ):
        scales = np.resize(np.repeat([1.0, 3.0], 20), 10 * length)
        y = rng.normal(scales, scales, (3 if model.multivariate else 1, 10 * length)).T
        y = {"smoothing": y.cumsum(axis=0), "poisson": np.abs(y).round(), "probit": y > 1}.get(name, y)
        short, long = in_turns([_plain(model, y[:length], sweeps, paths=64), _plain(model, y, sweeps, paths=64)])
        out[f"{name}, from {length:,} dates: times the time"] = long / short
    return out
