import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxms

ROOT = Path(__file__).parents[2]
FORMATS = ROOT / "tests" / "formats"


@pytest.mark.filterwarnings("ignore::jaxms.ConvergenceWarning")
def test_checkpoints_of_format_1_go_on(tmp_path):
    """The first was interrupted after 16 sweeps, and the second holds a finished batch."""
    model, y = jaxms.SwitchingRegression(switching="intercept"), jaxms.datasets.gnp_growth()[:20]
    options = {"chains": 2, "draws": 24, "warmup": 4, "tile": 2, "jumps": False}
    for name in ("checkpoint_1", "batch_checkpoint_1"):
        shutil.copytree(FORMATS / name, tmp_path / name)
    resumed = jaxms.sample(model, y, **options, checkpoint=tmp_path / "checkpoint_1").posterior["intercept"]
    np.testing.assert_array_equal(resumed[:, :12], np.load(FORMATS / "checkpoint_1" / "intercept.npy")[:, :12])
    np.testing.assert_allclose(resumed, jaxms.sample(model, y, **options).posterior["intercept"], rtol=1e-6)
    fits = jaxms.sample_many(model, [y], **options, checkpoint=tmp_path / "batch_checkpoint_1")
    np.testing.assert_allclose(fits[0].posterior["intercept"], resumed, rtol=1e-6)
