"""Cases like those of `model_cases`. The joint-distribution tests of these families are in their own files."""

import numpy as np
import pandas as pd
import pytest

import jaxms
from experiments.state_space import LAM

MONTHS = pd.period_range("2020-01", periods=24, freq="M")
Y = pd.DataFrame(np.random.default_rng(2).normal(size=(24, 9)), MONTHS, list("abcdefghq"))
Y.iloc[[4, -1], 1] = np.nan
Y["q"] = Y["q"].where(MONTHS.month % 3 == 0)

STATE_SPACE_CASES = [
    pytest.param(jaxms.SwitchingFactor(quarterly="q", errors="outliers"), Y, {}, id="factor"),
    pytest.param(LAM, Y["b"], {}, id="state space"),
]
