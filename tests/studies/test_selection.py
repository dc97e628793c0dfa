"""A grid of regimes and lags."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxms
from jaxms import Fixed, InputError, SwitchingRegression
from jaxms.cli import app
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.studies import grid

GROWTH = jaxms.datasets.gnp_growth()[:30]
SMALL = {"chains": 16, "draws": 1000, "warmup": 50}
PAIR = pd.DataFrame({"a": GROWTH, "b": GROWTH.to_numpy()[::-1]})


@pytest.mark.parametrize(
    ("model", "y", "beside"),
    [
        (SwitchingRegression(lags=2, switching=("ar[2]", "variance"), priors={"ar[2]": Fixed(0)}), GROWTH, {}),
        (SwitchingRegression(transitions=jaxms.Logistic(), regime_names=["a", "b"]), GROWTH, {"transition_exog": PAIR}),
        (SwitchingRegression(), GROWTH, {"sequences": np.arange(30) // 10}),
        (jaxms.HamiltonAR(), GROWTH, {}),
        (jaxms.HamiltonAR(errors="student"), GROWTH, {}),
        (jaxms.SwitchingGARCH(), GROWTH, {}),
        (jaxms.SwitchingVAR(), PAIR, {}),
        (jaxms.SwitchingVAR(form="intercept"), PAIR, {}),
    ],
)
def test_the_models_share_their_observations_and_priors(model, y, beside):
    seen = set()
    for cell in grid.cells_of(model, [1, 3], [0, 1, 3]):
        longest = grid.model_of(model, cell._replace(lags=3))
        problem = bind(*grid.comparable(grid.model_of(model, cell), longest, observe(y, **beside)))
        layout, priors = problem.model.layout, problem.model.priors
        covered = problem.data.index[problem.data.position >= (0 if layout.opening else layout.given)]
        seen.add((tuple(covered), frozenset(pair for pair in priors.items() if not pair[0].startswith("ar"))))
    assert len(seen) == 1


def test_a_failure_spoils_no_other_model_and_forecasts_are_averaged():
    model = SwitchingRegression(1, lags=1, switching="ar")
    with pytest.warns(jaxms.ConvergenceWarning, match="regimes=2, lags=0"):
        assert "switching is empty" in jaxms.select(model, GROWTH, regimes=[1, 2], lags=0, **SMALL).failures[2, 0]
    chosen = jaxms.select(SwitchingRegression(), GROWTH, regimes=1, lags=[0, 1], **SMALL)
    chances = chosen.table["probability"]
    np.testing.assert_allclose(chances, jaxms.compare(chosen.fits)["probability"])
    assert chosen.converged and chances.min() > 0.05 and chosen.best is chosen.fits[chances.idxmax()]

    average, each = chosen.forecast(2), {key: fit.forecast(2, seed=9) for key, fit in chosen.fits.items()}
    expected = sum(chances[key] * own.summary()["mean"] for key, own in each.items())
    assert ((average.summary()["mean"] - expected).abs() < 4 * average.summary()["sd"] * np.sqrt(2e-4)).all()
    assert np.mean(average.draws["model"] == "regimes=1, lags=0") == pytest.approx(chances[1, 0], abs=2e-4)
    assert average.risk(0.05).shape == (2, 2)


def test_bad_grids_are_refused():
    with pytest.raises(InputError, match="no lags to choose"):
        jaxms.select(jaxms.SwitchingProbit(), GROWTH > 0, lags=[0, 1])
    with pytest.raises(InputError, match="regimes is empty"):
        jaxms.select(SwitchingRegression(), GROWTH, regimes=[])
    with pytest.raises(InputError, match="serve only as lags"):
        jaxms.select(SwitchingRegression(), GROWTH.mask(np.arange(30) == 1), lags=[0, 2])


@pytest.mark.slow
def test_short_chains_are_flagged_and_a_checkpoint_is_taken_up(tmp_path):
    options = {"regimes": [1], "lags": [0, 1], "chains": 16, "draws": 20, "checkpoint": tmp_path}
    with pytest.warns(jaxms.ConvergenceWarning, match="did not converge"):
        first, second = (jaxms.select(SwitchingRegression(), GROWTH, **options) for _ in range(2))
    pd.testing.assert_frame_equal(first.table, second.table)
    assert "not converged" in first.table["verdict"].tolist() and len(list(tmp_path.iterdir())) == 2
    with pytest.raises(InputError, match="checkpoint"):
        jaxms.select(SwitchingRegression(), 2 * GROWTH, **options)


@pytest.mark.slow
def test_it_is_a_command_and_a_job(tmp_path):
    GROWTH.to_csv(tmp_path / "gnp.csv")
    flags = f"--regimes 1 --lags 0,1 --chains 16 --warmup 50 --no-report --out {tmp_path / 'command'}"
    assert CliRunner().invoke(app, ["select", str(tmp_path / "gnp.csv"), *flags.split()]).exit_code == 0
    (tmp_path / "job.toml").write_text(
        'task = "select"\nout = "job"\nreport = false\ndata.file = "gnp.csv"\nmodel.type = "SwitchingRegression"\n'
        "options = { regimes = [1], lags = [0, 1], chains = 16, warmup = 50 }"
    )
    assert CliRunner().invoke(app, ["run", str(tmp_path / "job.toml")]).exit_code == 0
    first, second = (pd.read_csv(tmp_path / name / "selection.csv") for name in ("command", "job"))
    pd.testing.assert_frame_equal(first, second)
    assert jaxms.load(tmp_path / "job" / "fit.nc").model.lags == first["lags"][0]
    assert json.loads((tmp_path / "job" / "run.json").read_text())["sound"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_it_finds_the_true_regimes_and_lags():
    """Means four sds apart, and each last lag many standard errors from zero."""
    rng, found = np.random.default_rng(0), []
    for regimes, ar in [(1, [0.6]), (2, []), (2, [0.5]), (3, []), (2, [0.3, -0.5])] * 2:
        path = np.cumsum((rng.random(220) > 0.9) * rng.integers(1, max(regimes, 2), 220)) % regimes
        y = 4.0 * path + rng.normal(size=220)
        for date in range(2, 220):
            y[date] += sum(weight * y[date - lag] for lag, weight in enumerate(ar, 1))
        model = SwitchingRegression(switching="intercept")
        chosen = jaxms.select(model, y[20:], lags=[0, 1, 2], chains=16, draws=300, warmup=200, jumps=False)
        found.append(chosen.table.index[0] == (regimes, len(ar)))
    assert np.mean(found) >= 0.8, found
