"""On a JAX that it was not tested on, each part of the accelerator stands or falls by itself."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxms import cli
from jaxms.backend import acceleration, compiling, hints
from jaxms.backend.accelerator import interpreter, rules, trial
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled

ALL = frozenset(acceleration.PARTS)
X = np.arange(12, dtype=np.float32).reshape(3, 4)


def as_a_new_process():
    acceleration._working.cache_clear()
    acceleration.say_slower.cache_clear()


@pytest.fixture(autouse=True)
def _nothing_remembered(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXMS_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_slots", type(compiling._slots)())
    as_a_new_process()
    yield
    as_a_new_process()


def parts():
    return acceleration.parts_for(jax.devices("cpu")[0])


@pytest.mark.slow
def test_this_jax_passes_the_trial_and_a_wrong_rule_does_not(monkeypatch):
    trial.check(ALL)
    monkeypatch.setitem(rules.RULES, "rev", lambda equation, values, chains: values[0].array)
    with pytest.raises(AssertionError, match="Not equal"):
        trial.check(ALL)


@pytest.mark.slow
def test_a_part_that_aborts_its_trial_is_off_alone_and_that_is_remembered(tmp_path, monkeypatch, caplog):
    (tmp_path / "sitecustomize.py").write_text(
        "import os, jax.experimental.xla_metadata as own\nown.set_xla_metadata = lambda *_, **__: os._exit(134)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(acceleration, "TESTED_VERSIONS", ("0.1",))
    assert parts() == parts() == ALL - {"kernels"}
    assert caplog.text.count("are off: kernels") == 1 and "install JAX 0.1" in caplog.text
    as_a_new_process()
    monkeypatch.setattr(subprocess, "run", None)
    assert parts() == ALL - {"kernels"}


def test_a_trial_that_cannot_start_is_not_remembered(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(acceleration, "TESTED_VERSIONS", ("0.1",))
    monkeypatch.setattr(sys, "executable", str(tmp_path / "absent"))
    assert not parts() and "could not be run" in caplog.text and not list(tmp_path.glob("programs/*"))


@jax.custom_vjp
def halved(x):
    return x / 2


halved.defvjp(lambda x: (x / 2, None), lambda _, slope: (slope / 2,))


def one_chain(x):
    unknown = jax.checkpoint(lambda x: jnp.sort(-x) * hints.everywhere(x >= 0))(halved(x)) + halved(jnp.ones(3))
    scanned = jax.lax.scan(lambda total, value: (total + value, total), 0.0, x)[1]
    return hints.one_kernel(jnp.flip)(unknown + scanned), hints.interpreting.value


def all_chains(x):
    return over_chains(one_chain, x)


def assert_right_and_interpreted():
    found, interpreted = compiled(all_chains)(X)
    np.testing.assert_allclose(found, jax.vmap(one_chain, -1, -1)(X)[0])
    assert interpreted.all()


def test_an_unknown_operation_costs_only_its_own_speed(caplog):
    assert_right_and_interpreted()
    assert not caplog.text


def test_a_rule_that_fails_gives_way_to_jaxs_own(monkeypatch, caplog):
    monkeypatch.setitem(rules.RULES, "rev", lambda equation, values, chains: values[0].array[:1])
    monkeypatch.setattr(interpreter, "_scan_counts", lambda params: params["renamed"])
    assert_right_and_interpreted()
    assert caplog.text.count("rule for rev failed") == caplog.text.count("rule for scan failed") == 1


def summed(x):
    return hints.one_kernel(lambda x: x + x)(x), over_chains(lambda own: hints.interpreting.value, x)


def test_a_part_that_cannot_be_imported_is_left_out(monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    found, interpreted = compiled(summed)(X)
    assert (found == 2 * X).all() and interpreted.all() and "kernels could not be used" in caplog.text


def test_info_shows_what_is_on(monkeypatch):
    shown = CliRunner().invoke(cli.app, ["info"]).output
    assert jax.__version__ in shown and "interpreter on" in shown and "cpu 0" in shown
    monkeypatch.setenv("JAXMS_PLAIN_XLA", "1")
    assert "interpreter off" in CliRunner().invoke(cli.app, ["info"]).output
