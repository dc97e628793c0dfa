"""Picking one fit of a batch."""

import pytest

from jaxms.studies.many import Fits


def test_whole_numbers_are_positions_and_loc_takes_names():
    names = [1, 2, 30, "NA"]
    fits = Fits(names, {}, {number: {} for number in range(4)}, lambda number: f"fit of {names[number]}", 0.9)
    assert [fits.loc[name] for name in names] == list(fits) == fits[:] == list(reversed(fits))[::-1]
    assert (fits.loc[1], fits[0], fits[-1], fits["NA"]) == ("fit of 1", "fit of 1", "fit of NA", "fit of NA")
    with pytest.warns(UserWarning, match=r"named 2.*fits.loc\[1\]"):
        assert fits[1] == "fit of 2"
    with pytest.raises(IndexError, match=r"\.loc\[30\]"):
        fits[30]
    with pytest.raises(KeyError, match="no series 0"):
        fits.loc[0]
