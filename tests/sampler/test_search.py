"""Two distant modes of known, unequal weight."""

import itertools

import numpy as np
import pytest
import xarray as xr
from interruptions import fail_on_call
from oracles import assert_within_errors
from scipy import special, stats

import jaxms
from jaxms.engine import results, warmup
from jaxms.sampler.adaptation import proposals
from jaxms.sampler.adaptation.mixing import correlation_time
from jaxms.sampler.adaptation.survey import survey

# Three spells and two regimes: the middle spell joins either side, and no Gibbs step can move it across.
SPELLS, CENTERS, PRIOR_SD = (12, 10, 12), (-10, 0.01, 10), 10
MODEL = jaxms.SwitchingRegression(
    switching="intercept",
    transitions=jaxms.Markov(1, initial=[0.5, 0.5]),
    priors={"intercept": jaxms.Normal(0, PRIOR_SD), "variance": jaxms.InverseGamma(1e6, 1e6)},
)
NOISE = [0.3 * np.resize([1, -1], length) for length in SPELLS]
Y = np.concatenate([center + noise for center, noise in zip(CENTERS, NOISE, strict=True)])


def log_evidence(path):
    """With the means, the transitions and the all but known unit variance integrated out."""
    same = path[:, None] == path
    moves = np.bincount(2 * path[:-1] + path[1:], minlength=4).reshape(2, 2)
    return (
        stats.multivariate_normal.logpdf(Y, cov=np.eye(len(Y)) + PRIOR_SD**2 * same)
        + special.betaln(*(moves.T + 1)).sum()
    )


@pytest.fixture(scope="module")
def joins_the_low_side():
    """Its probability, by enumerating the regimes of the middle spell. The outer ones are beyond doubt."""
    middles = np.array(list(itertools.product((0, 1), repeat=SPELLS[1])))
    paths = [np.concatenate([np.zeros(SPELLS[0], int), middle, np.ones(SPELLS[2], int)]) for middle in middles]
    weights = special.softmax(list(map(log_evidence, paths)))
    assert weights[0] + weights[-1] > 0.999 and 0.1 < weights[0] < 0.4
    return weights[0]


def shares(fit):
    return (fit.posterior["intercept"].sel(regime=0) > -7.5).mean("draw").to_numpy()


def assert_weighed(fit, expected):
    assert_within_errors(shares(fit).mean(), expected, shares(fit).std(ddof=1) / np.sqrt(len(shares(fit))))


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y)


@pytest.fixture(scope="module")
def stuck():
    with pytest.warns(jaxms.ConvergenceWarning):
        return jaxms.sample(MODEL, Y, jumps=False)


def test_the_default_run_gives_each_mode_its_weight_and_says_so(fit, joins_the_low_side):
    diagnosis = fit.diagnose()
    assert diagnosis.converged and "2 modes" in diagnosis.cautions[0]
    assert_weighed(fit, joins_the_low_side)
    minor = diagnosis.modes.loc[1]
    assert_within_errors(minor["probability"], joins_the_low_side, minor["probability_error"])
    assert minor["probability_error"] < 0.01


def test_each_group_finds_both_modes_and_their_whole_weight(fit):
    groups = fit.diagnose().groups
    assert len(groups) == 4 and (groups["found"] > 0.98).all() and (groups["found_alone"] == 0).all()
    assert_within_errors(groups["log_evidence_ratio"], 0, groups["standard_error"])


def test_a_mode_that_one_group_alone_found_withholds_the_verdict(fit, tmp_path):
    target, trace = fit.run.problem.padded, warmup.as_trace(fit.run)
    tuning = proposals.fitted(target, proposals.Stretches.of(trace), 12)
    in_the_minor_mode = fit.posterior["intercept"].sel(regime=0).to_numpy()[:, -1] > -7.5
    last = trace.last(1)
    groups = [[last.of(np.flatnonzero(~in_the_minor_mode))]] * 3 + [[trace]]
    found = survey(target, groups, trace, tuning)
    assert found.groups[3].found_alone >= shares(fit).mean() - 0.02 and found.unseen > 0.05
    jaxms.Fit(fit.run.replace(survey=found)).save(tmp_path / "fit.nc")
    with pytest.warns(jaxms.ConvergenceWarning, match="still finding new modes"):
        doubtful = jaxms.load(tmp_path / "fit.nc")
    assert not doubtful.diagnose().converged and "effort=4" in doubtful.diagnose().problems[0]
    assert (doubtful.summary()["mcse_mean"] > 5 * fit.summary()["mcse_mean"]).all()


def test_the_evidence_of_stuck_chains_comes_with_a_warning(stuck):
    with pytest.warns(jaxms.ConvergenceWarning, match="needs converged chains"):
        stuck.evidence()
    with pytest.warns(jaxms.ConvergenceWarning, match="'stuck' has not converged"):
        jaxms.compare({"stuck": stuck})


def test_plain_gibbs_sampling_is_called_not_converged_and_the_advice_works(stuck, joins_the_low_side):
    diagnosis = stuck.diagnose()
    assert not diagnosis.converged and "jumps=True" in diagnosis.problems[0] and "probability" not in diagnosis.modes
    again = jaxms.sample(MODEL, Y, jumps=True)
    assert again.diagnose().converged
    assert_weighed(again, joins_the_low_side)


def test_chains_that_all_start_in_one_mode_still_find_the_other(joins_the_low_side):
    start = {"intercept": [-10, 5.5], "variance": 1, "transition": [[0.9, 0.1], [0.1, 0.9]]}
    assert_weighed(jaxms.sample(MODEL, Y, start=start, jumps=True), joins_the_low_side)


def test_a_saved_fit_goes_on_jumping(fit, tmp_path, joins_the_low_side):
    fit.save(tmp_path / "fit.nc")
    longer = jaxms.load(tmp_path / "fit.nc").extend(1000)
    assert longer.diagnose().converged and longer.acceptance["jump"] == pytest.approx(fit.acceptance["jump"], abs=0.15)
    assert_weighed(longer, joins_the_low_side)


def test_an_interrupted_run_keeps_its_search(fit, tmp_path, monkeypatch):
    fail_on_call(monkeypatch, results, "write", 6, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        jaxms.sample(MODEL, Y, checkpoint=tmp_path)
    xr.testing.assert_identical(jaxms.sample(MODEL, Y, checkpoint=tmp_path).posterior, fit.posterior)


@pytest.mark.slow
@pytest.mark.parametrize("jumps", [None, True])
def test_a_batch_searches_too(jumps, joins_the_low_side):
    fits = jaxms.sample_many(MODEL, [Y, -Y], chains=16, jumps=jumps)
    assert_weighed(fits[0], joins_the_low_side)
    assert_weighed(fits[1], 1 - joins_the_low_side)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"dtype": "float32"}, {"chains": 256, "superchains": 8}, {"chains": 200}, {"effort": 4}, {"chains": 3}],
    ids=str,
)
def test_the_search_goes_with_other_settings(options, joins_the_low_side):
    assert_weighed(jaxms.sample(MODEL, Y, **options), joins_the_low_side)


@pytest.mark.slow
def test_the_search_runs_on_dask(fit):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        xr.testing.assert_allclose(
            jaxms.sample(MODEL, Y, client=client, tile=32).posterior, jaxms.sample(MODEL, Y, tile=32).posterior
        )


@pytest.mark.parametrize("correlation", [0, 0.6, 0.9])
def test_the_correlation_time_of_an_autoregression(correlation):
    from scipy.signal import lfilter

    draws = lfilter([1], [1, -correlation], np.random.default_rng(0).normal(size=(400, 700, 1)), axis=1)[:, 200:]
    expected = (1 + correlation) / (1 - correlation)
    assert_within_errors(correlation_time(draws), expected, expected * np.sqrt(2 / 800))
