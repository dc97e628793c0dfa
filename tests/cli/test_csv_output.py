import pandas as pd

from jaxms import read_series
from jaxms.cli.csv_output import write_csv


def test_text_that_looks_like_a_formula_stays_text_in_csv(tmp_path):
    write_csv(pd.DataFrame({"=a": [-1.5], "b": ["@x"]}, pd.Index(["+cmd"], name="-n")), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "'-n,'=a,b\n'+cmd,-1.5,'@x\n"


def test_no_two_columns_share_a_heading(tmp_path):
    table = pd.DataFrame({"date": [0.25, 0.5], "NA": [0.75, 0.5]}, pd.date_range("2020", periods=2, name="date"))
    write_csv(table, tmp_path / "regimes.csv")
    pd.testing.assert_frame_equal(
        read_series(tmp_path / "regimes.csv"), table, check_freq=False, check_index_type=False
    )
