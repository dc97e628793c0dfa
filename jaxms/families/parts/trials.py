"""Tries a user's functions at draws from the prior, so that a mistake is named before any sampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import expit

from jaxms.backend.compiling import compiled, in_double_precision
from jaxms.backend.reductions import largest, pick
from jaxms.backend.trees import Array, Key, Params
from jaxms.errors import InputError, counted
from jaxms.families.parts.density import DensityEquation, Rows
from jaxms.families.parts.user_model import of_regime
from jaxms.inputs import dates
from jaxms.inputs.functions import UserFunction, jax_key
from jaxms.numerics import random
from jaxms.parameters.restrictions import coordinates
from jaxms.parameters.state import State
from jaxms.parameters.variables import flatten, unflatten
from jaxms.posterior.binding import Problem

_PRIOR_DRAWS = 256
_REACH = 10.0  # in free coordinates. Farther out in a vague prior, a sound density may overflow.
_POINTS, _OUTCOMES = 6, 2000  # at which a function that draws is tried, and how often at each
_STEPS = (1.0, 0.3, 0.1, 0.02)  # from a point to its rivals, in sds of the prior
_BEYOND_CHANCE = 5.0  # standard errors
_LARGEST_COUNT = 1e4  # JAX draws counts in single precision, so larger ones are not exact
_NAN, _INFINITE, _IMPOSSIBLE = 1, 2, 3


class _Tried(NamedTuple):
    free: Float[Array, "draws D"]
    params: Params
    faults: Int[Array, "draws N"]  # zero for none
    heights: Float[Array, "draws"]  # the log-likelihood, with each date in its best regime


def _params(equation: DensityEquation, free: Float[Array, "D"]) -> tuple[Params, Float[Array, ""]]:
    return unflatten(coordinates(equation.variables, equation.units), free)


def _try_prior(equation: DensityEquation) -> _Tried:
    variables, keys = coordinates(equation.variables, equation.units), random.keys_from_seed(0, count=_PRIOR_DRAWS)
    free = jnp.nan_to_num(jax.vmap(lambda key: flatten(variables, equation.draw_from_priors(key)))(keys))
    middle = jnp.median(free, axis=0)
    middle = jnp.where(jnp.abs(middle) > jnp.median(jnp.abs(free - middle), axis=0), middle, 0)

    def at(free: Array) -> _Tried:
        params = _params(equation, free)[0]
        best = largest(equation.by_regime(params).astype(float), 1)
        faults = _NAN * jnp.isnan(best) + _INFINITE * (best == jnp.inf) + _IMPOSSIBLE * (best == -jnp.inf)
        return _Tried(free, params, (faults * equation.scored).astype(jnp.int8), jnp.sum(best, where=equation.scored))

    return jax.lax.map(at, jnp.clip(free, jnp.minimum(middle, 0) - _REACH, jnp.maximum(middle, 0) + _REACH))


def _tried(problem: Problem) -> _Tried:
    return in_double_precision(compiled(_try_prior, once=True), problem.padded.equation)


def _shown(problem: Problem, tried: _Tried, draw: int) -> str:
    variables = problem.target.equation.variables
    each = {name: variable.show(tried.params[name][draw]) for name, variable in variables.items()}
    texts = {name: np.array2string(own, precision=3, threshold=8, separator=", ") for name, own in each.items()}
    return ", ".join(f"{name}={' '.join(text.split())}" for name, text in texts.items())


def check_density(problem: Problem) -> None:
    tried, y = _tried(problem), problem.data.y[problem.model.layout.skip :]

    def where(date: int) -> str:
        return f"y is {', '.join(f'{value:g}' for value in y[date])} at {dates.label(problem.index[date])}"

    for fault, value in ((_NAN, "NaN"), (_INFINITE, "+inf"), (_IMPOSSIBLE, "-inf")):
        found = tried.faults == fault
        if len(always := np.flatnonzero(found.all(axis=0))):
            raise InputError(
                f"log_density is {value} at every draw from the prior for {counted(len(always), 'date')}, first where "
                f"{where(always[0])}. Check that such values of y, past and x are in its support, and that the priors "
                "allow only values for which it is defined."
            )
        if fault != _IMPOSSIBLE and len(places := np.argwhere(found)):
            draw, date = places[0]
            raise InputError(
                f"log_density is {value} at {found.any(axis=1).sum()} of {_PRIOR_DRAWS} draws from the prior, such as "
                f"{_shown(problem, tried, draw)}, where {where(date)}. Give each parameter a prior on the values that "
                "it can take, such as jaxms.Gamma for a scale, or return -jnp.inf where y is impossible. If an "
                "exponential overflows, narrow the priors or rescale the covariates."
            )
    if tried.faults.any(axis=1).all():
        raise InputError(
            f"At each of {_PRIOR_DRAWS} draws from the prior, log_density is -inf at some date, so the chains have "
            "nowhere to start: move the priors to values under which the data are possible."
        )


def _best(tried: _Tried, by_data: bool) -> Int[np.ndarray, "points"]:
    """The draws that suit the data best, or else those nearest the middle of the prior."""
    central = -np.sum((tried.free - np.median(tried.free, axis=0)) ** 2, axis=1)
    heights = np.nan_to_num(tried.heights, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
    return np.lexsort((central, heights * by_data if by_data else central))[-_POINTS:]


def _differs(terms: Float[np.ndarray, "... draws"]) -> Bool[np.ndarray, "..."]:
    """Whether terms of at most about one have a mean other than zero. The floor allows for rare, unseen ones."""
    return np.abs(terms.sum(axis=-1)) > _BEYOND_CHANCE * np.sqrt(np.sum(terms**2, axis=-1) + 4)


def _draw_in_pairs(
    equation: DensityEquation, pairs: Float[Array, "P 2 D"], regimes: Int[Array, "P"], rows: Rows, draw: UserFunction
) -> tuple[Float[Array, "P 2 draws ..."], Float[Array, "P 2 draws 2"]]:
    """Outcomes under both of each pair of parameters, from the same keys, and their log densities under both."""
    keys = jax.vmap(jax_key)(random.keys_from_seed(1, count=_OUTCOMES))

    def of_a_pair(pair: Array, regime: Array, row: Rows) -> tuple[Array, Array]:
        both = jax.vmap(lambda free: of_regime(_params(equation, free)[0], equation.variables, regime))(pair)

        def outcome(p: Params, key: Array) -> tuple[Array, Array]:
            y = jnp.asarray(draw(key, p, row.past, row.x), float)
            return y, jax.vmap(lambda own: equation.density(own, y, row.past, row.x))(both).astype(float)

        return jax.vmap(jax.vmap(outcome, (None, 0)), (0, None))(both, keys)

    return jax.vmap(of_a_pair)(pairs, regimes, rows)


def _disagree(log_densities: Float[np.ndarray, "2 draws 2"]) -> bool:
    """If y has the densities f and g, then any h(y) has E_f[h g / (f + g)] = E_g[h f / (f + g)].

    That holds for counts, vectors and mixed laws alike, and needs no integral. Here h marks the tails of g / f.
    """
    log_densities = np.where(np.isnan(log_densities), -np.inf, log_densities)
    own = np.stack([log_densities[0, :, 0], log_densities[1, :, 1]])
    if not np.isfinite(own).all():
        return False
    shares = expit(log_densities[..., 1] - log_densities[..., 0])
    below = shares <= np.quantile(shares, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 1])[:, None, None]
    marks = np.concatenate([below, ~below])
    return bool(_differs(marks[:, 0] * shares[0] - marks[:, 1] * (1 - shares[1])).any())


def _some_rows(problem: Problem, count: int) -> tuple[Rows, bool]:
    """Spread over the dates, and whether they are observed rather than yet to be simulated."""
    equation, data = problem.target.equation, problem.data
    assert isinstance(equation, DensityEquation)
    lags, y = equation.layout.skip, data.y if equation.vector else data.y[:, 0]
    dates = np.flatnonzero(equation.scored)
    dates = dates[np.linspace(0, len(dates) - 1, count).astype(int)]
    past = y[dates[:, None] + np.arange(lags)[::-1]]
    return Rows(np.zeros(count), past, equation.exog[dates]), not np.isnan(y).all()


def check_draw(problem: Problem, draw: UserFunction) -> bool:
    """Refuses a `draw` that disagrees with the density at most points. It says whether the outcomes are whole."""
    tried, equation = _tried(problem), problem.padded.equation
    rows, observed = _some_rows(problem, _POINTS)
    chosen, spread = _best(tried, observed), tried.free.std(axis=0)
    points = np.repeat(tried.free[chosen], len(_STEPS), axis=0)
    steps = np.tile(_STEPS, _POINTS)[:, None] * spread * np.random.default_rng(0).standard_normal(points.shape)
    pairs, regimes = (
        np.stack([points, points + steps], 1),
        np.repeat(np.arange(_POINTS) % equation.regimes, len(_STEPS)),
    )

    def outcomes(presample: float) -> tuple[np.ndarray, np.ndarray]:
        own = jax.tree.map(lambda values: np.nan_to_num(values, nan=presample).repeat(len(_STEPS), axis=0), rows)
        found = in_double_precision(compiled(_draw_in_pairs, once=True, draw=draw), equation, pairs, regimes, own)
        return jax.tree.map(lambda values: values.reshape(_POINTS, len(_STEPS), *values.shape[1:]), found)

    y, log_densities = outcomes(0.5)
    first = y[:, 0, 0].reshape(_POINTS, -1)
    if not (finite := np.isfinite(first).all(axis=1)).any():
        raise InputError(
            f"draw gives NaN or an infinity at all the parameters tried, such as {_shown(problem, tried, chosen[-1])}: "
            "check it, and that the priors allow only values for which it is defined."
        )
    whole = not (first[finite] % 1).any()
    if whole and np.isnan(rows.past).any():
        y, log_densities = outcomes(1.0)
    own = log_densities[:, 0, 0, :, 0]
    exact = (np.abs(y) < (_LARGEST_COUNT if whole else np.inf)).reshape(_POINTS, len(_STEPS), -1).all(axis=2)
    usable = exact[:, -1] & ~(own == np.inf).any(axis=1) & ~np.isnan(own).all(axis=1)
    impossible = np.mean(~np.isfinite(own), axis=1) > 0.02
    disagrees = [any(map(_disagree, each[kept])) for each, kept in zip(log_densities, exact, strict=True)]
    if len(wrong := np.flatnonzero(usable & (impossible | disagrees))) >= max(usable.sum() / 2, 2):
        how = "gives values that log_density rules out" if impossible[wrong[-1]] else "has another distribution"
        raise InputError(
            f"draw disagrees with log_density: at {_shown(problem, tried, chosen[wrong[-1]])} it {how}. See that both "
            "read each parameter alike (an sd or a variance, a rate or a scale), that both use past and x, and that "
            "log_density has every term that depends on the parameters."
        )
    return whole


def _draw_and_step(
    equation: DensityEquation, free: Float[Array, "D"], name: str
) -> tuple[Float[Array, "2 draws d"], Float[Array, "draws"]]:
    """Draws of a conditional and random steps from them, in free coordinates, and the log odds of each step."""
    params, support = _params(equation, free)[0], equation.variables[name].support
    path = jnp.arange(len(equation.scored)) * equation.regimes // jnp.sum(equation.scored) % equation.regimes

    def drawn(key: Key) -> Array:
        return support.unconstrain(equation.draw_conditional(name, key, State(params, path))[0].params[name])

    def log_density(own: Array) -> Array:
        value, log_jacobian = support.constrain(own)
        along = pick(equation.by_regime(params | {name: value}).T, path)
        return jnp.sum(along, where=equation.scored) + equation.prior_of(name).log_density({name: value}) + log_jacobian

    keys = random.keys_from_seed(2, count=_OUTCOMES + 1)
    draws = jax.lax.map(drawn, keys[1:])
    noise = random.normal(keys[0], (_OUTCOMES, _OUTCOMES // 8)) @ (draws - draws.mean(axis=0))[: _OUTCOMES // 8]
    both = jnp.stack([draws, draws + 1.5 * noise / np.sqrt(_OUTCOMES // 8 * support.size)])
    before, after = jax.lax.map(log_density, both.reshape(-1, support.size)).reshape(2, -1)
    return both, after - before


def check_conditional(problem: Problem, name: str) -> None:
    """A step of Barker's keeps the true conditional, so it moves the mean of no function of exact draws."""
    tried, equation = _tried(problem), problem.padded.equation
    if equation.variables[name].fixed:
        return
    best = _best(tried, True)[-1]
    both, log_odds = in_double_precision(compiled(_draw_and_step, once=True, name=name), equation, tried.free[best])
    with np.errstate(all="ignore"):
        scores = np.tanh((both - both[0].mean(axis=0)) / both[0].std(axis=0))
    marks = np.concatenate([scores, scores**2], axis=2)
    if not np.isfinite(marks).all() or _differs((marks[1] - marks[0]).T * np.nan_to_num(expit(log_odds))).any():
        raise InputError(
            f"The conditional of {name!r} disagrees with log_density and the prior, at {_shown(problem, tried, best)}. "
            "It must give an exact draw, and count each date by its weights. Mend it, or leave it out: the model is "
            "sampled without it too."
        )
