"""Runs draws of the parameters and the regimes on past the end of the data."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int, UInt32
from scipy.special import softmax

from jaxms.analysis.draws import Later, analysis_keys, joined, later_batches, padded_paths, take
from jaxms.analysis.prediction.conditions import Conditions, conditioned
from jaxms.analysis.prediction.spread import error_sd
from jaxms.analysis.prediction.weighted import effective_size, resampled, warn_if_thin
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError
from jaxms.inputs.dates import label
from jaxms.numerics import random
from jaxms.posterior.binding import Problem
from jaxms.posterior.observation import NormalErrors
from jaxms.posterior.simulation import remembered, trajectory

_KEPT = ("y", "regimes", "tame")
_MOST_ROUNDS = 10  # of candidates under conditions, each of as many as are wanted


class States(NamedTuple):
    """Joint draws given the data so far."""

    params: Params
    paths: Int[np.ndarray, "n dates"]


class Futures(NamedTuple):
    """All that decides the draws of a forecast, so that a large result can be made when it is asked for."""

    problem: Problem  # whose last dates are those forecast
    horizon: int
    states: States
    held: Params
    conditions: Conditions | None
    behind: Int[np.ndarray, "draws"]  # the state that each continues
    keys: UInt32[np.ndarray, "draws 2"]

    def results(self, *names: str) -> dict[str, np.ndarray]:
        """Those of `_continue` that have these names."""
        (params, paths), given = take(self.states, self.behind), self.conditions
        each = (params, self.held, padded_paths(self.problem, paths), self.keys)
        more = self.horizon * len(self.problem.data.names) * (8 if given is None else 8 + 4 * len(given.values))
        parts = later_batches(
            _continue, self.problem, self.horizon, *each, given=given, filtering=False, most=512, more=more
        )
        return joined(({name: part[name] for name in names if name in part} for part in parts), len(self.behind))


def _continue(after: Later, params: Params, held: Params, path: Int[Array, "N"], key: Key) -> dict[str, Array]:
    target, start, keys = after.target, after.dates[0], random.split(key, 3)
    regimes, possible = target.transitions.moves(params).continue_path(
        target.prior.log_allowed(), keys[0], path, after.dates
    )
    carry, size = target.equation.remembered(random.fold_in(key, 3), params, path, start), target.equation.y.shape[1]
    carry = remembered(target, params, path, start) if carry is None else carry
    onward = regimes[jnp.clip(jnp.arange(len(path)) - start, 0, len(regimes) - 1)]
    params = target.equation.with_latent(random.fold_in(key, 4), params, onward, start)
    target = target.replace(observation=target.observation.given_latent())
    results = {"regimes": regimes, "possible": possible}

    def future(errors: Array) -> Array:
        return trajectory(target, params, regimes, errors, after.dates, carry).y

    if after.given is not None:
        assert isinstance(target.observation, NormalErrors)
        scales = target.observation.draw_scales(keys[1], params, regimes)[:, None]
        free = random.normal(keys[2], (len(regimes), size))
        z, log_weight = conditioned(lambda z: future(scales * z), free, after.given)
        return results | {"y": future(scales * z), "log_weight": log_weight[None]}
    errors = target.observation.draw_noise(keys[1], params, regimes, size)
    drawn = trajectory(target, params, regimes, errors, after.dates, carry)
    results |= {"y": drawn.y, "locations": drawn.means, "scales": target.observation.marginal_roots(drawn.roots)}
    if isinstance(target.observation, NormalErrors):
        results["means"] = target.observation.moments(params, regimes, drawn.means, drawn.roots)[0]
    if held:  # the equation is linear, so normal errors of the same variance give the same sd, with light tails
        results["tame"] = future(random.normal(keys[2], errors.shape) * error_sd(target, params | held, regimes))
    return results


def continued(futures: Futures, seed: int) -> tuple[Futures, dict[str, np.ndarray], list[str]]:
    """The futures that keep to any known regimes and conditions, their results, and notes on what that took."""
    draws, chosen, notes = len(futures.behind), np.arange(len(futures.states.paths)), list[str]()
    wanted = _KEPT if futures.conditions is None else ("log_weight",)
    results = futures.results("possible", *wanted)
    if not (possible := results.pop("possible")[: len(chosen)]).all():
        del results
        chosen, notes = _usable(futures.problem, possible)
        futures = futures._replace(behind=np.resize(chosen, draws))
        results = futures.results(*wanted)
    if futures.conditions is None:
        return futures, results, notes

    keys, log_weights = [futures.keys], [results["log_weight"]]
    while effective_size(weights := softmax(np.ravel(log_weights))) < draws / 2 and len(keys) < _MOST_ROUNDS:
        keys.append(analysis_keys(seed, draws, len(keys)))
        log_weights.append(futures._replace(keys=keys[-1]).results("log_weight")["log_weight"])
    behind, kept = np.tile(futures.behind, len(keys)), resampled(weights, draws, seed)
    effective = float(min(effective_size(weights), effective_size(np.bincount(behind, weights))))
    note = f"The conditions reweight the regimes and the parameters, which leaves {effective:,.0f} effective draws."
    warn_if_thin(
        effective, len(chosen), f"{note} They are far from what the model expects: ease them, or raise draws=."
    )
    futures = futures._replace(behind=behind[kept], keys=np.concatenate(keys)[kept])
    return futures, futures.results(*_KEPT), [*notes, note]


def _usable(problem: Problem, possible: Bool[np.ndarray, "n h"]) -> tuple[Int[np.ndarray, "usable"], list[str]]:
    """The draws whose last regime allows the known ones."""
    usable = np.flatnonzero(possible[:, -1])
    if not len(usable):
        date = problem.data.index[np.argmin(possible.any(axis=0)) - possible.shape[1]]
        raise InputError(
            f"known_regimes cannot hold at {label(date)}: the transitions forbid it after the last regime of every "
            "draw. Change the scenario."
        )
    note = (
        f"The transitions forbid this scenario after the last regime of {1 - len(usable) / len(possible):.1%} of the "
        f"posterior draws. The forecast continues the other {len(usable):,}."
    )
    return usable, [note]
