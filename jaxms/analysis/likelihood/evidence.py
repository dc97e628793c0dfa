"""The marginal likelihood by bridge sampling (Meng and Wong, 1996), and comparisons by it."""

import dataclasses
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import brentq
from scipy.special import expit, softmax

from jaxms.analysis.convergence import vectorized
from jaxms.analysis.draws import analysis_keys, batch_size, over_draws, spread
from jaxms.analysis.prior import log_prior_mass, require_proper
from jaxms.analysis.regimes.relabel import relabelled
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.engine.results import Run
from jaxms.errors import InputError, whole_number
from jaxms.hmm.sampling import draw_path_and_likelihood
from jaxms.numerics import random
from jaxms.numerics.mixture import Mixture, fit_mixture
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import bind
from jaxms.posterior.target import Target
from jaxms.sampler.paths import log_excess


@dataclasses.dataclass(frozen=True)
class Evidence:
    log_evidence: float  # log p(y), given any observations that the model conditions on
    standard_error: float
    observations: int


def _coordinates(target: Target, params: Params) -> Float[Array, "D"]:
    return flatten(target.free_variables(missing=True), params)


def _log_weight(shared: tuple[Target, Mixture], key: Key, free: Array, path: Array, fresh: Array) -> Float[Array, ""]:
    """Posterior over proposal, at a `fresh` draw from the proposal or at a given draw from the posterior.

    The proposal draws the path from the filter, so for a model with no exact filter the ratio is still exact.
    """
    (target, mixture), (first, second) = shared, random.split(key)
    variables = target.free_variables(missing=True)
    point = jnp.where(fresh, mixture.draw(first), free)
    params, log_jacobian = unflatten(variables, point)
    log_prior = target.log_prior(params) + log_jacobian
    params = select(log_prior > -jnp.inf, params, unflatten(variables, free)[0])  # keeps NaN out of the filter
    moves = target.law.moves(params)
    log_densities = target.log_densities(params, moves, target.path_memory)
    drawn, log_likelihood = draw_path_and_likelihood(second, log_densities, moves)
    excess = log_excess(target, params, jnp.where(fresh, drawn, path), log_densities)
    weight = log_prior + log_likelihood + excess + target.log_jacobian() - mixture.log_density(point)
    return jnp.where(fresh & ~(weight > -jnp.inf), -jnp.inf, weight)


def _bridge(posterior: Float[np.ndarray, "chains draws"], proposal: Float[np.ndarray, "n"]) -> tuple[float, float]:
    """The log normalising constant from both sets of log weights, and Frühwirth-Schnatter's (2004) standard error."""
    tilt = math.log(posterior.size / len(proposal))

    def terms(log_constant: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_constant - posterior - tilt), expit(proposal + tilt - log_constant)

    middle = np.median(posterior)
    root = brentq(lambda x: np.subtract(*(part.sum() for part in terms(x))), middle - 1e3, middle + 1e3)
    own, other = terms(root)
    error = (
        vectorized.diagnostics(own[None])[0, 0]
        if own.shape[1] >= 8 and np.ptp(own)
        else own.mean(axis=1).std() / math.sqrt(len(own))
    )
    return root, math.hypot(error / own.mean(), other.std() / other.mean() / math.sqrt(len(other)))


def evidence(run: Run, draws: int, seed: int) -> Evidence:
    """The first half of each chain fits the proposal, and the second half is bridged to it."""
    require_proper(run.problem, "The evidence")
    model, draws = run.problem.model, whole_number("draws", draws, 100)
    if not run.problem.target.ordering.terms and model.regimes > 1:
        candidate = bind(model.replace(order_by=model.switching[0]), run.problem.data).target
        if candidate.ordering.relabels and candidate.law.symmetric_prior():  # fold the K! copies of each mode into one
            run = relabelled(run, model.switching[0])
    target, chains, half = run.problem.target, run.settings.chains, run.settings.draws // 2
    later = run.path_draws[run.path_draws >= half] if target.corrected else np.arange(half, run.settings.draws)
    places = np.unique(np.linspace(len(later) - 1, 0, math.ceil(draws / chains)).astype(int))
    chain, place = (grid.ravel() for grid in np.meshgrid(np.arange(chains), places, indexing="ij"))
    size = sum(variable.support.size for variable in target.free_variables(missing=True).values())
    if min(chains * half, 10 * len(chain)) < 20 * size:
        raise InputError(
            f"The evidence needs more draws than this fit has for its {size} parameters: extend it, as with "
            "fit.extend(1000)."
        )
    training, points = (
        over_draws(_coordinates, target, run.params(*chosen), size=2048)
        for chosen in (spread(chains, half, max(8000, 40 * size)), (chain, later[place]))
    )
    if not (np.isfinite(training).all() and np.isfinite(points).all()):
        raise InputError(
            "The evidence cannot be had when transition probabilities round to zero: use Dirichlet weights above 0.05."
        )
    mixture = fit_mixture(training, int(np.clip(len(training) // (10 * size**2), 1, 10)))
    paths = run.paths[chain, place - len(later)] if target.corrected else np.zeros((len(chain), target.dates), np.int8)
    rows = np.concatenate([np.arange(len(chain)), np.arange(2 * draws) % len(chain)])
    fresh = np.arange(len(rows)) >= len(chain)
    weights = over_draws(
        _log_weight,
        (target, mixture),
        analysis_keys(seed, len(rows)),
        points[rows],
        paths[rows],
        fresh,
        size=batch_size(target),
    )
    if not np.isfinite(weights[~fresh]).all() or not np.isfinite(weights[fresh]).any():
        raise InputError(
            "The evidence cannot be estimated from these draws, which lie on the edge of the prior: check "
            "fit.diagnose()."
        )
    log_constant, error = _bridge(weights[~fresh].reshape(chains, -1), weights[fresh])
    log_mass, mass_error = log_prior_mass(target, seed)
    return Evidence(float(log_constant - log_mass), math.hypot(error, mass_error), len(_covered(run)[0]))


def _covered(run: Run) -> tuple[pd.DataFrame, np.ndarray]:
    """The observations, and the known regimes, that the likelihood is the density of."""
    data, layout = run.problem.data, run.problem.model.layout
    known = np.full(len(data), -1) if data.known_regimes is None else data.known_regimes
    known = known[layout.skip :]
    return data.frame().iloc[0 if layout.opening else layout.given :].dropna(how="all"), np.stack(
        [np.flatnonzero(known[::-1] >= 0), known[::-1][known[::-1] >= 0]]
    )


def compare(runs: Mapping[str, Run], draws: int, seed: int) -> pd.DataFrame:
    (first, (reference, known)), *others = ((name, _covered(run)) for name, run in runs.items())
    for name, (covered, labels) in others:
        if not np.array_equal(covered.to_numpy(), reference.to_numpy(), equal_nan=True) or not np.array_equal(
            labels, known
        ):
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} cover different observations ({len(reference)} and "
                f"{len(covered)} "
                "dates), so they cannot be compared. Use the same data and known regimes, and start the series "
                "later for a "
                "model with fewer lags."
            )
    table = pd.DataFrame({name: dataclasses.asdict(evidence(run, draws, seed)) for name, run in runs.items()}).T.astype(
        {"observations": int}
    )
    table.insert(2, "log_bayes_factor", table["log_evidence"] - table["log_evidence"].max())
    table.insert(3, "probability", softmax(table["log_evidence"].to_numpy()))
    return table.sort_values("log_evidence", ascending=False).rename_axis("model")
