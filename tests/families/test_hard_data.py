"""Data that break other libraries. Each must give a finite, right answer or name the cause, in every family."""

import numpy as np
import pytest

import jaxms

pytestmark = pytest.mark.filterwarnings("ignore:The chains disagree", "ignore::jaxms.ApproximationWarning")

T = 200
rng = np.random.default_rng(0)
NOISE, OTHER = rng.normal(size=(2, T))
TRUTH = np.arange(T) // 40 % 2
BASE = 4 * TRUTH + NOISE
FAMILIES = {
    "regression": jaxms.SwitchingRegression(lags=1),
    "hamilton": jaxms.HamiltonAR(switching=("mean", "variance")),
    "var": jaxms.SwitchingVAR(order_by="mean"),
    "smoothing": jaxms.SwitchingSmoothing(max_histories=4),
}
family = pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow if (name != "regression") else ()) for name in FAMILIES]
)


def shaped(name, y, levels=False):
    """The smoothing model reads `y` as changes, and the VAR gets a second column."""
    if name == "var":
        return np.column_stack([y, OTHER[: len(y)]])
    return np.cumsum(y) if name == "smoothing" and not levels else y


def sample(name, y, model=None, **options):
    fit = jaxms.sample(model or FAMILIES[name], y, **{"chains": 32, "draws": 50, "warmup": 150, "tile": 32} | options)
    assert all(np.isfinite(values).all() for values in fit.posterior.values())
    return fit


def agreement(fit, truth):
    paths = fit.paths.to_numpy()
    return np.mean(paths == truth[-paths.shape[-1] :])


def error_variance(fit):
    draws = fit.posterior["covariance"][..., 0, 0] if fit.model.multivariate else fit.posterior["variance"]
    return np.atleast_1d(draws.median(("chain", "draw")))


@family
def test_units_do_not_matter(name):
    y = shaped(name, BASE)
    plain = sample(name, y)
    assert agreement(plain, TRUTH) > 0.95
    level = next(iter(plain.posterior))
    for scale, shift in ((1e-6, 0), (1e6, 0), (1, 1e8)):
        other = sample(name, scale * y + shift)
        assert (other.paths == plain.paths).mean() > 0.999
        np.testing.assert_allclose(error_variance(other), scale**2 * error_variance(plain), rtol=1e-4)
        moved = {
            "intercept": shift
            * (
                1 - other.posterior.get("ar", 0 * other.posterior[level]).sum(list({"lag"} & set(other.posterior.dims)))
            ),
            "mean": shift,
        }.get(level, 0)
        np.testing.assert_allclose(
            (other.posterior[level] - moved).median() / scale, plain.posterior[level].median(), atol=1e-3
        )


@family
def test_means_a_hundred_sigma_apart(name):
    fit = sample(name, shaped(name, 100 * TRUTH + NOISE))
    assert agreement(fit, TRUTH) > 0.99
    np.testing.assert_allclose(error_variance(fit), 1, atol=0.5)


@family
def test_a_fifty_sigma_outlier(name):
    fit = sample(name, shaped(name, np.where(np.arange(T) == 100, 50, NOISE)))
    paths = fit.paths.sel(time=[100, 20, 180]).to_numpy()
    assert np.mean(paths[..., 0] != paths[..., 1]) > 0.9 and np.mean(paths[..., 1] == paths[..., 2]) > 0.9
    assert any("mostly empty" in text for text in fit.diagnose().cautions) or name == "var"


@family
def test_a_rate_at_its_floor_and_a_series_that_is_mostly_zeros(name):
    at_floor = np.arange(T) >= 120
    fit = sample(name, shaped(name, np.where(at_floor, 0.25, 5 + NOISE)))
    assert agreement(fit, ~at_floor) > 0.95
    rare = rng.random(T) < 0.1
    assert agreement(sample(name, shaped(name, rare * (5 + NOISE))), rare) > 0.9


@family
def test_log_prices_near_a_unit_root(name):
    prices = 7.2 + np.cumsum(0.002 * (1 + 3 * TRUTH) * NOISE)
    fit = sample(name, shaped(name, prices, levels=True))
    assert error_variance(fit).min() > 0.001**2 and error_variance(fit).max() < 0.012**2
    if "ar" in fit.posterior:
        assert fit.posterior["ar"].median(("chain", "draw")).to_numpy().flat[0] > 0.6


@pytest.mark.parametrize(
    "name",
    ["regression", pytest.param("hamilton", marks=pytest.mark.slow), pytest.param("var", marks=pytest.mark.slow)],
)
def test_collinear_covariates(name):
    model = (
        FAMILIES[name].replace(form="intercept", switching="covariance", order_by=None)
        if name == "var"
        else FAMILIES[name]
    )
    x = 7.2 + np.cumsum(0.01 * OTHER[::-1])
    y = shaped(name, 2 * x + 0.005 * NOISE)
    fit = sample(name, y, model, exog=np.column_stack([x, x + 1e-7 * rng.normal(size=T)]))
    total = fit.posterior["beta"].sum("covariate").to_numpy().reshape(1600, -1)[:, 0]
    assert abs(total.mean() - 2) < 4 * total.std() < 0.5
    with pytest.raises(jaxms.InputError, match=r"\['x0', 'x2'\] are exactly collinear"):
        jaxms.sample(model, y, np.column_stack([x, NOISE, 3 * x - 1]))
    with pytest.raises(jaxms.InputError, match="'x1' is constant"):
        jaxms.sample(model, y, np.column_stack([x, np.full(T, 2)]))


@pytest.mark.slow
@family
def test_five_regimes_fitted_to_data_with_one(name):
    fit = sample(name, shaped(name, NOISE), FAMILIES[name].replace(regimes=5))
    assert fit.diagnose().cautions
    assert fit.forecast(1, draws=1000).draws.std() > 0.5 and np.isfinite(fit.regime_probabilities()).all().all()


@family
def test_ten_observations(name):
    assert 0.1 < error_variance(sample(name, shaped(name, NOISE[:10]))).mean() < 3


@family
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_dirichlet_weights_of_a_hundredth(name, dtype):
    fit = sample(name, shaped(name, BASE), FAMILIES[name].replace(transitions=jaxms.Markov(0.01)), dtype=dtype)
    np.testing.assert_allclose(fit.posterior["transition"].sum("to_regime"), 1, atol=1e-6)
    assert np.median([np.mean(paths == TRUTH[-paths.shape[-1] :]) for paths in fit.paths.to_numpy()]) > 0.95
    assert np.isfinite(fit.regime_probabilities()).all().all()


@pytest.mark.parametrize("name", FAMILIES)
def test_hopeless_data_are_named(name):
    model = FAMILIES[name]
    for y, message in [
        (np.full(T, 3.0), "constant at 3"),
        (np.where(np.arange(T) == 7, np.inf, NOISE), "inf at 7"),
        (np.arange(T) * 0.1, "has no noise"),
        (NOISE[:2], "at least 3"),
    ]:
        with pytest.raises(jaxms.InputError, match=message):
            jaxms.sample(model, shaped(name, y, levels=True))
    if name != "smoothing":
        with pytest.raises(jaxms.InputError, match="too few for 12 lags"):
            jaxms.sample(model.replace(lags=12), shaped(name, NOISE[:10]))


@pytest.mark.slow
def test_twelve_monthly_lags_and_three_regimes_run_in_bounded_memory():
    fit = sample(
        "hamilton",
        8 * TRUTH + 8 * (np.arange(T) >= 170) + NOISE + 8 * (np.arange(T) >= 190),
        jaxms.HamiltonAR(3, lags=12),
    )
    assert "single dates" in fit.acceptance and np.median(error_variance(fit)) < 3
