"""The sweep as the sampler compiles it, against its plain twin."""

import geweke
import jax
import numpy as np
import pytest
from model_cases import CASES

from jaxms.backend.compiling import compiled
from jaxms.parameters.state import Block, State
from jaxms.sampler import sweep

SCORING = [case for case in CASES if case.id.startswith(("garch", "poisson")) and "missing" not in case.id]


@pytest.mark.slow
@pytest.mark.parametrize(("model", "y", "options"), SCORING)
def test_the_tuned_sweep_makes_the_moves_of_plain_vmap(model, y, options, x64):
    """A step that follows a wrong gradient still keeps the posterior, so other tests would let it pass."""
    tuned, plain = geweke.tuned_and_plain(model, y, **options)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-9), tuned, plain)


@pytest.mark.parametrize("due", [False, True])
def test_a_block_that_is_not_due_does_no_work(due):
    """One that leaves the parameters alone looks to XLA like work that could be done before its loop."""
    calls = []

    def costly(key, mean):
        calls.append(mean)
        return np.ones(3, np.int8)

    def step(key, state):
        return state._replace(path=jax.pure_callback(costly, state.path, key, state.params["mean"])), 1.0

    def run(due, key, state):
        return sweep._run_if(due, [Block("path", step)], key[None], state)[0].path

    state = State({"mean": np.zeros(2, np.float32)}, np.zeros(3, np.int8))
    assert compiled(run)(due, np.zeros(2, np.uint32), state).tolist() == [due] * 3
    assert len(calls) == due
