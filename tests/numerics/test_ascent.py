"""BFGS from many starts, on functions whose summits are known."""

import numpy as np
from scipy.optimize import rosen, rosen_der

from jaxms.numerics.ascent import ascend


def valley(points):
    return -rosen(points.T), -rosen_der(points.T).T


def two_hills(points):
    """Summits at ±1, with a valley at zero where the function curves upwards."""
    return -((points[:, 0] ** 2 - 1) ** 2), -4 * points * (points**2 - 1)


def test_it_follows_a_curved_ridge_to_the_top():
    starts = np.random.default_rng(0).uniform(-2, 2, (20, 3))
    given = starts.copy()
    found = ascend(valley, starts, evaluations=300)
    assert found.converged.all()
    np.testing.assert_allclose(found.points, 1, atol=1e-5)
    np.testing.assert_array_equal(found.values, valley(found.points)[0])
    np.testing.assert_array_equal(starts, given)


def test_it_learns_scales_that_differ_a_thousandfold():
    sds, center = np.logspace(-2, 1, 6), np.arange(6.0)

    def bowl(points):
        return -np.sum(((points - center) / sds) ** 2, axis=1) / 2, (center - points) / sds**2

    found = ascend(bowl, np.zeros((1, 6)), evaluations=200)  # steepest ascent would need millions
    np.testing.assert_allclose(found.points[0], center, atol=1e-3)


def test_each_start_climbs_its_own_hill_as_it_would_alone():
    starts = np.array([[-1.6], [-0.01], [0.01], [0.7]])
    together = ascend(two_hills, starts, evaluations=100)
    np.testing.assert_allclose(together.points[:, 0], [-1, -1, 1, 1], atol=1e-6)
    for start, point in zip(starts, together.points, strict=True):
        np.testing.assert_array_equal(ascend(two_hills, start[None], evaluations=100).points[0], point)


def test_it_backs_away_from_where_the_function_is_not_defined():
    tried = []

    def gamma(points):
        tried.append(points[0, 0])
        with np.errstate(invalid="ignore"):
            return np.log(points[:, 0]) - 100 * points[:, 0], 1 / points - 100

    found = ascend(gamma, np.array([[0.5], [-1.0]]), evaluations=100)
    assert min(tried) < 0
    np.testing.assert_allclose(found.points[:, 0], [0.01, -1], atol=1e-8)
    assert found.converged.tolist() == [True, False] and found.values[1] == -np.inf


def test_a_climb_that_is_cut_short_has_risen_and_says_that_it_has_not_converged():
    starts = np.array([[-1.2, 1.0]])
    found = ascend(valley, starts, evaluations=10)
    assert found.values > valley(starts)[0] and not found.converged.any()


def test_it_gives_up_at_a_cliff_without_claiming_a_summit():
    calls = []

    def ramp(points):
        calls.append(points)
        return np.where(points[:, 0] <= 0, points[:, 0], -np.inf), np.ones_like(points)

    found = ascend(ramp, np.array([[-1.0]]), evaluations=10_000)
    assert -1e-4 < found.values[0] <= 0 and not found.converged[0] and len(calls) < 500
