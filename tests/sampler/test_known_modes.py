"""Posteriors with many modes whose weights can be worked out, on new data for each seed."""

import itertools

import geweke
import numpy as np
import pytest
from oracles import assert_within_errors
from scipy import special

import jaxms
from jaxms.sampler.adaptation.tempering import systematic_resample

LENGTH, SD = 12, 3.0
UNIT_VARIANCE = jaxms.InverseGamma(1e8, 1e8)


def spells(levels, rng, sd=1.0):
    noise = rng.normal(size=(len(levels), LENGTH))
    return (levels[:, None] + sd * (noise - noise.mean(axis=1, keepdims=True))).ravel()


def log_fit(y, center=0.0, sd=SD):
    """Of the dates of one regime with its mean integrated out, less what all divisions of the dates share."""
    precision = len(y) + sd**-2
    return ((y.sum() + center / sd**2) ** 2 / precision - center**2 / sd**2 - np.log(precision * sd**2)) / 2


def unordered(seed, regimes):
    """Levels so far apart that the path is known but for its labels, which the priors on the means decide."""
    rng = np.random.default_rng(seed)
    groups = np.tile(np.arange(regimes), 2)
    y, centers = spells(12.0 * groups, rng), 6.0 * regimes + rng.uniform(-60, 60, regimes)
    priors = {"intercept": jaxms.Normal(centers, 25), "variance": UNIT_VARIANCE}
    fit = jaxms.sample(
        jaxms.SwitchingRegression(regimes, switching="intercept", order_by=(), priors=priors), y, seed=seed
    )
    fits = np.array(
        [[log_fit(y[groups.repeat(LENGTH) == k], center, 25) for center in centers] for k in range(regimes)]
    )
    labellings = np.array(list(itertools.permutations(range(regimes))))
    weights = special.softmax(fits[np.arange(regimes), labellings].sum(axis=1))
    exact = np.tensordot(weights, np.eye(regimes)[labellings], 1)
    return fit, exact[groups.repeat(LENGTH)]


def too_few_breaks(seed, regimes):
    """Twice as many steps as regimes. The steps are so high that a break can lie nowhere else."""
    rng, steps = np.random.default_rng(seed), 2 * regimes
    y = spells(4 * (-1.0) ** np.arange(steps) + 0.005 * rng.normal(size=steps), rng, sd=0.3)
    transitions = jaxms.Markov.change_points(regimes, durations=30, weight=30)
    priors = {"intercept": jaxms.Normal(0, SD), "variance": UNIT_VARIANCE}
    model = jaxms.SwitchingRegression(
        regimes, switching="intercept", order_by=(), transitions=transitions, priors=priors
    )
    fit = jaxms.sample(model, y, seed=seed)
    paths, logs = [], []
    for breaks in itertools.combinations(range(LENGTH, len(y), LENGTH), regimes - 1):
        parts = np.split(y, breaks)
        logs.append(sum(map(log_fit, parts)) + sum(special.betaln(28 + len(part), 2) for part in parts[:-1]))
        paths.append(np.searchsorted(breaks, np.arange(len(y)), "right"))
    return fit, np.tensordot(special.softmax(logs), np.eye(regimes)[np.array(paths)], 1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "regimes"), [(unordered, 3), (unordered, 5), (too_few_breaks, 4), (too_few_breaks, 7)]
)
def test_no_verdict_is_false_and_most_are_converged(case, regimes):
    converged = 0
    for seed in range(4):
        fit, exact = case(seed, regimes)
        assert exact.max(axis=1).min() < 0.9, "a posterior with one mode would test nothing"
        if fit.diagnose().converged:
            converged += 1
            shares = (fit.paths.to_numpy()[..., LENGTH // 2 :: LENGTH, None] == np.arange(regimes)).mean(axis=1)
            errors = np.hypot(shares.std(axis=0, ddof=1) / np.sqrt(len(shares)), 0.002)  # modes too light to be drawn
            assert_within_errors(shares.mean(axis=0), exact[LENGTH // 2 :: LENGTH], errors)
    assert converged >= 3


@pytest.mark.slow
def test_seeds_agree_within_their_stated_errors_on_many_ways_to_group_levels():
    rng = np.random.default_rng(5)
    y = spells(rng.permutation(np.cumsum(rng.uniform(3, 5, 8))), rng, sd=0.5)
    diagnoses = [jaxms.sample(jaxms.SwitchingRegression(4), y, seed=seed).diagnose() for seed in range(3)]
    assert all(own.converged and len(own.groups) >= 4 for own in diagnoses)
    for first, second in itertools.combinations([own.summary for own in diagnoses], 2):
        assert_within_errors(first["mean"], second["mean"], np.hypot(first["mcse_mean"], second["mcse_mean"]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "beside"),
    [
        ({"transitions": jaxms.Markov([[3, 1, 1], [1, 2, 2], [1, 1, 4]])}, {}),
        ({"transitions": jaxms.Markov(2, initial=[0.6, 0.3, 0.1])}, {"known_regimes": [None] * 7 + [0]}),
        ({"transitions": jaxms.Markov(2, initial=[0.6, 0.3, 0.1])}, {"sequences": [0] * 4 + [1] * 4}),
    ],
    ids=["unlike rows", "initial law, known regime", "sequences"],
)
def test_swaps_keep_the_joint_distribution(arguments, beside):
    priors = {"intercept": jaxms.Normal([-0.5, 0, 0.7], 1), "variance": jaxms.InverseGamma(4, [2, 3, 4])}
    model = jaxms.SwitchingRegression(3, order_by=(), priors=priors, **arguments)
    assert geweke.passes(geweke.z_scores(model, np.sin(np.arange(8.0)), jumps=True, **beside))


def test_resampling_gives_each_particle_its_share_to_within_one():
    weights = np.array([0.5, 0, 0.3, 0.15, 0.05, 0, 0, 0])
    with np.errstate(divide="ignore"):
        counts = np.array(
            [np.bincount(systematic_resample(np.log(weights), u), minlength=8) for u in np.arange(0.005, 1, 0.01)]
        )
    assert (np.abs(counts - 8 * weights) < 1).all()
    np.testing.assert_allclose(counts.mean(axis=0), 8 * weights, atol=0.01)


@pytest.mark.slow
def test_one_known_date_leaves_both_labellings_their_weights():
    """Its value is midway between the levels, and only the priors on those tell the labellings apart."""
    y = np.r_[np.tile([-2.1, -1.9], 10), 0, np.tile([1.9, 2.1], 10)]
    priors = {"intercept": jaxms.Normal([-0.1, 0.1], 1), "variance": jaxms.Fixed(0.25)}
    model = jaxms.SwitchingRegression(switching="intercept", priors=priors)
    fit = jaxms.sample(model, y, known_regimes={20: 1})
    assert fit.diagnose().converged
    rising = (fit.posterior["intercept"].diff("regime") > 0).mean(("draw", "regime")).to_numpy()
    gap = 40 / 20.25 + 40 / 21.25  # between the posterior means of the levels, whose prior means are 0.2 apart
    assert_within_errors(rising.mean(), 1 / (1 + np.exp(-0.2 * gap)), rising.std() / 8)
