"""The short cut that refuses a jump before the proposal's whole density is known."""

import jax
import numpy as np
import pytest

import jaxms
from jaxms.analysis.draws import some_states
from jaxms.backend.chain_map import over_chains
from jaxms.backend.compiling import compiled
from jaxms.numerics import random
from jaxms.numerics.mixture import Mixture, fit_mixture
from jaxms.parameters.state import State
from jaxms.sampler import jumps
from jaxms.sampler.adaptation.proposals import coordinates
from jaxms.sampler.tuning import Tuning, Workload


def test_the_floor_is_the_term_of_one_component(x64):
    keys, apart = random.keys_from_seed(0, count=500), Mixture.standard(3, 5)
    for spacing, gap in ((0, np.log(3)), (1e4, 0)):
        mixture = apart.replace(centers=spacing * np.eye(3, 5))
        points, floors = jax.vmap(mixture.draw_with_floor)(keys)
        np.testing.assert_allclose(jax.vmap(mixture.log_density)(points) - floors, gap, atol=1e-9)


@pytest.fixture(scope="module")
def run():
    return jaxms.sample(jaxms.SwitchingRegression(), jaxms.datasets.gnp_growth(), jumps=False, thin=4).run


def test_refusing_early_changes_no_jump(run, monkeypatch, x64):
    target, draws = run.problem.target, run.params(slice(None), slice(None, None, 20))
    points = coordinates(target, draws, None).reshape(-1, target.free_size)
    too_wide = points + 0.4 * (points - points.mean(axis=0))  # so that many tries fail
    tuning = Tuning(Workload(jumps=200), fit_mixture(too_wide, 6))
    batch = (random.keys_from_seed(0, count=2), State(*some_states(run, 2)))  # few, so that all are often hopeless
    batch = jax.tree.map(lambda values: np.moveaxis(values, 0, -1), batch)

    def after_jumping(many_parameters):
        def jumped(target, tuning, batch):
            return over_chains(
                lambda own: jumps.jump(target, tuning, 200, *own, jax.numpy.nan + own[1].path[0])[::2], batch
            )

        monkeypatch.setattr(jumps, "_MANY_PARAMETERS", many_parameters)
        return compiled(jumped)(target, tuning, batch)

    (early, early_rate), (late, late_rate) = after_jumping(0), after_jumping(np.inf)
    assert np.all((late_rate > 0.2) & (late_rate < 0.8))
    np.testing.assert_array_equal(early_rate, late_rate)
    jax.tree.map(np.testing.assert_allclose, early, late)
