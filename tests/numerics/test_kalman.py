"""The Kalman recursions against statsmodels, in the forms for a CPU and for a GPU."""

import jax
import numpy as np
import pytest
from state_space_oracles import given, system_law
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from jaxms.backend.platforms import tracing_for
from jaxms.backend.trees import with_precision
from jaxms.numerics import kalman, random
from jaxms.numerics.scans import banded_gaussian

DATES = 12


def at(row):
    return row[0], kalman.readings(*row)


def example(dates=DATES):
    """Matrices that change with the date, singular covariances, and missing entries."""
    rng = np.random.default_rng(0)
    shocks, noises = rng.normal(size=(dates, 3, 2)), rng.normal(size=(dates, 2, 1))
    systems = kalman.System(
        rng.normal(size=(dates, 3)),
        rng.normal(size=(dates, 3, 3)) / 2,
        shocks @ shocks.mT,
        rng.normal(size=(dates, 2)),
        rng.normal(size=(dates, 2, 3)),
        noises @ noises.mT,
    )
    y = rng.normal(size=(dates, 2))
    y[[0, 3, 3, 7, 8], [1, 0, 1, 0, 0]] = np.nan
    return kalman.Gaussian(rng.normal(size=3), np.diag([2.0, 0.0, 1.0])), systems, y


def by_statsmodels(start, systems, y):
    model = KalmanSmoother(y.shape[1], len(start.mean))
    model.bind(np.ascontiguousarray(y))
    model["selection"] = np.eye(len(start.mean))
    for name, values in systems._asdict().items():
        # Its state equation leads out of a date, where ours leads into it.
        values = np.roll(values, -1, axis=0) if name.startswith("state") else values
        model["transition" if name == "state_matrix" else name] = np.moveaxis(values, 0, -1)
    matrix = systems.state_matrix[0]
    model.initialize_known(
        systems.state_intercept[0] + matrix @ start.mean, matrix @ start.cov @ matrix.T + systems.state_cov[0]
    )
    model.tolerance = 0
    return model.smooth()


def filtered_and_smoothed(forms, start, systems, y, dtype=np.float64):
    start, dated = with_precision((start, (systems, np.nan_to_num(y), ~np.isnan(y))), dtype)
    with jax.enable_x64(dtype == np.float64), tracing_for(forms):
        both = jax.jit(lambda start, dated: (kalman.filtered(start, at, dated), kalman.smoothed(start, at, dated)))
        return jax.tree.map(np.asarray, both(start, dated)), str(jax.make_jaxpr(both)(start, dated))


@pytest.mark.parametrize("forms", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_filter_and_smoother_match_statsmodels(forms):
    ((before, log_densities), smoothed), program = filtered_and_smoothed(forms, *example())
    expected = by_statsmodels(*example())
    np.testing.assert_allclose(log_densities, expected.llf_obs, atol=1e-8)
    np.testing.assert_allclose(before.mean[1:], expected.filtered_state.T[:-1], atol=1e-8)
    np.testing.assert_allclose(before.cov[1:], expected.filtered_state_cov.T[:-1], atol=1e-8)
    np.testing.assert_allclose(smoothed, expected.smoothed_state.T, atol=1e-8)
    assert (f"length={DATES}" in program) == (forms == "cpu")


@pytest.mark.parametrize("forms", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_single_precision_survives_a_vague_start_and_precise_observations(forms):
    rng, dates = np.random.default_rng(1), 2000
    y = np.cumsum(np.cumsum(0.01 * rng.normal(size=dates)) + 0.1 * rng.normal(size=dates))[:, None]
    trend = kalman.System(
        np.zeros(2), np.tri(2).T, np.diag([1e-2, 1e-4]), np.zeros(1), np.eye(1, 2), np.full((1, 1), 1e-6)
    )
    systems = jax.tree.map(lambda values: np.repeat(values[None], dates, axis=0), trend)
    start = kalman.Gaussian(np.zeros(2), 1e4 * np.eye(2))
    ((before, log_densities), _), _ = filtered_and_smoothed(forms, start, systems, y, np.float32)
    assert np.linalg.eigvalsh(before.cov).min() > 0
    assert log_densities.sum() == pytest.approx(by_statsmodels(start, systems, y).llf_obs.sum(), abs=0.5)


@pytest.mark.slow
def test_draws_of_states_and_missing_entries_have_their_exact_law():
    (start, systems, y), count = example(), 4000
    dated, keys = (systems, np.nan_to_num(y), ~np.isnan(y)), random.keys_from_seed(0, count=count)
    with jax.enable_x64(True), tracing_for("cpu"):
        parts = jax.jit(jax.vmap(lambda key: kalman.drawn_with_observations(key, start, at, dated, dated[1])))(keys)
    draws = np.hstack([np.asarray(part).reshape(count, -1) for part in parts])
    each = [{name: values[date] for name, values in systems._asdict().items()} for date in range(DATES)]
    _, mean, variance = given(*system_law(each, start), y)
    variance = np.maximum(variance, 0)
    assert (np.abs(draws.mean(axis=0) - mean) < 4 * np.sqrt(variance / count) + 1e-7).all()
    np.testing.assert_allclose(draws.var(axis=0), variance, rtol=4 * np.sqrt(2 / count), atol=1e-9)


@pytest.mark.parametrize("width", [1, 2, 4])
def test_a_banded_precision_gives_the_dense_mean_and_covariance(width):
    rng = np.random.default_rng(width)
    root = np.tril(np.triu(rng.normal(size=(9, 9)), 1 - width)) + 3 * np.eye(9)
    precision, shift = root @ root.T, rng.normal(size=9)
    bands = np.column_stack([np.pad(np.diagonal(precision, -lag), (0, lag)) for lag in range(width)])
    with jax.enable_x64(True):
        mean, *moved = np.asarray(jax.vmap(lambda z: banded_gaussian(bands, shift, z))(np.eye(10, 9, -1)))
    np.testing.assert_allclose(mean, np.linalg.solve(precision, shift))
    np.testing.assert_allclose((moved - mean).T @ (moved - mean), np.linalg.inv(precision), atol=1e-12)
