import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxms.numerics import supports


@pytest.mark.parametrize(
    ("support", "measure"),
    [
        (supports.Above((2,), 2.0), lambda value: value),
        (supports.Between((), 0.0, 2.0), lambda value: value[None]),
        (supports.Share((2,), 0.0, 2.0), lambda value: value),
        (supports.Stationary((1, 4)), lambda value: value[0]),
        (supports.Covariance((1, 3, 3)), lambda value: value[0][np.tril_indices(3)]),
        (supports.LogSimplex((1, 4), (False, True, True, True)), lambda value: jnp.exp(value[0, 2:])),
    ],
)
def test_supports_invert_and_know_their_jacobians(support, measure, x64):
    @jax.jit
    def run(free):
        value, log_jacobian = support.constrain(free)
        return support.unconstrain(value), log_jacobian, jax.jacfwd(lambda x: measure(support.constrain(x)[0]))(free)

    free = np.random.default_rng(0).normal(size=support.size)
    back, log_jacobian, jacobian = run(free)
    np.testing.assert_allclose(back, free)
    assert log_jacobian == pytest.approx(np.linalg.slogdet(jacobian)[1])
