"""Each verb on durations, processes and pooled sequences, from simulation to the command line."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from oracles import assert_within_errors

import jaxms
from jaxms import DurationDependent, SwitchingRegression, cli
from jaxms.analysis.draws import over_draws
from jaxms.analysis.likelihood.density import user_log_likelihood
from jaxms.analysis.prior import prior_draws

pytestmark = pytest.mark.slow

LABELS = np.repeat(["x", "<y>", "z"], [150, 40, 110])
MODEL = SwitchingRegression(
    {"cycle": 2, "volatility": 2},
    lags=1,
    switching={"cycle": "intercept", "volatility": "variance"},
    transitions={"cycle": DurationDependent(4)},
    regime_names={"volatility": ["calm", "wild"]},
)
TRUTH = {
    "intercept": [-3, 3],
    "ar": [0.2],
    "variance": [0.3, 3],
    "cycle_transition_intercept": [[0, -3], [-2, 0]],
    "cycle_transition_beta": [[0, 0.6], [0, 0]],
    "volatility_transition": [[0.95, 0.05], [0.1, 0.9]],
}


@pytest.fixture(scope="module")
def simulation():
    return jaxms.simulate(MODEL, TRUTH, replications=2, sequences=LABELS)


@pytest.fixture(scope="module")
def fit(simulation):
    return jaxms.sample(MODEL, simulation[0], sequences="sequence", chains=16)


def test_the_truth_is_recovered_by_both_methods(fit, simulation):
    maximum = jaxms.maximize(MODEL, simulation[0], sequences="sequence", starts=16)
    assert fit.diagnose().converged and fit.posterior["variance"].dims[2:] == ("volatility",)
    for name in ("intercept", "variance", "ar"):
        assert_within_errors(
            fit.posterior[name].mean(("chain", "draw")), TRUTH[name], fit.posterior[name].std(("chain", "draw"))
        )
        assert_within_errors(maximum.params[name], TRUTH[name], maximum.standard_errors[name])
    truth = simulation.regimes[0].to_numpy()[pd.Series(LABELS).duplicated()] // 2
    for source in (fit, maximum):
        assert np.mean(source.regime_probabilities(process="cycle").idxmax(axis=1) == truth) > 0.95
    assert fit.scores(truth, 1, process="cycle")["qps"] < 0.05


def test_tables_go_by_process_and_sequence(fit):
    assert fit.durations().index.tolist() == [
        ("cycle", 0),
        ("cycle", 1),
        ("volatility", "calm"),
        ("volatility", "wild"),
    ]
    assert fit.regime_summary(process="volatility").loc["variance"].is_monotonic_increasing
    assert all(start[0] == end[0] for start, end in fit.spells(process="volatility")[["start", "end"]].to_numpy())
    for table in (fit.residuals(), fit.residuals("realized"), fit.volatility(), fit.most_likely_path(), fit.paths.T):
        assert len(table) == 297
    assert fit.forecast(2, draws=500).summary().index.tolist() == [
        (a, b + step) for a, b in (("x", 150), ("<y>", 40), ("z", 110)) for step in (0, 1)
    ]
    parts = fit.historical_decomposition(sequence="z")["mean"].groupby(level="time").sum()
    np.testing.assert_allclose(parts, fit.y["z"][1:])
    assert fit.predictive_check()["p_value"].between(0.001, 0.999).all() and len(fit.impulse_responses(1)) == 8
    for call, message in (
        (lambda: fit.update([1.0]), "goes by sequence"),
        (lambda: fit.forecast(1, sequence="w"), "no sequence 'w'"),
        (lambda: fit.transition_probabilities(), "give process="),
        (lambda: fit.impulse_responses(switching=True), "cannot be combined with DurationDependent"),
    ):
        with pytest.raises(jaxms.InputError, match=message):
            call()


def test_relabelling_one_process_leaves_the_other(fit):
    turned = fit.relabel("-intercept")
    np.testing.assert_array_equal(turned.posterior["intercept"], fit.posterior["intercept"][..., ::-1])
    xr.testing.assert_identical(turned.posterior["variance"], fit.posterior["variance"])
    np.testing.assert_array_equal(turned.paths, fit.paths ^ 2)
    np.testing.assert_allclose(turned.hazard().loc[0], fit.hazard().loc[1])


def test_saving_extending_reports_and_batches(fit, simulation, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = jaxms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.regime_probabilities(), fit.regime_probabilities())
    loaded.extend(10).report(tmp_path / "report.html")
    assert "The process volatility" in (tmp_path / "report.html").read_text()
    many = jaxms.sample_many(MODEL, simulation[:1], sequences="sequence", chains=8, jumps=None)[0].summary()
    errors = np.hypot(many["mcse_mean"], fit.summary()["mcse_mean"]).dropna()
    assert_within_errors(many["mean"][errors.index], fit.summary()["mean"][errors.index], errors)


def test_a_second_process_of_one_regime_has_the_plain_posterior_and_evidence():
    y, plain = jaxms.datasets.gnp_growth(), SwitchingRegression(switching="intercept")
    named = plain.replace(regimes={"cycle": 2, "volatility": 1}, switching=MODEL.switching)
    fits = [jaxms.sample(model, y) for model in (plain, named)]
    first, second = (own.summary()[["mean", "mcse_mean"]].to_numpy()[:7] for own in fits)
    assert_within_errors(first[:, 0], second[:, 0], np.hypot(first[:, 1], second[:, 1]))
    table = jaxms.compare(fits)
    assert_within_errors(*table["log_evidence"], np.hypot(*table["standard_error"]))


def test_the_evidence_of_all_three_is_the_mean_likelihood_under_the_prior():
    priors = {"intercept": jaxms.Normal(0, 1), "variance": jaxms.InverseGamma(4, 4)}
    model, labels = MODEL.replace(lags=0, priors=priors), list("aaabbbbb")
    y = np.random.default_rng(0).normal(size=8)
    fit = jaxms.sample(model, y, sequences=labels, chains=16)
    target = fit.run.problem.target
    params = prior_draws(fit.run.problem, 20_000, seed=0)[0]
    likelihoods = np.exp(over_draws(user_log_likelihood, target, params, size=1024))
    found = fit.evidence()
    error = np.hypot(found.standard_error, likelihoods.std() / likelihoods.mean() / np.sqrt(len(likelihoods)))
    assert_within_errors(found.log_evidence, np.log(likelihoods.mean()), error)


def test_many_short_sequences_that_all_start_in_one_regime_still_mix():
    """Their first regimes then pull the transitions far from what their moves say."""
    generator = np.random.default_rng(0)
    regimes = np.cumsum(np.pad(generator.random((1000, 2)) < 0.3, ((0, 0), (1, 0))), axis=1) % 2
    y = generator.normal(6 * regimes).ravel()
    fit = jaxms.sample(
        SwitchingRegression(switching="intercept"), y, sequences=np.repeat(np.arange(1000), 3), chains=16
    )
    assert fit.diagnose().converged


def test_the_command_line_takes_a_long_table(simulation, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table = (
        simulation[0].reset_index().assign(date=lambda own: (1800 + own["time"]).astype(str) + "-01-01", known=np.nan)
    )
    table.loc[5, "known"] = int(simulation.regimes[0, 5]) // 2
    table[["sequence", "date", "y", "known"]].sort_values("date").to_csv("long.csv", index=False)
    (tmp_path / "job.toml").write_text('[data]\nknown_regimes = { cycle = "known" }')
    for line in (
        "fit long.csv --column y --sequences sequence --process cycle:2:intercept --process volatility:2:variance "
        "--order-by intercept --chains 16 --no-report --config job.toml --out results",
        "table results durations --process cycle",
        "forecast results --horizon 2 --draws 200",
        "forecast results --horizon 2 --draws 200 --sequence z",
        "plot results regimes --sequence z --process volatility --out regimes.png",
    ):
        monkeypatch.setattr(sys, "argv", ["jaxms", *line.split()])
        with pytest.raises(SystemExit) as stop:
            cli.main()
        assert stop.value.code == 0, capsys.readouterr().err
    assert "300 observations in 3 sequences" in capsys.readouterr().out
    assert pd.read_csv("results/regimes.csv").columns[:2].tolist() == ["sequence", "date"]
    assert jaxms.load("results/fit.nc").run.problem.data.known_regimes.keys() == {"cycle"}
