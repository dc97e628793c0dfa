import geweke
import jax.numpy as jnp
import numpy as np
import pytest
from model_cases import (
    CASES,
    SIMS,
    Y,
)

from jaxms.transitions.dirichlet import DirichletLaw


@pytest.mark.parametrize(("model", "y", "options"), CASES)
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


class Uncorrected(DirichletLaw):
    def log_correction(self, params, path):
        return jnp.zeros(())


def test_the_test_fails_without_the_correction_for_the_first_regime():
    z = geweke.z_scores(SIMS, Y, tamper=lambda target: target.replace(law=Uncorrected(**vars(target.law))))
    assert not geweke.passes(z)
