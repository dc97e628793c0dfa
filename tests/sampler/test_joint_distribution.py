from collections.abc import Mapping

import geweke
import jax.numpy as jnp
import numpy as np
import pytest
from model_cases import (
    CASES,
    SIMS,
    Y,
)

import jaxms
from jaxms.families.parts.by_equation import draw_by_equation
from jaxms.families.regression import RegressionEquation
from jaxms.families.var import InterceptEquation
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.sampler.sweep import can_be_tempered
from jaxms.transitions.dirichlet import DirichletTransitions


def features(model, y, options):
    """What decides which blocks a sweep has, and which of their branches run."""
    family = (type(model), *(str(getattr(model, name, None)) for name in ("form", "initial", "identify")))
    kinds = model.transitions.values() if isinstance(model.transitions, Mapping) else [model.transitions]
    own = {"lags": bool(getattr(model, "lags", 0)), "gaps": bool(np.isnan(np.asarray(y, float)).any())}
    own |= {"histories": getattr(model, "max_histories", None), "errors": model.errors}
    common = {*map(type, kinds), *map(type, model.priors.values()), *options, model.visit_all, len(model.processes)}
    return {family, *((type(model), pair) for pair in own.items()), *map(repr, common)}


def with_a_covering_marked():
    """Few cases that between them have every feature. The quick ones count first, as they run anyway."""
    each = {case.id: features(*case.values) for case in CASES}
    lacking, chosen = set().union(*each.values()).difference(*(each[case.id] for case in CASES if not case.marks)), []
    while lacking:
        chosen.append(max(each, key=lambda name: len(each[name] & lacking)))
        lacking -= each[chosen[-1]]
    return [case._replace(marks=(*case.marks, *[pytest.mark.covering] * (case.id in chosen))) for case in CASES]


@pytest.mark.parametrize(("model", "y", "options"), with_a_covering_marked())
def test_the_sweep_keeps_the_joint_distribution(model, y, options):
    z = geweke.z_scores(model, y, **options)
    assert geweke.passes(z), f"feature {np.abs(z).argmax()} of {len(z)} is off by {np.abs(z).max():.1f} standard errors"


GPU_CASES = {
    "volatility": "float32",
    "periodic, seasonal terms, gaps, jumps": "float64",
    "student, logistic, missing lags, known regimes": "float32",
    "albert and chib": "float64",
    "hamilton, local updates, all switching": "float64",
    "change points": "float32",
    "harris": "float64",
    "sequences, garch, durations": "float64",
    "intercept var, student, fixed entries": "float64",
    "smoothing, everything": "float64",
    "gjr, student, a lag, jumps": "float64",
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dtype"), GPU_CASES.items())
def test_the_forms_of_a_gpu_keep_it_too(name, dtype, gpu_forms):
    model, y, options = next(case.values for case in CASES if case.id == name)
    test_the_sweep_keeps_the_joint_distribution(model, y, options | {"dtype": dtype})


class Uncorrected(DirichletTransitions):
    def log_correction(self, params, path):
        return jnp.zeros(())


def test_the_test_fails_without_the_correction_for_the_first_regime():
    z = geweke.z_scores(
        SIMS, Y, tamper=lambda target: target.replace(transitions=Uncorrected(**vars(target.transitions)))
    )
    assert not geweke.passes(z)


TEMPERED = [
    "periodic, seasonal terms, gaps, jumps",
    "student, logistic, missing lags, known regimes",
    "albert and chib",
    "hamilton, local updates, all switching",
    "harris",
    "learned",
    "svar, heteroskedasticity",
    "intercept var, student, fixed entries",
    "smoothing, everything",
    "gjr, student, a lag, jumps",
    "garch, exponential, skewed, covariates, jumps",
    *(case.id for case in CASES if case.id.startswith(("poisson", "probit")) and "sequences" not in case.id),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", TEMPERED)
def test_the_sweep_keeps_a_tempered_posterior(name):
    model, y, options = next(case.values for case in CASES if case.id == name)
    y = y if can_be_tempered(bind(model, observe(y, **geweke.data_of(options))).target) else y.ffill().bfill()
    # Most draws of the prior miss a known regime, or the data of three structural equations.
    count = 2**18 if "known_regimes" in options or name.startswith("svar") else 2**16
    assert geweke.passes(geweke.tempered_z_scores(model, y, count=count, **options))


def test_missing_values_that_are_lags_are_not_tempered():
    y = Y.mask(np.arange(len(Y)) == 4)
    assert can_be_tempered(bind(jaxms.SwitchingRegression(), observe(y)).target)
    assert not can_be_tempered(bind(jaxms.SwitchingRegression(lags=1), observe(y)).target)


class Untempered(RegressionEquation):
    def statistics(self, state):
        return RegressionEquation.statistics(self.replace(power=1.0), state)


@pytest.mark.slow
def test_that_test_fails_for_blocks_that_ignore_the_power():
    z = geweke.tempered_z_scores(
        SIMS, Y, tamper=lambda target: target.replace(equation=Untempered(**vars(target.equation)))
    )
    assert not geweke.passes(z)


class ByEquation(InterceptEquation):
    def draw_coefficients(self, key, state):
        return draw_by_equation(self, key, state)


@pytest.mark.slow
@pytest.mark.parametrize("switching", [("covariance",), ("covariance", "intercept", "ar")], ids=str)
def test_drawing_a_var_one_equation_at_a_time_keeps_it_too(switching):
    model, y, options = next(case.values for case in CASES if case.id == "intercept var, student, fixed entries")
    priors = {name: model.priors[name] for name in model.priors if name != "df"}
    model = jaxms.SwitchingVAR(lags=model.lags, form="intercept", switching=switching, priors=priors)

    def tamper(target):
        return target.replace(equation=ByEquation(**vars(target.equation)))

    assert geweke.passes(geweke.z_scores(model, y, tamper=tamper, **options))
