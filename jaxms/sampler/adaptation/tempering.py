"""Sequential Monte Carlo from near the prior to the posterior (Bognanni and Herbst, 2018).

The likelihood given the path is raised to a power that grows to one. At each stage the particles are weighted by
p(y | path, θ) to the step in the power, resampled, and moved by the tempered Gibbs sweep. Random starts end in a mode
as often as its basin is wide, and particles as often as it is heavy, so each finds what the other can miss.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import softmax

from jaxms.backend.trees import Array
from jaxms.parameters.state import State
from jaxms.posterior.target import Target
from jaxms.sampler.adaptation.pilot import Job, Label, SeriesPilot, Trace
from jaxms.sampler.tuning import Tuning

_FIRST_DATES = 2.0  # the first power leaves the data worth so many dates
_FIRST_SWEEPS, _SWEEPS = 12, 5  # of the first stage, and of each other
_LARGEST_STEP, _MOST_STAGES = 0.5, 48  # in the log of the power


def powers(target: Target) -> Float[np.ndarray, "stages"]:
    """The log-likelihood varies by about √(D / 2) over the power, so these steps leave log weights an sd near one."""
    first = min(_FIRST_DATES / np.sum(target.equation.scored), 0.5)
    step = min(_LARGEST_STEP, math.sqrt(2 / target.free_size) * 1.25)
    return np.geomspace(first, 1, min(_MOST_STAGES, 1 + math.ceil(-math.log(first) / step)))


def log_likelihood(target: Target, state: State) -> Float[Array, ""]:
    """The part of the density that is tempered."""
    equation = target.completed(state.params)
    return jnp.sum(target.observation.log_densities_along(equation, state.params, state.path), where=equation.scored)


def systematic_resample(log_weights: Float[np.ndarray, "n"], uniform: float) -> Int[np.ndarray, "n"]:
    weights = softmax(np.nan_to_num(log_weights, nan=-np.inf))
    return np.searchsorted(np.cumsum(weights)[:-1], (np.arange(len(weights)) + uniform) / len(weights), "right")


def tempered(pilot: SeriesPilot, label: Label, tuning: Tuning, groups: int, particles: int, kept: int) -> list[Trace]:
    """Independent runs side by side. Each ends with so many iterations `kept` at the posterior itself."""
    schedule, generator = powers(pilot.target), pilot.generator(label)
    start: State | int = groups * particles
    for stage, power in enumerate(schedule[:-1]):
        job = Job((*label, stage), start, tuning, _SWEEPS if stage else _FIRST_SWEEPS, 0, power)
        trace = pilot.run([job])[0]
        log_weights = (schedule[stage + 1] - power) * pilot.evaluate(log_likelihood, trace.state).reshape(groups, -1)
        chosen = [
            particles * group + systematic_resample(own, generator.random()) for group, own in enumerate(log_weights)
        ]
        start = trace.of(np.concatenate(chosen)).state
    return pilot.run([Job((*label, len(schedule)), start, tuning, _SWEEPS + kept, kept)])[0].split(groups)
