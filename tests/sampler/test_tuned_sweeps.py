"""The sweep as the sampler compiles it, against its plain twin."""

import geweke
import jax
import numpy as np
import pytest
from model_cases import CASES

import jaxms
from jaxms.analysis.draws import analysis_keys
from jaxms.backend.compiling import compiled
from jaxms.inputs.observations import observe
from jaxms.parameters.state import Block, State
from jaxms.posterior.binding import bind
from jaxms.sampler import jumps, sweep
from jaxms.sampler.tuning import PLAIN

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


@pytest.mark.slow
def test_tries_made_together_end_where_those_made_in_turn_do(x64, monkeypatch):
    """A GPU's form has the same random numbers. The counts fill part of a trip, a whole one, and several."""
    target = bind(jaxms.SwitchingRegression(), observe(np.random.default_rng(0).normal(size=12))).target
    keys = analysis_keys(0, 64)
    params = jax.vmap(target.prior.draw)(keys)

    def jumped(target, tuning, tries, keys, params):
        def one(key, params):
            return jumps.jump(target, tuning, tries, key, State(params, np.zeros(12, np.int8)), np.float64(np.nan))

        return jax.vmap(one)(keys, params)

    for tries in (0, 2, 3, 8):
        ends = []
        for forms in "01":
            monkeypatch.setenv("JAXMS_GPU_FORMS", forms)
            ends.append(compiled(jumped)(target, PLAIN.with_room_for_jumps(target), tries, keys, params))
        assert (np.mean(ends[0].accepted) > 0) == (tries > 0)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *ends)
