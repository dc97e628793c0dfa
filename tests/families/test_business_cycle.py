"""The ready model of recessions: its errors against their definition, and its answers on real and made-up economies."""

import numpy as np
import oracles
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import integrate
from typer.testing import CliRunner

import jaxms
from jaxms import BusinessCycle, InputError
from jaxms.cli import app
from jaxms.inputs.observations import observe

slow = pytest.mark.slow
PARAMS = {"growth": [[-0.5, 1.0]], "variance": [0.5], "outlier_chance": [0.3, 0.1]}
PARAMS |= {"transition": np.array([[0.7, 0.3], [0.1, 0.9]])}


def growth_of(levels):
    return (100 * np.log(levels).diff()).dropna()


def economy(trend, sd, fall, years=60):
    """Quarterly growth about a drifting trend, and which quarters are recessions."""
    rng, dates = np.random.default_rng(0), pd.period_range("1960", periods=4 * years, freq="Q")
    recession = np.zeros(len(dates), bool)
    for date in range(1, len(dates)):
        recession[date] = rng.random() < (0.75 if recession[date - 1] else 0.05)
    usual = np.interp(np.linspace(0, 1, len(dates)), np.linspace(0, 1, len(trend)), trend)
    return pd.Series(np.where(recession, fall, usual) + sd * rng.normal(size=len(dates)), dates), recession


Y = economy([0.8, 0.8], 0.6, -0.5)[0]


def resolved(y, **arguments):
    return BusinessCycle(**arguments).resolved(observe(y))


def test_the_priors_follow_the_units():
    percent, annualised_fraction = (resolved(unit * Y).priors for unit in (1, 0.04))
    np.testing.assert_allclose(annualised_fraction["growth"].mean, 0.04 * np.array(percent["growth"].mean))
    np.testing.assert_allclose(annualised_fraction["growth"].sd, 0.04 * np.array(percent["growth"].sd))
    assert annualised_fraction["variance"].scale == pytest.approx(0.04**2 * percent["variance"].scale)
    assert np.all(np.sign(percent["growth"].mean) == [-1, 1])


@pytest.mark.parametrize(
    ("index", "arguments", "durations", "eras"),
    [
        (Y.index, {}, [4, 24], 6),
        (pd.date_range("1990", periods=240, freq="MS"), {}, [12, 72], 2),
        (pd.Index(np.arange(1780, 2020), name="year"), {}, [1.5, 6], 16),
        (pd.RangeIndex(240), {}, [4, 24], 6),
        (pd.RangeIndex(240), {"per_year": 12, "eras": 3}, [12, 72], 3),
    ],
)
def test_spells_and_eras_follow_the_frequency(index, arguments, durations, eras):
    y = Y.set_axis(index)
    model = resolved(y, **arguments)
    weights = np.array(model.transitions.concentration)
    np.testing.assert_allclose(weights.sum(axis=1) / weights[[0, 1], [1, 0]], durations)
    assert model.eras == eras
    assert bool(model.cautions(observe(y))) == (isinstance(index, pd.RangeIndex) and not arguments)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxms.sample(BusinessCycle(), np.exp(Y.cumsum() / 100)), "looks like a level"),
        (lambda: jaxms.sample(BusinessCycle(), 500 + Y.cumsum()), "looks like a level"),
        (lambda: jaxms.sample(BusinessCycle(), 1 + Y / 100), "growth factors"),
        (lambda: jaxms.sample(BusinessCycle(), Y.to_numpy(), sequences=np.arange(240) // 120), "sample_many"),
        (lambda: jaxms.sample(BusinessCycle(eras=300), Y), "eras=300"),
        (lambda: BusinessCycle(3), "regimes=3"),
        (lambda: BusinessCycle(errors="student"), "errors='student'"),
        (lambda: BusinessCycle(per_year=0), "per_year"),
    ],
)
def test_what_it_refuses(call, message):
    with pytest.raises(InputError, match=message):
        call()


def _density(y, regime):
    error = y - PARAMS["growth"][0][regime]
    return oracles.cycle_terms(error, np.sqrt(0.5), regime, PARAMS["outlier_chance"][regime])


@slow
def test_residuals_outliers_and_simulations_have_the_stated_density():
    y, path = Y[:6] + np.array([0, -7, 5, 0, 3, -2]), np.array([1, 0, 0, 1, 1, 1])
    fit = point_fit(BusinessCycle(), PARAMS, y, path)
    terms = np.array([_density(*date) for date in zip(y, path, strict=True)])
    terms /= terms.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit.outliers(), np.c_[1 - terms[:, 0], terms @ oracles.OUTLIER_SCALES])

    def mean_of(function, upper=200, weights=(0.25, 0.75)):
        def integrand(x):
            return function(x) * sum(weight * _density(x, regime).sum() for regime, weight in enumerate(weights))

        return integrate.quad(integrand, -200, upper, points=[x for x in (-5, -0.5, 1, 5) if x < upper], limit=200)[0]

    table, mean = fit.residuals(), mean_of(lambda x: x)
    expected = [mean, np.sqrt(mean_of(lambda x: (x - mean) ** 2))]
    np.testing.assert_allclose(table.iloc[0][["mean", "sd"]], expected, rtol=1e-6)
    for date, weights in enumerate(fit.regime_probabilities("predicted").to_numpy()[:3]):
        assert table["pit"].iloc[date] == pytest.approx(mean_of(lambda x: 1, y.iloc[date], weights), rel=1e-6)
    edges = [-15, -4, -0.5, 1, 4, 15, 200]
    drawn = jaxms.simulate(BusinessCycle(), PARAMS, 6, 20_000).y.to_numpy()[:, 0]
    shares = np.diff([mean_of(lambda x: 1, edge) for edge in edges], prepend=0)
    oracles.assert_frequencies(np.bincount(np.searchsorted(edges, drawn), minlength=len(edges)), shares)


def recessions(y):
    fit = jaxms.sample(BusinessCycle(), y, progress=False)
    assert fit.diagnose().converged
    return fit.regime_probabilities()["recession"]


@slow
@pytest.mark.parametrize(
    "kind",
    [([0.35, 0.3], 0.35, -0.5), ([2.2, 2], 1, -1), ([2.4, 2.4, 1.1, 1.1, 0.4, 0.35, 0.35], 0.6, -0.7)],
    ids=["slow", "fast", "fallen trend"],
)
def test_other_kinds_of_economy(kind):
    y, truth = economy(*kind)
    assert np.mean((recessions(y) - truth) ** 2) < truth.var() / 2


@slow
@pytest.mark.parametrize(
    ("file", "column", "period", "inside", "outside"),
    [
        ("us_real_gdp_quarterly", "real_gdp", "Q", ["2008Q4", "2020Q2"], "2020Q3"),
        ("us_coincident_monthly", "production", "M", ["2008-11", "2020-04"], "2020-06"),
    ],
)
def test_it_finds_the_nber_recessions(data_folder, file, column, period, inside, outside):
    def read(name, period):
        return pd.read_csv(data_folder / f"{name}.csv", index_col=0, parse_dates=True).to_period(period)

    found = recessions(growth_of(read(file, period)[column]))
    nber = read(f"nber_recession_{'quarterly' if period == 'Q' else 'monthly'}", period)["recession"]
    assert ((found - nber) ** 2).mean() <= 0.06
    assert found[inside].min() > 0.5 > found[outside]


@slow
def test_a_backtest_does_not_look_ahead():
    options = {"start": 200, "chains": 16, "draws": 300, "progress": False}
    changed = pd.concat([Y[:205], 5 * Y[205:] - 9])
    first, second = (jaxms.backtest(BusinessCycle(), y, **options) for y in (Y[:206], changed[:212]))
    pd.testing.assert_frame_equal(first.predictions[:5], second.predictions[:5])
    pd.testing.assert_frame_equal(first.regime_probabilities[:5], second.regime_probabilities[:5])


@slow
def test_the_command_and_what_follows_it(tmp_path):
    np.exp(Y.cumsum() / 100).rename("gdp").to_csv(tmp_path / "gdp.csv", index_label="date")
    flags = ["--model", "business-cycle", "--transform", "logdiff", "--out", str(tmp_path / "out")]
    assert CliRunner().invoke(app, ["fit", str(tmp_path / "gdp.csv"), *flags]).exit_code == 0
    assert "<h2>Outliers</h2>" in (tmp_path / "out" / "report.html").read_text()
    fit = jaxms.load(tmp_path / "out" / "fit.nc")
    assert fit.model == resolved(fit.y)
    assert fit.update([-0.08]).regime_probabilities["recession"].item() > 0.5
    assert fit.update([0.08]).regime_probabilities["recession"].item() < 0.1
    assert fit.evidence().standard_error < 0.1
    assert jaxms.simulate(fit, replications=200).y.median() == pytest.approx(fit.y.median(), abs=0.0015)


@slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_a_batch_gives_each_series_its_own_eras():
    fits = jaxms.sample_many(BusinessCycle(), [Y[:98], Y[:104]], draws=200, progress=False)
    assert [fit.posterior.sizes["era"] for fit in fits] == [2, 3]
