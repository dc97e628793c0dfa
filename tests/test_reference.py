"""Every public name is described in its docstring, with an example that runs."""

import doctest
import inspect
import io
import re
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxms
from website.examples import ROOT
from website.public import public_members, public_objects

OBJECTS = public_objects()
IMPORTED = {"io": io, "warnings": warnings, "jax": jax, "jnp": jax.numpy, "np": np, "pd": pd, "jaxms": jaxms}


def described(name):
    """The object and then its members, whose examples go on from its own."""
    own = OBJECTS[name]
    return {name: own} | {f"{name}.{member}": getattr(own, member) for member in public_members(name, own)}


def test_each_name_is_listed_says_what_it_returns_and_has_an_example():
    listed = (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8")
    assert not [name for name in jaxms.__all__ if f"`{name}`" not in listed]
    for name in OBJECTS:
        for label, own in described(name).items():
            assert re.search(r"Example:\s+>>> ", own.__doc__ or ""), label
            if inspect.isroutine(own) and callable(own) and inspect.signature(own).return_annotation is not None:
                assert "Returns:" in own.__doc__, label


@pytest.mark.slow
@pytest.mark.parametrize("name", OBJECTS)
def test_the_examples_give_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if name == "jaxms.clear_cache":  # the other tests share theirs
        monkeypatch.setenv("JAXMS_CACHE_DIR", str(tmp_path / "cache"))
    text = "\n\n".join(inspect.cleandoc(own.__doc__) for own in described(name).values())
    report = io.StringIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "More than 20 figures")
        test = doctest.DocTestParser().get_doctest(text, dict(IMPORTED), name, None, None)
        outcome = doctest.DocTestRunner().run(test, out=report.write)
    assert outcome.attempted and not outcome.failed, report.getvalue()
