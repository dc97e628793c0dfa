import numpy as np
import pytest
import xarray as xr
from interruptions import fail_on_call

import jaxms
from jaxms.engine import results

Y = (100 * np.log(jaxms.datasets.macro()["real_gdp"]).diff().dropna().to_timestamp()).round(4).rename("growth")
MODEL = jaxms.SwitchingRegression(lags=1, switching="variance")
RUN = {"chains": 16, "draws": 1000, "warmup": 100, "thin": 8, "tile": 8}


@pytest.fixture(scope="module")
def unbroken():
    return jaxms.sample(MODEL, Y, **RUN)


def test_checkpoints_from_python_stream_to_disk_and_refuse_another_run(tmp_path, unbroken, monkeypatch):
    fail_on_call(monkeypatch, results, "write", 5, KeyboardInterrupt())  # in the middle of a round
    with pytest.raises(KeyboardInterrupt):
        jaxms.sample(MODEL, Y, **RUN, checkpoint=tmp_path)
    for model, y, options, differs in (
        (MODEL, Y + 1, {}, "data"),
        (MODEL.replace(lags=2), Y, {}, "model.lags"),
        (MODEL, Y, {"seed": 1}, "settings.seed"),
    ):
        with pytest.raises(jaxms.InputError, match=f"another run.*{differs}"):
            jaxms.sample(model, y, **RUN | options, checkpoint=tmp_path)
    fit = jaxms.sample(MODEL, Y, **RUN, checkpoint=tmp_path)
    assert isinstance(fit.run.draws["ar"], np.memmap)
    xr.testing.assert_identical(fit.posterior, unbroken.posterior)
