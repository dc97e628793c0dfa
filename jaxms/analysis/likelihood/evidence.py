"""The marginal likelihood by bridge sampling (Meng and Wong, 1996), and comparisons by it."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import expit, softmax

from jaxms.analysis.convergence import vectorized
from jaxms.analysis.draws import analysis_keys, batch_size, over_draws, padded_params, padded_paths, spread, take
from jaxms.analysis.prior import log_prior_mass, require_proper
from jaxms.analysis.regimes.relabel import relabelled
from jaxms.backend.trees import Array, Key, Params, select
from jaxms.engine.results import Run
from jaxms.errors import InputError, whole_number
from jaxms.inputs.regimes import UNKNOWN
from jaxms.numerics import random
from jaxms.numerics.mixture import Mixture, fit_mixture
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import Problem
from jaxms.posterior.options import Gaps
from jaxms.posterior.target import Target
from jaxms.sampler.paths import log_excess

_LEAST_DRAWS, _TRAINING_DRAWS, _MOST_COMPONENTS = 100, 8000, 10
_ROUNDING = 1e-12  # series that differ by so small a share are the same
_SEARCH_RANGE = 1e3  # around the median log weight, for the log constant


@dataclasses.dataclass(frozen=True)
class Evidence:
    """The result of `Fit.evidence`.

    Attributes:
        log_evidence: log p(y), given any observations that the model conditions on.
        standard_error: Its Monte Carlo error.
        observations: How many it covers.

    Example:
        >>> fit = jaxms.sample(jaxms.BusinessCycle(), jaxms.datasets.gnp_growth())
        >>> fit.evidence().standard_error < 0.1
        True
    """

    log_evidence: float
    standard_error: float
    observations: int


def _coordinates(target: Target, params: Params) -> Float[Array, "D"]:
    return flatten(target.likelihood.variables, params)


def _points(target: Target, params: Params) -> Float[np.ndarray, "n D"]:
    free = {name: params[name] for name in target.likelihood.variables}
    return over_draws(_coordinates, target, free, size=2048)


def _log_weight(
    shared: tuple[Target, Mixture], key: Key, free: Array, path: Array, latent: Params, fresh: Array
) -> Float[Array, ""]:
    """Posterior over proposal, at a `fresh` draw from the proposal or at a given draw from the posterior.

    The proposal draws the path from the filter, so for a model with no exact filter the ratio is still exact.
    """
    (target, mixture), (first, second) = shared, random.split(key)
    variables = target.likelihood.variables
    point = jnp.where(fresh, mixture.draw(first), free)
    params, log_jacobian = unflatten(variables, point)
    log_prior = target.prior.log_density(params) + log_jacobian
    params = select(log_prior > -jnp.inf, params, unflatten(variables, free)[0])  # keeps NaN out of the filter
    moves = target.transitions.moves(params)
    log_densities = target.likelihood.log_densities(params, moves, target.path_memory)
    drawn, log_likelihood = moves.draw_path_and_likelihood(log_densities, second)
    params |= target.equation.proposing_latent(random.fold_in(key, 2), latent, fresh)
    excess = log_excess(target, params, jnp.where(fresh, drawn, path), log_densities)
    weight = log_prior + log_likelihood + excess + target.likelihood.log_jacobian() - mixture.log_density(point)
    return jnp.where(fresh & ~(weight > -jnp.inf), -jnp.inf, weight)


def _bridge(posterior: Float[np.ndarray, "chains draws"], proposal: Float[np.ndarray, "n"]) -> tuple[float, float]:
    """The log normalising constant from both sets of log weights, and Frühwirth-Schnatter's (2004) standard error."""
    from scipy.optimize import brentq  # slow to import

    tilt = math.log(posterior.size / len(proposal))

    def terms(log_constant: float) -> tuple[np.ndarray, np.ndarray]:
        return expit(log_constant - posterior - tilt), expit(proposal + tilt - log_constant)

    def imbalance(log_constant: float) -> float:
        own, other = terms(log_constant)
        return own.sum() - other.sum()

    middle = np.median(posterior)
    root = brentq(imbalance, middle - _SEARCH_RANGE, middle + _SEARCH_RANGE)
    own, other = terms(root)
    if own.shape[1] >= 8 and np.ptp(own):  # long enough chains to estimate their autocorrelation
        error = vectorized.diagnostics(own[None])[0, 0]
    else:
        error = own.mean(axis=1).std() / math.sqrt(len(own))
    return root, math.hypot(error / own.mean(), other.std() / other.mean() / math.sqrt(len(other)))


def _folded(run: Run) -> Run:
    """An unordered run sorted by any term that can sort it, which folds the K! copies of each mode into one."""
    model = run.problem.model
    if model.regime_count > 1 and not run.problem.target.ordering.terms:
        candidates = (term for own in model.processes for term in model.order_candidates(own, run.problem.coords))
        for term in itertools.islice(candidates, len(model.terms)):  # any other processes get their default order
            with contextlib.suppress(InputError):
                return relabelled(run, term)
    return run


def _with_own_gaps(problem: Problem) -> Target:
    """The padded target, less any unused gaps that would be coordinates with no density."""
    if problem.target.summable:
        return problem.padded
    gaps = Gaps.bind(problem.model, problem.data, problem.padded.equation, batched=False)
    options = tuple(gaps if isinstance(option, Gaps) else option for option in problem.padded.options)
    return problem.padded.replace(options=options)


def evidence(run: Run, draws: int, seed: int) -> Evidence:
    """The first half of each chain fits the proposal, and the second half is bridged to it."""
    require_proper(run.problem, "The evidence")
    run, draws = _folded(run if run.problem.target.summable else run.whole), whole_number("draws", draws, _LEAST_DRAWS)
    target, chains, half = _with_own_gaps(run.problem), run.settings.chains, run.settings.draws // 2
    later = run.path_draws[run.path_draws >= half] if target.corrected else np.arange(half, run.settings.draws)
    places = np.unique(np.linspace(len(later) - 1, 0, math.ceil(draws / chains)).astype(int))
    chain, place = (grid.ravel() for grid in np.meshgrid(np.arange(chains), places, indexing="ij"))
    size = sum(variable.support.size for variable in target.likelihood.variables.values())
    if min(chains * half, 10 * len(chain)) < 20 * size:
        raise InputError(
            f"The evidence needs more draws than this fit has for its {size} parameters: extend it, as with "
            "fit.extend(1000)."
        )
    training = _points(target, run.params(*spread(chains, half, max(_TRAINING_DRAWS, 40 * size))))
    points = _points(target, run.params(chain, later[place]))
    if not (np.isfinite(training).all() and np.isfinite(points).all()):
        raise InputError(
            "The evidence cannot be had when transition probabilities round to zero: use Dirichlet weights above 0.05."
        )
    components = np.clip(len(training) // (10 * size**2), 1, _MOST_COMPONENTS)  # ten points for each covariance
    mixture = fit_mixture(training, int(components))
    if target.corrected:
        paths = padded_paths(run.problem, run.paths[chain, place - len(later)])
    else:  # the path drops out of the weight
        paths = np.zeros((len(chain), target.dates), np.int8)
    stored = run.thinned.keys() & target.equation.filtered_latent
    latent = {name: np.asarray(run.thinned[name][chain, place - len(later)]) for name in stored}
    rows = np.concatenate([np.arange(len(chain)), np.arange(2 * draws) % len(chain)])
    fresh = np.arange(len(rows)) >= len(chain)
    weights = over_draws(
        _log_weight,
        (target, mixture),
        analysis_keys(seed, len(rows)),
        points[rows],
        paths[rows],
        take(padded_params(run.problem, latent), rows),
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
    return Evidence(float(log_constant - log_mass), math.hypot(error, mass_error), observations(run))


def _covered(run: Run) -> tuple[pd.DataFrame, np.ndarray]:
    """The observations, and the known regimes, that the likelihood is the density of."""
    data, layout = run.problem.data, run.problem.model.layout
    known = [*data.known_regimes.values()] or [np.full(len(data), UNKNOWN)]
    to_the_end = np.repeat(data.bounds[1:], np.diff(data.bounds)) - np.arange(
        len(data)
    )  # other lags, other first dates
    which, rows = np.nonzero((np.array(known) != UNKNOWN) & (data.position >= layout.skip))
    covered = data.frame()[data.position >= (0 if layout.opening else layout.given)]
    return covered.dropna(how="all"), np.stack([to_the_end[rows], np.array(known)[which, rows]])


def observations(run: Run) -> int:
    return len(_covered(run)[0])


def compare(runs: Mapping[str, Run], draws: int, seed: int) -> pd.DataFrame:
    first, *others = runs
    reference, known = _covered(runs[first])
    for name in others:
        covered, labels = _covered(runs[name])
        if covered.shape != reference.shape or not np.array_equal(labels, known):
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} cover different observations ({len(reference)} and "
                f"{len(covered)} dates), so they cannot be compared. Use the same data and known regimes, and start "
                "the series later for a model with fewer lags."
            )
        ours, theirs = reference.to_numpy(), covered.to_numpy()
        if not np.allclose(ours, theirs, rtol=_ROUNDING, atol=_ROUNDING * np.nanstd(ours, axis=0), equal_nan=True):
            raise InputError(
                f"The likelihoods of {first!r} and {name!r} cover different observations: as many, but with other "
                "values. Fit both to the same series, in the same units."
            )
    results = {name: dataclasses.asdict(evidence(run, draws, seed)) for name, run in runs.items()}
    table = pd.DataFrame(list(results.values()), pd.Index(list(results), tupleize_cols=False))
    table.insert(2, "log_bayes_factor", table["log_evidence"] - table["log_evidence"].max())
    table.insert(3, "probability", softmax(table["log_evidence"].to_numpy()))
    return table.sort_values("log_evidence", ascending=False).rename_axis("model")
