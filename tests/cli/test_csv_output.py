import pandas as pd

from jaxms.cli.csv_output import write_csv


def test_text_that_looks_like_a_formula_stays_text_in_csv(tmp_path):
    write_csv(pd.DataFrame({"=a": [-1.5], "b": ["@x"]}, pd.Index(["+cmd"], name="-n")), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text() == "'-n,'=a,b\n'+cmd,-1.5,'@x\n"
