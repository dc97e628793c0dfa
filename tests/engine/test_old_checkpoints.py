import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import jaxms

FORMATS = Path(__file__).parents[1] / "formats"
MODEL, Y = jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth()[:20]
RUN = {"chains": 2, "draws": 24, "warmup": 4, "tile": 2}

pytestmark = pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")


@pytest.mark.parametrize(
    ("name", "jumps", "older"),
    [
        ("checkpoint_1", False, True),
        ("checkpoint_1_with_jumps", None, True),
        ("checkpoint_2", None, True),
        ("checkpoint_3", None, False),
    ],
)
def test_an_interrupted_run_keeps_its_draws_and_goes_on(name, jumps, older, tmp_path):
    """Each was interrupted after 16 sweeps, which is 12 draws."""
    folder = shutil.copytree(FORMATS / name, tmp_path / name)
    fit = jaxms.sample(MODEL, Y, **RUN, jumps=jumps, checkpoint=folder)
    intercept = fit.posterior["intercept"].to_numpy()
    np.testing.assert_array_equal(intercept[:, :12], np.load(FORMATS / name / "intercept.npy")[:, :12])
    assert (np.diff(intercept, axis=1) != 0).all() and (np.diff(intercept, axis=2) > 0).all()
    assert ("older jaxms" in " ".join(fit.notes)) == older
    assert fit.acceptance["coefficients"] > 0.9
    assert ("jump" in fit.acceptance) == (jumps is None)
    xr.testing.assert_identical(jaxms.sample(MODEL, Y, **RUN, jumps=jumps, checkpoint=folder).posterior, fit.posterior)


def test_a_finished_batch_of_format_1_is_read_back(tmp_path):
    folder = shutil.copytree(FORMATS / "batch_checkpoint_1", tmp_path / "batch")
    fits = jaxms.sample_many(MODEL, [Y], **RUN, checkpoint=folder)
    with np.load(FORMATS / "batch_checkpoint_1" / "series_0.npz") as stored:
        np.testing.assert_array_equal(fits[0].posterior["intercept"], stored["0.intercept"])
