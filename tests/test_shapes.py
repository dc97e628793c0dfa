"""The annotated shapes of arrays are true. `shape_checks.py` does the checking, in a process of its own."""

import subprocess
import sys
from pathlib import Path

import pytest

EVERY_FAMILY_AND_TRANSITIONS = (
    "student, logistic, missing lags, known regimes",
    "hamilton, all switching",
    "harris",
    "smoothing",
    "sequences, garch, durations",
    "processes, poisson",
    "probit",
)


def checked(*arguments):
    command = [sys.executable, Path(__file__).with_name("shape_checks.py"), *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def assert_true(done, at_least):
    assert done.returncode == 0, done.stdout + done.stderr
    assert int(done.stdout.split()[-2]) >= at_least, "too few functions were checked"


def test_the_sampler_of_every_family_has_its_annotated_shapes():
    assert_true(checked("trace", *EVERY_FAMILY_AND_TRANSITIONS), 300)


def test_a_wrong_shape_is_found():
    done = checked("wrong")
    assert done.returncode == 1 and "linalg.log_diagonal: root=float64[3, 2]" in done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("task", ["trace", "verbs"])
def test_every_option_and_the_main_verbs_have_their_annotated_shapes(task):
    assert_true(checked(task), 300)
