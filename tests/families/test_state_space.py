"""`SwitchingStateSpace` against all the paths of a short series, and against published figures."""

import geweke
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from state_space_oracles import given, mixture, paths_with_chances, quadrature, system_law

import jaxms
from experiments.state_space import LAM, lam_growth
from jaxms import ApproximationWarning, Fixed, InputError, InverseGamma, Normal, SwitchingStateSpace

STAYS = [[0.7, 0.3], [0.2, 0.8]]
START = (np.array([0.5, -0.5]), np.diag([1.0, 0.0]))
Y = pd.DataFrame(
    {"a": [0.3, np.nan, -1.2, 0.4, 2.1, 1.7], "b": [1.0, 0.2, np.nan, 0.9, np.nan, np.nan]},
    pd.period_range("2020-01", periods=6, freq="M"),
)


def system(p, xp=jnp):
    """Every matrix switches, and both covariances are singular."""
    return {
        "state_intercept": xp.array([p["drift"] + p["size"], 0.0]),
        "state_matrix": xp.array([[0.9 - p["size"] / 2, -0.2], [1.0, 0.0]]),
        "state_cov": xp.array([[p["size"], 0.0], [0.0, 0.0]]),
        "obs_intercept": xp.array([0.1, -p["size"]]),
        "design": xp.array([[1.0, -p["size"]], [0.5, 0.3]]),
        "obs_cov": p["size"] * xp.array([[0.25, -0.5], [-0.5, 1.0]]),
    }


DRIFT = Normal(-0.5, 0.4)
MODEL = SwitchingStateSpace(
    system,
    {"drift": DRIFT, "size[0]": Fixed(0.3), "size[1]": Fixed(1.0)},
    switching="size",
    transitions=jaxms.Markov(fixed=STAYS),
    initial_state=START,
    state_names=["now", "before"],
    max_histories=4,
)


def enumerated(y):
    """The evidence, and the means and sds of the drift, the chances of regime 1, the states and y."""
    rows = []
    for drift, log_prior in zip(*quadrature(DRIFT, 16), strict=True):
        systems = [system({"drift": drift, "size": size}, np) for size in (0.3, 1.0)]
        for path, log_chance in zip(*paths_with_chances(STAYS, len(y)), strict=True):
            log_density, mean, variance = given(*system_law([systems[own] for own in path], START), y)
            rows.append(
                (log_prior + log_chance + log_density, [drift, *path, *mean], np.pad(variance, (len(y) + 1, 0)))
            )
    evidence, _, *moments = mixture(*map(np.array, zip(*rows, strict=True)))
    parts = zip(*(np.split(own, np.cumsum([1, len(y), 2 * len(y)])) for own in moments), strict=True)
    return evidence, dict(zip(("drift", "regimes", "states", "y"), parts, strict=True))


def assert_close(table, expected, draws):
    mean, sd = expected
    assert (np.abs(table["mean"].to_numpy() - mean) <= 4.5 * sd / np.sqrt(draws) + 1e-7).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=6 / np.sqrt(draws), atol=1e-6)


@pytest.fixture(scope="module")
def fit():
    return jaxms.sample(MODEL, Y, chains=32, draws=500, warmup=50, jumps=False, progress=False)


@pytest.fixture(scope="module")
def truth():
    """With one date more, to forecast."""
    return enumerated(np.vstack([Y, [np.nan, np.nan]]))


def test_the_posterior_and_the_regimes_are_those_of_all_paths(fit, truth):
    row, (mean, sd) = fit.summary().loc[["drift"]], truth[1]["regimes"]
    assert fit.diagnose().converged
    assert_close(row, truth[1]["drift"], row["ess_bulk"].item())
    assert (np.abs(fit.regime_probabilities()[1] - mean[:-1]) < 4.5 * sd[:-1] / np.sqrt(fit.paths[..., 0].size)).all()


@pytest.mark.slow
def test_so_are_the_evidence_the_states_the_nowcast_and_the_forecast(fit, truth):
    evidence, (mean, sd) = fit.evidence(), truth[1]["y"]
    assert abs(evidence.log_evidence - truth[0]) < 4 * evidence.standard_error < 0.05
    assert_close(fit.states(), [own[:-2] for own in truth[1]["states"]], 4000)
    assert list(fit.states().index[1]) == [Y.index[0], "before"]
    nowcast = fit.nowcast()
    assert list(nowcast.summary().index) == [(Y.index[4], "b"), (Y.index[5], "b")]
    assert_close(nowcast.summary(), (mean[[9, 11]], sd[[9, 11]]), 4000)
    assert_close(fit.forecast(1).summary(), (mean[-2:], sd[-2:]), 8000)


@pytest.mark.slow
def test_so_are_a_conditional_forecast_and_the_predictive_density(fit, truth):
    evidence, later = enumerated(np.vstack([Y, [np.nan, -1.5]]))
    conditional = fit.forecast(1, given={"b": [-1.5]}).summary().iloc[:1]
    assert_close(conditional, [own[-2:-1] for own in later["y"]], 2000)
    density = fit.forecast(1).density([-1.5], column="b").iloc[0]
    assert density.item() == pytest.approx(np.exp(evidence - truth[0]), rel=0.06)


@pytest.mark.slow
def test_a_ragged_update_is_close_to_the_exact_one_and_says_that_it_is_not_exact(fit, truth):
    evidence, later = enumerated(np.vstack([Y, [np.nan, -1.5]]))
    with pytest.warns(ApproximationWarning):
        update = fit.update(pd.DataFrame({"a": [np.nan], "b": [-1.5]}, Y.index[-1:] + 1))
    assert update.log_score == pytest.approx(evidence - truth[0], abs=0.03)
    assert update.regime_probabilities.iloc[0, 1] == pytest.approx(later["regimes"][0][-1], abs=0.02)
    with pytest.warns(ApproximationWarning):
        assert update.nowcast().summary()["mean"].item() == pytest.approx(later["y"][0][-2], abs=0.1)


def test_a_filter_that_remembers_every_regime_gives_the_exact_likelihood():
    y, systems = Y.to_numpy()[:4], [system({"drift": 0.2, "size": size}, np) for size in (0.3, 1.0)]
    paths, logs = paths_with_chances(STAYS, len(y))
    logs += [given(*system_law([systems[own] for own in path], START), y)[0] for path in paths]
    with pytest.warns(ApproximationWarning):
        value = jaxms.log_likelihood(MODEL.replace(max_histories=16), {"drift": 0.2, "transition": STAYS}, y)
    assert value == pytest.approx(np.logaddexp.reduce(logs), abs=1e-9)


def level(p):
    return {
        "state_intercept": p["drift"],
        "state_matrix": p["ar"],
        "state_cov": p["shock"],
        "design": 1,
        "obs_cov": 0.3,
    }


LEVEL = SwitchingStateSpace(
    level, {"drift": Normal(0, 1), "ar": Normal(0.3, 0.5), "shock": InverseGamma(3, 2)}, switching=("drift", "shock")
)


@pytest.mark.slow
def test_pooled_sequences_each_start_in_the_stationary_law():
    y, params = np.array([0.3, -1.0, np.nan, 0.8, 2.0, 1.1]), {"drift": 0.4, "ar": 0.6, "shock": 0.5}
    dense = {name: np.reshape(value, (1,) if "intercept" in name else (1, 1)) for name, value in level(params).items()}
    law = [dense | {"obs_intercept": 0}], ([1.0], [[0.5 / 0.64]])
    expected = sum(given(*system_law(law[0] * len(own), law[1]), own)[0] for own in (y[:4], y[4:]))
    value = jaxms.log_likelihood(
        LEVEL.replace(regimes=1, transitions=jaxms.Markov()), params, y, sequences=list("aaaabb")
    )
    assert value == pytest.approx(expected, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (LEVEL.replace(max_histories=4), Y["a"], {"jumps": True}),
        (LAM.replace(transitions=jaxms.DurationDependent(max_age=3), max_histories=4), Y["a"], {"dtype": "float32"}),
    ],
    ids=["stationary start, jumps", "the states determine the regimes, durations"],
)
def test_the_sweep_keeps_the_joint_distribution(model, y, options):
    """With more histories the filter would be exact on so few dates, and leave nothing to correct."""
    assert geweke.passes(geweke.z_scores(model, y, **options))


def test_kims_filter_gives_his_likelihood_of_lams_model(data_folder):
    stays = np.array([0.442799, 0.950262])
    params = {"drift": [-1.291663, 0.945767], "ar1": 1.260842, "ar2": -0.353435, "sd": 0.801414}
    params["transition"] = np.where(np.eye(2), stays[:, None], 1 - stays[:, None])
    growth = lam_growth(data_folder)
    with pytest.warns(ApproximationWarning):  # his filter starts in 1947, and scores from 1952Q4
        whole, unscored = (jaxms.log_likelihood(LAM, params, own) for own in (growth, growth[:"1952-07"]))
    assert whole - unscored == pytest.approx(-178.915776, abs=1e-5)


def test_and_kim_and_nelsons_of_their_factor_model(data_folder):
    levels = pd.read_csv(data_folder / "kim_nelson_coincident.csv", index_col="date").iloc[:, :4]
    growth = 100 * np.log(levels).diff().iloc[1:]
    own = [(-0.0583, -0.0008), (-0.3111, -0.0242), (-0.3722, -0.0346), (0.0196, 0.3216)]
    matrix = block_diag([[0.3528, -0.0311, 0], [1, 0, 0], [0, 1, 0]], *([ar, (1, 0)] for ar in own))
    design = np.hstack([np.outer([0.5805, 0.2179, 0.4567, 0.1305], [1, 0, 0]), np.kron(np.eye(4), [1, 0])])
    design[3, 1:3] = -0.0033, 0.0377
    sds = np.concatenate([[1, 0, 0], np.kron([0.4816, 0.5561, 0.8023, 0.1442], [1, 0])])

    def system(p):
        return {
            "state_intercept": p["level"] * np.eye(11)[0],
            "state_matrix": matrix,
            "state_cov": sds**2,
            "design": design,
        }

    params = {"level": [-1.4416, 0.2378], "transition": [[0.8341, 0.1659], [0.028, 0.972]]}
    model, growth = SwitchingStateSpace(system, {"level": Normal(0, 1)}), growth - growth.mean()
    with pytest.warns(ApproximationWarning):  # the first month is not scored
        whole, unscored = (jaxms.log_likelihood(model, params, own) for own in (growth, growth[:1]))
    assert whole - unscored == pytest.approx(-1280.4266, abs=0.005)  # the published estimates have four decimals


def changed(**changes):
    return LEVEL.replace(system=lambda p: {k: v for k, v in (level(p) | changes).items() if v is not None})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (changed(transition=1), "'transition', which is no part"),
        (changed(state_cov=None), "no 'state_cov'"),
        (changed(state_cov=np.eye(2)), r"'state_cov' has shape \(2, 2\)"),
        (changed(design=[1, 1]), "design has 2 row"),
        (changed(state_cov=-1), "'state_cov' is no covariance"),
        (changed(state_matrix=1), "give initial_state="),
        (changed(state_cov=0, obs_cov=0).replace(initial_state=(0, 1)), "exact function of the earlier"),
        (LEVEL.replace(initial_state=([0, 0], 1)), "initial_state has the shapes"),
        (LEVEL.replace(state_names=["a", "b"]), "state_names has 2"),
    ],
)
def test_a_faulty_system_is_explained(model, message):
    with pytest.raises(InputError, match=message):
        jaxms.sample(model, Y["a"])


@pytest.mark.slow
def test_a_saved_fit_opens_with_and_without_its_code(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    bare = jaxms.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bare.regime_probabilities(), fit.regime_probabilities())
    bare.report(tmp_path / "bare.html")
    with pytest.raises(InputError, match="model=model"):
        bare.states()
    whole = jaxms.load(tmp_path / "fit.nc", model=MODEL)
    pd.testing.assert_frame_equal(whole.states(), fit.states())
    whole.report(tmp_path / "whole.html")
    assert "<h2>States</h2>" in (tmp_path / "whole.html").read_text()
