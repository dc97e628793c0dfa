"""The sweep as the sampler compiles it, against its plain twin."""

import geweke
import jax
import numpy as np
import pytest
from model_cases import (
    CASES,
)

SCORING = [case for case in CASES if case.id.startswith(("garch", "poisson")) and "missing" not in case.id]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "y", "options"), SCORING)
def test_the_tuned_sweep_makes_the_moves_of_plain_vmap(model, y, options, x64):
    """A step that follows a wrong gradient still keeps the posterior, so other tests would let it pass."""
    tuned, plain = geweke.tuned_and_plain(model, y, **options)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9), tuned, plain)
