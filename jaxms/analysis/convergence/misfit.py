"""Cautions that the model plainly does not describe the data.

They read the errors of a few stored draws, each given its own regimes. Under a right model those are uncorrelated and
have a variance of one. A finding must be both large and far beyond chance, in the median draw.
"""

import numpy as np
from jaxtyping import Float

from jaxms.analysis.draws import over_dates, padded_paths, some_states
from jaxms.analysis.prediction.checks import along_path
from jaxms.engine.results import Run
from jaxms.families.custom import CustomModel
from jaxms.families.factor import SwitchingFactor
from jaxms.families.negative_binomial import SwitchingNegativeBinomial
from jaxms.inputs.growth import looks_like_levels
from jaxms.posterior.arguments import lag_list
from jaxms.posterior.binding import Problem

_DRAWS, _MOST_LAGS, _NEAR_LAGS = 8, 12, 4
_STRONG, _OVERDISPERSED, _BEYOND_CHANCE = 0.3, 1.5, 3.5  # an autocorrelation, a variance, and in standard errors
_FARTHEST = 3.0  # errors are clipped here, or one outlier would hide the pattern in all the others


def _errors(run: Run) -> Float[np.ndarray, "draws N n"]:
    """Standardised, and NaN where there is none."""
    problem = run.problem
    params, paths = some_states(run, _DRAWS)
    errors = over_dates(along_path, problem, params, padded_paths(problem, paths), filtering=False, most=_DRAWS)
    seen = problem.target.equation.scored[:, None] & ~np.isnan(problem.data.y[problem.model.layout.skip :])
    return np.where(seen & np.isfinite(errors["residual"]), errors["residual"], np.nan)


def _mean_and_z(terms: Float[np.ndarray, "draws N"]) -> tuple[float, float]:
    """Of terms whose mean should be zero. The standard error is their own, so that a few large ones prove nothing."""
    count = np.maximum(np.isfinite(terms).sum(axis=1), 1)
    sums, squares = np.nansum(terms, axis=1), np.nansum(terms**2, axis=1)
    return float(np.median(sums / count)), float(np.median(sums / np.sqrt(np.where(squares > 0, squares, 1))))


def _strongest_lag(errors: Float[np.ndarray, "draws N"]) -> tuple[int, float] | None:
    """With its autocorrelation, if any is strong."""
    if np.isnan(errors).all(axis=1).any() or not np.nanstd(errors, axis=1).all():
        return None
    errors = (errors - np.nanmean(errors, axis=1, keepdims=True)) / np.nanstd(errors, axis=1, keepdims=True)
    lags = range(1, min(_MOST_LAGS, errors.shape[1] // 4) + 1)
    each = {lag: _mean_and_z(errors[:, lag:] * errors[:, :-lag]) for lag in lags}
    strong = [(lag, size) for lag, (size, z) in each.items() if abs(size) > _STRONG and abs(z) > _BEYOND_CHANCE]
    return max(strong, key=lambda pair: abs(pair[1]), default=None)


def _more_dynamics(problem: Problem, lag: int) -> str:
    model = problem.model
    if isinstance(model, CustomModel):
        reach = model.lags + lag  # the error of that many dates ago is made of the model's own lags before it
        return f"Let log_density and draw read as far back as past[{reach - 1}], with lags={reach}."
    if model.observation_law.discrete:
        return f"Add its past as a covariate, as in exog=np.log1p(y).shift({lag}).bfill()."
    if isinstance(model, SwitchingFactor):
        return f"Fit SwitchingFactor with error_lags={max(lag, model.error_lags + 1)}."
    if model.state_names:
        return "Give the system states for those dynamics."
    if not hasattr(model, "lags"):
        return "If y holds changes over several dates, such as a year, give those from one date to the next."
    lags = lag_list(model.lags)
    order = max(lag, max(lags, default=0) + 1)
    sparse = lag > _NEAR_LAGS and lag not in lags and not model.multivariate
    return f"Add lags, as with lags={sorted([*lags, lag]) if sparse else order}."


def _autocorrelation(problem: Problem, errors: Float[np.ndarray, "draws N n"]) -> list[str]:
    if not problem.model.observation_law.discrete:  # clipping would bias the skewed errors of counts
        errors = np.clip(errors, -_FARTHEST, _FARTHEST)
    for name, own in zip(problem.data.names, np.moveaxis(errors, -1, 0), strict=True):
        if found := _strongest_lag(own):
            return [
                f"The errors of {name!r} have an autocorrelation of {found[1]:.2f} at lag {found[0]}, which the model "
                "takes to be zero. Intervals are then too narrow, and the regimes may only stand in for the missing "
                f"dynamics. {_more_dynamics(problem, found[0])}"
            ]
    return []


def _overdispersion(problem: Problem, errors: Float[np.ndarray, "draws N n"]) -> list[str]:
    if not problem.model.observation_law.discrete or np.nanmax(problem.data.y) <= 1:
        return []
    excess, z = _mean_and_z(np.mean(errors**2, axis=-1) - 1)
    if 1 + excess < _OVERDISPERSED or z < _BEYOND_CHANCE:
        return []
    remedy = "Use jaxms.SwitchingNegativeBinomial(), which allows for that."
    if isinstance(problem.model, SwitchingNegativeBinomial):
        remedy = "Let 'dispersion' switch, or widen its prior."
    return [
        f"The counts are overdispersed: within a regime they vary {1 + excess:.1f} times as much as the model allows. "
        f"Intervals are then too narrow, and the regimes may only split high counts from low ones. {remedy}"
    ]


def _prices(problem: Problem) -> list[str]:
    """A model of volatility with no lags has nothing with which to follow a level."""
    model, y = problem.model, problem.data.y[:, 0]
    if "volatility" not in model.dated_results or not hasattr(model, "lags") or model.lags:
        return []
    if not looks_like_levels(y) or np.nanvar(np.diff(y)) > np.nanvar(y):
        return []
    return [
        f"{problem.data.names[0]!r} looks like prices or other levels, and {type(model).__name__} models returns, so "
        "its volatility and forecasts mean nothing here. Give 100 * np.log(y).diff(), or --transform logdiff."
    ]


def about_fit(run: Run) -> list[str]:
    if run.stored is not None:
        return list(run.stored.cautions)
    if prices := _prices(run.problem):
        return prices
    if not run.problem.target.observation.can_draw:
        return []
    errors = _errors(run)
    return _overdispersion(run.problem, errors) + _autocorrelation(run.problem, errors)
