"""The rows of the benchmark. Each runs in a process of its own, so that compilation and peak memory are its own."""

import concurrent.futures
import functools
import multiprocessing
import os
import subprocess
import sys
import tempfile
import warnings

import jax
import numpy as np

import jaxms
from experiments import cases
from experiments.benchmark.custom import custom, custom_lengths
from experiments.benchmark.factors import factor, factor_growth
from experiments.benchmark.families import (
    against_scalar,
    breaks,
    defaults,
    demanding,
    lengths,
    options,
    richer,
    warm_calls,
)
from experiments.benchmark.risk import garch_forms, portfolio
from experiments.benchmark.timing import in_a_new_process, in_turns, peak_gb, timed, worst_ess
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.engine.limits import cores

VOLATILITY = jaxms.SwitchingRegression(lags=1, switching="variance")
TRUTH = {"intercept": 0.1, "ar": [0.8], "variance": [0.1, 1.5], "transition": [[0.96, 0.04], [0.1, 0.9]]}


def _against_nuts(y, name, draws):
    """A fresh process, since NumPyro needs a device for each core."""
    script = f"""
import numpyro, sys; numpyro.set_host_device_count({cores()}); numpyro.enable_x64()
import numpy as np
from experiments.benchmark import peers, rows
draws, _, seconds = peers.nuts(peers.{name}, np.array({y.tolist()}), {draws})
print(rows.worst_ess(draws) / seconds)"""
    return float(subprocess.run([sys.executable, "-c", script], check=True, capture_output=True, text=True).stdout)


def sims(folder):
    case, out = cases.sims(folder), {}
    fit, first = timed(case.sample, chains=256, draws=1500, warmup=500, jumps=False)
    out["peak GB of jaxms"] = peak_gb()

    from experiments.benchmark import scalar_gibbs

    y = case.y.to_numpy().copy()
    scalar_gibbs.sample(y, 2, 2)
    case.sample(chains=4, draws=1500, warmup=500, jumps=False)
    for chains in (256, 4):
        ours, theirs = in_turns(
            [
                lambda n=chains: case.sample(chains=n, draws=1500, warmup=500, jumps=False),
                lambda n=chains: scalar_gibbs.sample(y, n, 2000),
            ],
            3 if chains > 4 else 9,
        )
        out |= {f"{chains} chains: warm s": ours, f"{chains} chains: times the scalar sampler": theirs / ours}
    warm = out["256 chains: warm s"]
    rate = fit.summary()["ess_bulk"].min() / warm
    out |= {
        "compilation s": first - warm,
        "sweeps/s": 256 * 2000 / warm,
        "ESS/s": rate,
        "times NUTS": rate / _against_nuts(case.y, "sims", 10_000),
    }
    fit = case.sample(chains=256, jumps=False)
    after = {
        "summary": fit.summary,
        "diagnose": case.sample(chains=256, jumps=False).diagnose,
        "forecast": lambda: fit.forecast(8),
        "regime_probabilities": fit.regime_probabilities,
    }
    return out | {f"first {name} s": timed(method)[1] for name, method in after.items()}


def _plain_volatility(folder):
    from experiments.benchmark import scalar_gibbs

    case = cases.sims(folder)
    calls = [
        functools.partial(case.sample, chains=256, draws=1500, warmup=500, jumps=False),
        functools.partial(scalar_gibbs.sample, case.y.to_numpy().copy(), 256, 2000),
    ]
    in_turns(calls, 1)
    ours, theirs = in_turns(calls)
    return theirs / ours


def avx2(folder):
    """The volatility model with both sides held to the instructions of most laptops. For x86-64 only."""
    os.environ |= {"XLA_FLAGS": "--xla_cpu_max_isa=AVX2", "NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}
    return {"256 chains: times the scalar sampler": in_a_new_process(_plain_volatility, folder)}


def hamilton(folder):
    from experiments.benchmark import single_date_gibbs

    case, y = cases.albert_chib_6(folder), cases.gnp_growth(folder).to_numpy().copy()
    options = {"chains": 64, "draws": 2000, "warmup": 100}
    first = timed(case.sample, **options | {"draws": 100})[1]
    fit, warm = timed(case.sample, **options)
    single_date_gibbs.sample(y, 2, 2)
    draws, theirs = timed(single_date_gibbs.sample, y, 16, 40_000)
    rate = fit.summary()["ess_bulk"].min() / warm
    return {
        "first short call s": first,
        "warm s": warm,
        "sweeps/s": 64 * 2100 / warm,
        "ESS/s": rate,
        "times NUTS": rate / _against_nuts(case.y, "hamilton", 1500),
        "times the single-date sampler": rate / (worst_ess(draws[:, 1000:]) / theirs),
        "largest gap between the two samplers' medians, in sd": np.max(
            np.abs(
                np.median(draws[..., :3], axis=(0, 1))
                - (ours := fit.summary().loc[["mean[0]", "mean[1]", "variance"]])["median"]
            )
            / ours["sd"]
        ),
    }


def garch(folder):
    y = jaxms.read_series(f"{folder}/smi_returns.csv")
    model = jaxms.SwitchingGARCH(asymmetric=True, intercept=False, errors="student")
    first = timed(jaxms.sample, model, y)[1]
    fit, warm = timed(jaxms.sample, model, y, seed=1)
    rate = fit.summary()["ess_bulk"].min() / warm
    return {
        "converged": fit.diagnose().converged,
        "first call s": first,
        "warm s": warm,
        "ESS/s": rate,
        "times NUTS": rate / _against_nuts(y, "garch", 1000),
    }


def backtest(folder):
    """The last 250 of 2,500 daily returns, against one default fit of them all. Both are already compiled."""
    y, out = jaxms.read_series(f"{folder}/smi_returns.csv"), {}
    model = jaxms.SwitchingRegression(switching="variance")
    for name, window in (("growing", None), ("rolling", 2000)):
        calls = [
            functools.partial(jaxms.sample, model, y),
            functools.partial(jaxms.backtest, model, y, start=-250, window=window),
        ]
        calls[0]()
        out[f"{name}: fits made"] = len(calls[1]().refits)
        one, many = in_turns(calls, 1)
        out[f"{name}: times one fit"] = many / one
    return out


def paths(folder):
    jax.config.update("jax_enable_x64", True)
    with warnings.catch_warnings(action="ignore"):
        from dynamax.hidden_markov_model import hmm_posterior_sample

    def by_dynamax(key, densities, matrix, first):
        return hmm_posterior_sample(key, first, matrix, densities)[1]

    def as_in_the_sampler(inputs, draw):
        if draw is by_dynamax:
            return jax.vmap(draw, -1, -1)(*inputs)
        return over_chains(lambda own: draw(*own), inputs)

    rng, out = np.random.default_rng(0), {}
    for regimes in (2, 4, 8):
        matrices = rng.dirichlet(np.ones(regimes), (256, regimes)) / 5 + 0.8 * np.eye(regimes)
        keys, arrays = (
            jax.random.split(jax.random.key(0), 256),
            (rng.normal(size=(256, 600, regimes)), matrices, matrices[:, 0]),
        )
        first = jax.device_put((keys, *arrays))
        last = jax.device_put(tuple(np.moveaxis(array, 0, -1).copy() for array in (jax.random.key_data(keys), *arrays)))
        calls = []
        for draw in (jaxms.hmm.sample_path, by_dynamax):  # in a user's jit, and as the sampler compiles and stores them
            calls += [
                lambda f=jax.jit(jax.vmap(draw)), inputs=first: f(*inputs).block_until_ready(),  # noqa: B008
                lambda f=compiled(as_in_the_sampler, draw=draw), inputs=last: f(inputs).block_until_ready(),  # noqa: B008
            ]
        in_turns(calls, 1)
        plain, tuned, theirs, theirs_tuned = in_turns(calls, 15)
        out[f"{regimes} regimes, in a user's jit: times dynamax"] = theirs / plain
        out[f"{regimes} regimes, as in the sampler: times dynamax at its best"] = min(theirs, theirs_tuned) / tuned
    return out


def _fit_by_statsmodels(y):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    with warnings.catch_warnings(action="ignore"):
        MarkovRegression(
            y[1:], 2, exog=y[:-1], switching_trend=False, switching_exog=False, switching_variance=True
        ).fit()


def batch(folder):
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    series = jaxms.simulate(VOLATILITY, TRUTH, 300, 1000)
    options = {"draws": 800, "warmup": 200, "jumps": False}
    first = timed(jaxms.sample_many, VOLATILITY, series, **options)[1]
    out = {"first call s": first, "peak GB keeping draws": peak_gb()}
    fits, warm = timed(jaxms.sample_many, VOLATILITY, series, **options, keep="summaries")
    ess = fits.summary()["ess_bulk"].groupby(level="series").min()
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or the processes would fight
    with concurrent.futures.ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        some = [y.to_numpy() for y in series[:100]]
        list(pool.map(_fit_by_statsmodels, some[: 4 * cores()]))
        theirs = 10 * timed(lambda: list(pool.map(_fit_by_statsmodels, some)))[1]
    return out | {
        "warm s with summaries": warm,
        "share of series with ESS of 400": np.mean(ess >= 400),
        "times statsmodels on all the cores": theirs / warm,
    }


def batch_scaling(folder):
    warnings.simplefilter("ignore", jaxms.ConvergenceWarning)
    series, out = jaxms.simulate(VOLATILITY, TRUTH, 300, 2560), {}
    options = {"draws": 800, "warmup": 200, "jumps": False, "keep": "summaries"}
    jaxms.sample_many(VOLATILITY, series[:256], **options)
    small, memory = timed(jaxms.sample_many, VOLATILITY, series[:256], **options)[1], peak_gb()
    out["time at ten times the series"] = timed(jaxms.sample_many, VOLATILITY, series[:], **options)[1] / small
    return out | {"peak GB at 256 series": memory, "peak GB at 2,560 series": peak_gb()}


def command_line(folder):
    with tempfile.TemporaryDirectory() as scratch:
        line = [
            sys.executable,
            "-m",
            "jaxms",
            "fit",
            f"{folder}/us_gnp_hamilton1989.csv",
            "--column",
            "growth",
            "--overwrite",
            "--out",
            f"{scratch}/out",
        ]
        environment = os.environ | {"JAXMS_CACHE_DIR": f"{scratch}/cache"}
        return {
            f"{name} s": timed(subprocess.run, line, env=environment, check=True, capture_output=True)[1]
            for name in ("first run", "warm cache")
        }


ROWS = {
    row.__name__: row
    for row in (
        defaults,
        demanding,
        warm_calls,
        sims,
        avx2,
        against_scalar,
        breaks,
        options,
        richer,
        lengths,
        paths,
        hamilton,
        garch,
        garch_forms,
        factor,
        factor_growth,
        custom,
        custom_lengths,
        backtest,
        portfolio,
        batch,
        batch_scaling,
        command_line,
    )
}


def measure(name, folder):
    return ROWS[name](folder) | {"peak GB of the process": peak_gb()}
