"""Runs jaxms with its annotated array shapes checked, and prints each annotation that proves false.

    python tests/shape_checks.py trace [CASE ...]     traces those of `model_cases`, or all, and compiles nothing
    python tests/shape_checks.py verbs                fits two small models and asks them most things

It is a program of its own, because the checks go in as jaxms is imported and must not slow the other tests.
"""

import inspect
import sys
import tempfile
import typing
import warnings
from pathlib import Path

import jax
import jaxtyping
import numpy as np
from beartype import beartype
from beartype.roar import BeartypeCallHintViolation

FAULTS = {}
CHECKED = set()


def has_shape(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, jaxtyping.AbstractArray):
        return True
    return any(map(has_shape, typing.get_args(annotation)))


def recording(function):
    """beartype, but going on after a fault, so that one run finds them all."""
    checked, name = beartype(function), f"{function.__module__}.{function.__qualname__}"

    def call(*args, **kwargs):
        CHECKED.add(name)
        try:
            checked(*args, **kwargs)
        except (BeartypeCallHintViolation, jaxtyping.AnnotationError):
            given = inspect.signature(function).bind(*args, **kwargs).arguments
            shown = (f"{key}={described(value)!s:.80}" for key, value in given.items() if key != "self")
            FAULTS.setdefault(name, ", ".join(shown))

    return call


def described(value):
    return jax.tree.map(lambda x: f"{x.dtype}{list(x.shape)}" if hasattr(x, "dtype") else type(x).__name__, value)


def check_shapes():
    """Other annotations are mypy's to check. So are fields, in which JAX puts batches and placeholders."""
    jaxtyped = jaxtyping.jaxtyped

    def decorate(function):
        shapes = {name: hint for name, hint in function.__annotations__.items() if has_shape(hint)}
        if inspect.isclass(function) or not shapes:
            return function
        function.__annotations__ = shapes
        return jaxtyped(function, typechecker=recording)

    jaxtyping.jaxtyped = lambda typechecker: decorate
    jaxtyping.install_import_hook("jaxms", None)


def trace(names):
    from model_cases import CASES
    from state_space_cases import STATE_SPACE_CASES

    from jaxms.backend import hints, platforms
    from jaxms.backend.trees import with_precision
    from jaxms.inputs.observations import observe
    from jaxms.posterior.binding import bind
    from jaxms.posterior.simulation import generate
    from jaxms.sampler import starts, sweep
    from jaxms.sampler.tuning import Tuning

    def everything(key, target, tuning):
        state = starts.start(key, target, exploring=np.array(True))
        state = sweep.sweep(key, target, sweep.Carry.of(state), tuning)[0].state
        return target.likelihood.log_marginal(state.params), generate(key, target, state.params, state.path)

    cases = {case.id: case.values for case in [*CASES, *STATE_SPACE_CASES]}
    for name in names or cases:
        model, y, options = cases[name]
        data = {key: value for key, value in options.items() if key not in ("jumps", "dtype", "chains", "rounds")}
        target = bind(model, observe(y, **data)).padded
        arguments = (np.zeros(2, np.uint32), target, Tuning().with_room_for_jumps(target))
        with jax.enable_x64(True), platforms.tracing_for(platforms.CPU), hints.one_chain(True):
            jax.eval_shape(everything, *with_precision(arguments, "float64"))


def verbs():
    import jaxms

    y = jaxms.datasets.macro().iloc[:61, :2].diff().dropna()
    model, series = jaxms.SwitchingRegression(lags=1), y.iloc[:, 0]
    fit = jaxms.sample(model, series[:-4], chains=8, draws=50, progress=False)
    for verb in (fit.summary, fit.diagnose, fit.regime_probabilities, fit.most_likely_path, fit.durations):
        verb()
    for verb in (fit.transition_probabilities, fit.residuals, fit.volatility, fit.evidence):
        verb()
    fit.forecast(3).summary()
    fit.update(series[-4:])
    with tempfile.TemporaryDirectory() as folder:
        fit.report(Path(folder) / "report.html")
        fit.save(Path(folder) / "fit.nc")
        jaxms.load(Path(folder) / "fit.nc")
    jaxms.maximize(model, series)
    jaxms.simulate(model, fit, length=20)
    jaxms.backtest(model, series[:-2], start=-2, horizon=2, chains=8, draws=50, progress=False)

    fit = jaxms.sample(jaxms.SwitchingVAR(), y, chains=8, draws=50, jumps=False, progress=False)
    for scheme in ("long-run", "heteroskedasticity", jaxms.Signs({"shock": {y.columns[0]: 1}})):
        fit.impulse_responses(4, identify=scheme)
    fit.historical_decomposition()
    fit.forecast(2, given={y.columns[0]: [1, None]})


def wrong():
    """A root that is not square, which JAX accepts without a word."""
    from jaxms.numerics import linalg

    linalg.log_diagonal(np.ones((3, 2)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    check_shapes()
    task, *names = sys.argv[1:]
    {"trace": lambda: trace(names), "verbs": verbs, "wrong": wrong}[task]()
    for name, arguments in FAULTS.items():
        print(f"{name}: {arguments}")
    print(f"{len(FAULTS)} false of {len(CHECKED)} checked")
    sys.exit(bool(FAULTS))
