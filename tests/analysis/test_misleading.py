"""Results that would mislead, or not fit in memory, say so."""

import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from analysis.pinned import point_fit
from scipy import special, stats
from unsampled import fit_at

import jaxms
from jaxms.analysis import outputs
from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.families.poisson import PoissonLaw

Y = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 2)), columns=["a", "b"])
VAR = jaxms.SwitchingVAR(form="intercept", switching=("intercept", "ar", "covariance"), order_by=())
MATRIX = [[0.9, 0.1], [0.2, 0.8]]


def var_fit(root=0.5, y=Y, model=VAR, **more):
    params = {
        "intercept": np.zeros((2, 2)),
        "ar": np.multiply.outer([[0.5], [root]], np.eye(2)),
        "covariance": [np.eye(2), np.diag([4, 9])],
        "transition": MATRIX,
    }
    return point_fit(model, params | more, y)


@pytest.mark.parametrize("verb", ["impulse_responses", "variance_decomposition"])
def test_explosive_responses_are_flagged(verb):
    assert not getattr(var_fit(1.01), verb)(20).attrs
    with pytest.warns(UserWarning, match=r"explode.*\(100.00% in regime 1\)"):
        assert "explode" in getattr(var_fit(1.5), verb)(20).attrs["note"]
    with pytest.warns(UserWarning, match="explode"):
        figure = getattr(var_fit(1.5).plot, verb)(20)
    assert "explosive" in figure.get_suptitle() and figure.axes[0].get_ylim()[1] < 4
    plt.close(figure)


@pytest.mark.parametrize("other", [{"a": "+", "b": "+"}, {"a": "-", "b": "-"}, {"a": "+"}])
def test_shocks_that_their_signs_do_not_tell_apart(other):
    with pytest.warns(UserWarning, match="'demand' and 'credit' do not tell them apart"):
        signs = jaxms.Signs({"demand": {"a": "+", "b": "+"}, "credit": other})
        fit = var_fit(covariance=[[[1, 0.5], [0.5, 1]]] * 2)
        assert "credit" in fit.impulse_responses(0, identify=signs).attrs["note"]


def test_shocks_keep_labels_of_their_own():
    table = var_fit(y=Y.set_axis(["baseline", "baseline (shock)"], axis=1)).historical_decomposition()
    assert table.index.is_unique and table.index.unique("source")[-1] == "baseline"
    table = var_fit().historical_decomposition(identify=jaxms.Signs({"other shocks": {"a": "+"}}))
    assert table.index.unique("source").tolist() == ["other shocks (shock)", "other shocks", "baseline"]


def test_relative_variances_count_a_switching_df():
    model = VAR.replace(errors="student", switching=(*VAR.switching, "df"))
    found = var_fit(model=model, df=[6, 3]).relative_variances()["median"]
    np.testing.assert_allclose(found, np.array([4, 9]) * 3 / 1.5)


def test_pooled_tables_are_indexed_by_label_and_date():
    index = pd.MultiIndex.from_product([["p", "q"], range(12)], names=["subject", "wave"])
    params = {name: own[0, 0] for name, own in var_fit().run.draws.items()}
    fit = point_fit(VAR, params, Y.set_axis(index), sequences="subject")
    for table in (fit.residuals(), fit.residuals("realized"), fit.volatility(), fit.transition_probabilities()):
        assert table.index.names[:2] == ["subject", "wave"]
        assert table.loc["q"].index.unique("wave").tolist() == list(range(1, 12))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.forecast(10**10),
        lambda fit: fit.forecast(1, draws=10**13),
        lambda fit: fit.impulse_responses(10**11),
        lambda fit: fit.variance_decomposition(10**11),
        lambda fit: fit.impulse_responses(identify=jaxms.Signs({"up": {"a": "+"}}, horizon=10**11)),
    ],
)
def test_what_cannot_fit_in_memory_is_refused(call):
    with pytest.raises(jaxms.InputError, match="of memory"):
        call(var_fit())


def test_a_forecast_and_its_summary_hold_its_draws_about_once(monkeypatch):
    monkeypatch.setattr(outputs, "_DESCRIBED_AT_ONCE", 2**16)
    fit = fit_at(Y["a"])
    fit.forecast(64, draws=8)
    tracemalloc.start()
    forecast = fit.forecast(64, draws=50_000)
    forecast.summary()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * forecast.draws.nbytes


def test_the_axis_reads_the_first_regimes_probability():
    fit = fit_at(Y["a"] / 800)
    figure = fit.plot.regimes(chronology=Y["b"] > 0)
    (line,) = figure.axes[-1].lines
    np.testing.assert_allclose(line.get_ydata(), fit.regime_probabilities()[0])
    plt.close(figure)


def _cdf_and_back(counts, log_rates, uniforms):
    return PoissonLaw().cdf({}, 0, counts, log_rates, None), PoissonLaw().realize(uniforms, log_rates, None)


def test_large_counts_have_their_exact_law():
    rates, z = np.array([3, 150, 199.5, 230, 1e3, 1e4, 3e6, 3e9])[:, None], np.linspace(-12, 12, 97)
    counts, uniforms = np.maximum(np.round(rates + z * np.sqrt(rates)), 0), special.ndtr(z / 3 + 0.01) + 0 * rates
    cdf, drawn = in_double_precision(compiled(_cdf_and_back), counts, np.log(rates) + 0 * z, uniforms)
    np.testing.assert_allclose(cdf[:-2], stats.poisson.cdf(counts, rates)[:-2], rtol=1e-8)
    np.testing.assert_allclose(cdf[:, 32:-32], stats.poisson.cdf(counts, rates)[:, 32:-32], rtol=1e-8)
    np.testing.assert_array_equal(drawn, stats.poisson.ppf(uniforms, rates))
