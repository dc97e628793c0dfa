import datetime
import json

import pandas as pd
import pytest

import jaxms
from jaxms.inputs import dates
from jaxms.storage import index_codec

Y = jaxms.datasets.gnp_growth()


@pytest.mark.parametrize(
    "index",
    [
        Y.index[:3],
        pd.date_range("2020-03-28", periods=3, tz="Europe/Paris", name="when"),
        pd.bdate_range("2020-01-01", periods=3, freq="C", holidays=["2020-01-02"]),
        pd.RangeIndex(5, 11, 2),
        pd.Index([0.5, 1.5, 2.5]),
        pd.Index(["a", "=b", "c"]),
        pd.Index([datetime.date(2020, 1, day) for day in (1, 2, 3)]),
        pd.MultiIndex.from_arrays([[1984, 1984, 1985], ["Q3", "Q4", "Q1"]], names=["year", "quarter"]),
        pd.CategoricalIndex(["b", "a", "c"]),
        pd.interval_range(0, 3),
        pd.to_timedelta([1, 2, 3], "h"),
    ],
)
def test_any_index_survives_storage_and_continues(index):
    copy = index_codec.decode(json.loads(json.dumps(index_codec.encode(index))))
    assert copy.equals(index) and (copy.dtype, copy.names) == (index.dtype, index.names)
    assert len(dates.continuation(index, 4)[0]) == 4
