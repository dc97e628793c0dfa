"""What users pass for processes and pooled sequences, and what is refused."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxms
from jaxms import DurationDependent, HamiltonAR, SwitchingRegression
from jaxms.inputs.observations import observe
from jaxms.posterior.binding import bind
from jaxms.spec import from_plain, to_plain

DATES = pd.period_range("2001Q1", periods=6, freq="Q", name="quarter")
INDEX = pd.MultiIndex.from_product([DATES, ["b", "a"]], names=["quarter", "firm"])
PANEL = pd.Series(np.random.default_rng(0).normal(size=12), INDEX, name="sales")
TWO = SwitchingRegression({"cycle": 2, "volatility": 2}, switching={"cycle": "intercept", "volatility": "variance"})


def test_every_form_of_a_panel_gives_the_same_sequences():
    table, firms = PANEL.reset_index(), PANEL.index.get_level_values("firm")
    for y, sequences in (
        (PANEL, "firm"),
        (PANEL, firms.to_numpy()),
        (PANEL.droplevel("firm"), list(firms)),
        (table, "firm"),
        (table[["quarter", "sales"]], table["firm"]),
    ):
        data = observe(y, sequences=sequences)
        assert data.index.tolist() == [(firm, date) for firm in "ba" for date in DATES]
        np.testing.assert_array_equal(data.y[:, 0], [*PANEL[::2], *PANEL[1::2]])
    assert observe(PANEL.to_numpy(), sequences=firms).index[-1] == ("a", 5)


def test_covariates_follow_their_rows_and_missing_ends_are_trimmed():
    y, shared = PANEL.mask(np.isin(np.arange(12), (1, 4, 10))), pd.Series(np.arange(6.0), DATES)
    data = observe(y, 2 * PANEL[::-1], shared, known_regimes={("a", DATES[2]): 1}, sequences="firm")
    assert np.diff(data.bounds).tolist() == [5, 5] and "trimmed of 2 missing values" in data.notes[0]
    np.testing.assert_array_equal(np.delete(data.exog, 2), 2 * np.delete(data.y, 2))
    assert data.transition_exog[:, 0].tolist() == [0, 1, 2, 3, 4, 1, 2, 3, 4, 5]
    assert np.flatnonzero(data.known_regimes["regime"] == 1).tolist() == [6]


def test_a_long_table_is_read_whole_and_transformed_by_sequence():
    text = "id,year,value\n7,2001,1\n3,2002,10\n7,2003,9\n3,2001,5\n7,2002,4\n"
    read = jaxms.read_series(io.StringIO(text), sequences="id", transform="diff")
    assert read.name == "value" and read.index.names == ["id", "date"]
    assert [(label, date.year, value) for (label, date), value in read.items()] == [
        ("7", 2002, 3),
        ("7", 2003, 5),
        ("3", 2002, 5),
    ]


def test_a_model_with_processes_is_a_value():
    model = TWO.replace(transitions={"cycle": DurationDependent(4)}, regime_names={"volatility": ["calm", "wild"]})
    assert from_plain(to_plain(model)) == model and hash(model) == hash(model.replace())
    assert model.regimes == {"cycle": 2, "volatility": 2} and model.regime_labels[1] == "cycle 0, volatility wild"
    variables = bind(model, observe(PANEL.to_numpy())).target.variables
    assert variables["variance"].dims == ("volatility",) and variables["intercept"].shown_shape == (2,)
    assert variables["cycle_transition_beta"].dims == ("from_cycle", "to_cycle")


def pooled(model=TWO, y=PANEL, **options):
    return jaxms.sample(model, y, **{"sequences": "firm"} | options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SwitchingRegression({"cycle": 2}), "switching is a dict by process"),
        (lambda: SwitchingRegression(switching={"cycle": "intercept"}), "regimes must be too"),
        (lambda: TWO.replace(switching={"cycle": "intercept"}), "switching is empty for 'volatility'"),
        (lambda: TWO.replace(switching={"cycle": "variance", "volatility": "variance"}), "cannot switch with both"),
        (lambda: TWO.replace(transitions={"cycel": jaxms.Markov()}), "Did you mean 'cycle'"),
        (lambda: TWO.replace(transitions=DurationDependent(3)), "cannot both be DurationDependent"),
        (lambda: SwitchingRegression({"variance": 2}), "cannot be called 'variance'"),
        (lambda: DurationDependent(1), "max_age=1"),
        (lambda: pooled(known_regimes=np.zeros(12)), "dict by process"),
        (lambda: pooled(SwitchingRegression(), known_regimes={"cycle": np.zeros(12)}), "names no processes"),
        (
            lambda: pooled(TWO.replace(priors={"variance": jaxms.Ratios(*[jaxms.InverseGamma(2, 1)] * 2)})),
            "Ratios prior",
        ),
        (lambda: pooled(sequences="frim"), "Did you mean 'firm'"),
        (lambda: pooled(sequences=[0, 1]), "a label for each of the 12 rows"),
        (lambda: pooled(y=PANEL[::-1]), "must increase within each sequence"),
        (lambda: pooled(HamiltonAR(lags=6)), "6 first observations, which leaves nothing"),
        (lambda: pooled(HamiltonAR(initial="stationary")), "initial='stationary' cannot be combined"),
        (lambda: pooled(TWO.replace(visit_all=True)), "visit_all=True cannot be combined"),
        (lambda: pooled(jaxms.SwitchingSmoothing()), "SwitchingSmoothing cannot be combined"),
        (lambda: pooled(sequences=None), "pool the groups with sequences="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jaxms.InputError, match=message):
        call()
