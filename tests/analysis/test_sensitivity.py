"""Power-scaling by reweighting, against closed forms and refits."""

import numpy as np
import pytest

import jaxms
from jaxms import Fixed, InverseGamma, Markov, Normal, SwitchingRegression

Y = 1 + np.random.default_rng(0).normal(size=30)


def test_the_means_have_their_closed_form():
    model = SwitchingRegression(1, priors={"intercept": Normal(0, 0.3), "variance": Fixed(1)})
    fit = jaxms.sample(model, Y, chains=16, draws=1000, warmup=10)
    table = fit.sensitivity()
    assert table.index.tolist() == ["intercept[0]"] and table.columns.tolist() == ["intercept"]
    means = table.means.loc["intercept"].iloc[0, :3]
    exact = Y.sum() / (30 + np.array([0.8, 1, 1.25]) / 0.3**2)
    np.testing.assert_allclose(means, exact, atol=5 * fit.summary()["mcse_mean"].iloc[0])
    assert "The prior on 'intercept' matters for intercept[0]" in repr(table)

    far = fit.sensitivity(power=30)
    assert far.pareto_k["intercept"] > 0.7 and far.means["stronger"].isna().all() and "cannot say" in far.findings[0]
    vague = model.replace(priors={**model.priors, "intercept": Normal(0, 10)})
    assert jaxms.sample(vague, Y, chains=16, draws=1000, warmup=10).sensitivity().findings[0].startswith("No parameter")


@pytest.mark.slow
def test_reweighting_agrees_with_refits_of_a_cut_prior():
    def fitted(intercept=1.0, variance=1.0, transition=1.0):
        priors = {
            "intercept": Normal([-0.2, 0.6], 0.3 / np.sqrt(intercept)),
            "variance": InverseGamma(11 * variance - 1, 10 * variance),
        }
        moves = Markov(1 + transition * np.array([[7, 1], [1, 7]]))
        model = SwitchingRegression(switching="intercept", order_by={"intercept": 1}, priors=priors, transitions=moves)
        return jaxms.sample(model, jaxms.datasets.gnp_growth(), seed=int(100 * intercept * variance * transition))

    fit = fitted()
    means, base = fit.sensitivity(draws=64_000).means, fit.summary()
    for prior in ("intercept", "variance", "transition"):
        for column, power in (("weaker", 0.8), ("stronger", 1.25)):
            refit = fitted(**{prior: power}).summary()
            errors = np.hypot(refit["mcse_mean"], base["mcse_mean"])
            assert ((means.loc[prior][column] - refit["mean"]).abs() < 4.5 * errors).all()
            assert ((base["mean"] - refit["mean"]).abs() > 4.5 * errors).any(), "ignoring the power would pass too"


def about_spells(fit):
    assert fit.diagnose().converged
    return " ".join(text for text in fit.diagnose().cautions if "Markov.learned()" in text)


@pytest.mark.slow
def test_the_verdict_cautions_when_the_prior_decides_the_spells_and_its_remedy_works():
    model = SwitchingRegression(switching="intercept")
    assert not about_spells(jaxms.sample(model, jaxms.datasets.gnp_growth()))
    stubborn = model.replace(transitions=Markov(durations=30, weight=3000))
    assert "hardly narrow" in about_spells(jaxms.sample(stubborn, jaxms.datasets.gnp_growth()))

    truth = np.arange(400) // 100 % 2
    y = truth + np.random.default_rng(0).normal(size=400)
    default, advised = (jaxms.sample(model.replace(transitions=own), y) for own in (Markov(), Markov.learned()))
    assert "far longer" in about_spells(default) and not about_spells(advised)
    errors = [np.abs(np.log(fit.durations()["median"] / 100)).max() for fit in (default, advised)]
    assert errors[1] < np.log(2) < errors[0]
