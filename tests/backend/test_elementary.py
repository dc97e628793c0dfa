import numpy as np
import pytest

from jaxms.backend import elementary
from jaxms.backend.compiling import compiled


@pytest.mark.parametrize(
    ("ours", "numpy", "x"),
    [
        (elementary.exp, np.exp, np.linspace(-707, 707, 100_001)),
        (elementary.log, np.log, np.append(np.geomspace(1e-300, 1e300, 50_001), np.linspace(0.5, 2, 50_001))),
        (elementary.log1p, np.log1p, np.append(np.geomspace(1e-30, 1e3, 50_001), -np.geomspace(1e-30, 0.999, 50_001))),
        (elementary.sine, np.sin, np.linspace(-np.pi / 2, np.pi / 2, 100_001)),
    ],
    ids=["exp", "log", "log1p", "sine"],
)
def test_polynomials_match_numpy_to_the_last_few_bits(ours, numpy, x, x64):
    np.testing.assert_allclose(compiled(ours)(x), numpy(x), rtol=4 * np.finfo(float).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_binary_scales_are_those_of_frexp(dtype, x64):
    x = np.append(np.geomspace(np.finfo(dtype).tiny, 1e6, 1000), [0.5, 1, 2]).astype(dtype)
    scale, exponent = elementary.binary_scale(x)
    np.testing.assert_array_equal(exponent, np.frexp(x)[1] - 1)
    np.testing.assert_array_equal(x * np.asarray(scale), 2 * np.frexp(x)[0])
