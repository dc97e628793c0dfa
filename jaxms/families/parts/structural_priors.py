"""The priors of a structural VAR: on each version of each equation, and on the shocks' relative variances."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from jaxms.backend.reductions import total
from jaxms.backend.trees import Array, Key, Params, select, static
from jaxms.errors import InputError
from jaxms.families.parts import shock_labels
from jaxms.families.parts.dummies import Dummies, sims_zha_rows
from jaxms.families.parts.least_squares import LeastSquares
from jaxms.families.parts.linear import with_slopes
from jaxms.families.parts.structure import Owners, Structure
from jaxms.numerics import linalg, random
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.priors import Centered, InverseGamma, Normal, require
from jaxms.parameters.shrinkage import SimsZha
from jaxms.posterior.model import Binding

EQUATION = ("contemporaneous", "intercept", "ar", "beta")  # the variables that an equation is made of


def scaled(params: Params, factors: Float[Array, "... #cells n"]) -> Params:
    """The variables of the equations, each times its factor. Takes NumPy or JAX arrays, with any leading axes."""
    by_row = factors[..., None]
    spread = dict(zip(EQUATION, (by_row, factors, by_row[..., None, :, :], by_row), strict=True))
    return {name: spread[name] * values for name, values in params.items() if name in EQUATION}


def mixed(params: Params, weights: Float[Array, "n n"]) -> Params:
    """The variables of new equations, each a weighted sum of the old ones."""
    matrices = {name: linalg.product(weights, params[name]) for name in params if name in set(EQUATION) - {"intercept"}}
    return matrices | {"intercept": linalg.apply(weights, params["intercept"])}


def _sds(binding: Binding, name: str, *kinds: type[Normal]) -> Float[np.ndarray, "size"]:
    """Of one equation's coefficients in the user's units."""
    prior, variable = binding.model.priors[name], binding.variables[name]
    require(name, prior, Normal, *kinds)
    assert isinstance(prior, Normal)
    sds = np.moveaxis(variable.spread(f"The prior sd of {name!r}", prior.sd), variable.axes.index("equation"), 1)
    if np.any(prior.mean) or (sds != sds[0, 0]).any():
        raise InputError(
            f"The prior on {name!r} must have the mean 0, and the same sd in every equation and regime, since the sign "
            "and the order of structural equations are arbitrary. For zeros use a mask, and for own lags SimsZha."
        )
    return np.ravel(sds[0, 0])


def _dummy_rows(binding: Binding, fit: LeastSquares, lags: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The steady rows and the scaled ones, as standardised observations of the constant, lags, covariates and y."""
    priors = binding.model.priors
    center = np.concatenate([[0], np.tile(fit.y_center, len(lags)), fit.x_center, fit.y_center])
    scale = np.concatenate([[1], np.tile(fit.y_scale, len(lags)), fit.x_scale, fit.y_scale])
    columns, end = np.eye(len(scale)), 1 + len(lags) * len(fit.y_scale)
    constant = columns[0] + center * isinstance(priors["intercept"], Centered)
    steady, tight = [constant[None] / _sds(binding, "intercept", Centered)], columns[:0]
    if isinstance(priors.get("ar"), SimsZha):
        more, tight = sims_zha_rows(priors["ar"], binding.data, lags)  # type: ignore[arg-type]
        steady.append(more)
    elif lags:
        steady.append(columns[1:end] / _sds(binding, "ar", SimsZha)[:, None])  # type: ignore[arg-type]
    if "beta" in binding.variables:
        steady.append(columns[end : end + len(fit.x_scale)] / _sds(binding, "beta")[:, None])
    first, second = ((rows - rows[:, :1] * center) / scale for rows in (np.concatenate(steady), tight))
    return first, second


class EquationPrior(BoundPrior):
    """A version's contemporaneous coefficients a are independent normal, and dummies give the others, f, given a.

    The work is done on g = f − a @ `least_squares`, which is small. All the copies of a draw with other signs and
    orders of the shocks are folded into one; see `shock_labels`.
    """

    structure: Structure = static()
    lags: int = static()
    sds: Float[Array, "n"]
    dummies: Dummies
    crosses: Float[Array, "2 d D"]  # X'[X Y] of the steady dummies and the scaled ones
    least_squares: Float[Array, "n d"]
    reference: Float[Array, "n n"]

    @classmethod
    def bind(
        cls, binding: Binding, structure: Structure, fit: LeastSquares, lags: tuple[int, ...], reference: np.ndarray
    ) -> "EquationPrior":
        least_squares = np.column_stack([np.zeros(len(fit.slopes)), fit.slopes])
        d = least_squares.shape[1]
        pair = [
            np.column_stack([rows[:, :d], rows[:, d:] - rows[:, :d] @ least_squares.T])
            for rows in _dummy_rows(binding, fit, lags)
        ]
        return cls(
            structure=structure,
            lags=len(lags),
            sds=_sds(binding, "contemporaneous") * fit.y_scale,
            dummies=Dummies.bind(binding, pair[0], pair[1], d),
            crosses=np.stack([rows[:, :d].T @ rows for rows in pair]),
            least_squares=least_squares,
            reference=reference / fit.y_scale[:, None],
        )

    @property
    def parts(self) -> tuple[str, ...]:
        has = {"ar": self.lags, "beta": self.least_squares.shape[1] - 1 - self.lags * len(self.sds)}
        return tuple(name for name in EQUATION if has.get(name, True))

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.parts, *self.dummies.names)

    @property
    def free(self) -> Bool[np.ndarray, "versions n"]:
        return self.structure.mask[self.structure.equations.places[1]]

    def by_version(self, params: Params) -> tuple[Float[Array, "versions d"], Float[Array, "versions n"]]:
        """g and a."""
        places = self.structure.equations.places
        f, a = with_slopes(jnp, params["intercept"], params)[places], jnp.asarray(params["contemporaneous"])[places]
        return f - linalg.product(a, self.least_squares), a

    def from_versions(self, g: Float[Array, "versions d"], a: Float[Array, "versions n"]) -> Params:
        versions, n = self.structure.equations.versions, len(self.sds)
        f, end = (g + linalg.product(a, self.least_squares))[versions], 1 + self.lags * n
        ar = f[..., 1:end].reshape(len(f), n, self.lags, n).swapaxes(1, 2)
        parts = dict(zip(EQUATION, (a[versions], f[..., 0], ar, f[..., end:]), strict=True))
        return {name: parts[name] for name in self.parts}

    def precision(self, params: Params) -> Float[Array, "D D"]:
        """Of (−g, a)."""
        top, (precisions, loadings) = self.dummies.weighted(self.crosses, params), self.dummies.conditional(params)
        corner = loadings.T @ (precisions[:, None] * loadings) + jnp.diag(self.sds**-2)
        return jnp.concatenate([top, jnp.concatenate([top[:, len(top) :].T, corner], axis=1)])

    def squares(self, params: Params) -> Float[Array, "versions"]:
        """The quadratic form of that precision."""
        g, a = self.by_version(params)
        return self.dummies.squares(params, g, a) + linalg.squared_norm(a / self.sds)

    def log_factors(self, params: Params) -> dict[str, Float[Array, ""]]:
        g, a = self.by_version(params)
        own = -jnp.sum((a / self.sds) ** 2) / 2
        return {"contemporaneous": own} | self.dummies.log_factors(", ".join(self.parts[1:]), params, g, a)

    def log_density(self, params: Params) -> Float[Array, ""]:
        orders = np.log(np.tril(self.structure.exchangeable).sum(axis=1)).sum()
        log_copies = float(len(self.free) * math.log(2) + orders)
        log_constant = -jnp.sum(self.free * jnp.log(math.sqrt(2 * math.pi) * self.sds))
        return log_copies + log_constant + sum(self.log_factors(params).values())

    def draw(self, key: Key) -> Params:
        first, second = random.split(key)
        a = jnp.where(self.free, self.sds * random.normal(first, self.free.shape), 0)
        g, hyperparameters = self.dummies.draw(second, a)
        return self.labelled(self.from_versions(g, a)) | hyperparameters

    def draw_start(self, key: Key) -> Params:
        """The equation gives the others."""
        return self.dummies.draw_start(key)

    def _mixtures(self, params: Params) -> Float[Array, "cells n n"]:
        return linalg.product(params["contemporaneous"], self.reference)

    def signed(self, params: Params) -> Params:
        """With the signs of the reference."""
        own = jnp.diagonal(self._mixtures(params), axis1=1, axis2=2)
        changed = scaled(params, jnp.where(own < 0, -1.0, 1.0))
        return params | changed | {"contemporaneous": jnp.where(self.structure.mask, changed["contemporaneous"], 0)}

    def labelled(self, params: Params) -> Params:
        """With its order too, unless equations that switch differently would have to change places."""
        if not self.structure.rotates:
            return self.signed(params)
        matched = shock_labels.matching(self._mixtures(params))
        order = select(jnp.all(self.structure.exchangeable | ~matched), matched * 1.0, jnp.eye(len(matched)))
        variances = {"variance": linalg.product(params["variance"], order.T)} if "variance" in params else {}
        return self.signed(params | mixed(params, order) | variances)

    def in_order_of_reference(self, params: Params) -> Bool[Array, ""]:
        return shock_labels.are_matched(self._mixtures(params)) if self.structure.rotates else jnp.asarray(True)

    @property
    def is_cut(self) -> bool:
        return self.structure.rotates and not self.structure.exchangeable.all()

    def admissible(self, params: Params) -> Bool[Array, ""]:
        own = jnp.diagonal(self._mixtures(params), axis1=1, axis2=2)
        return jnp.all(own > 0) & self.in_order_of_reference(params)


class RelativeVariances(BoundPrior):
    """Independent inverse-gamma draws for a shock's regimes, over their geometric mean.

    For K regimes and the shape α, the logs have the density K Γ(Kα) / Γ(α)^K × (Σ 1 / variance)^(−Kα).
    """

    owners: Owners = static()
    shape: Float[Array, ""]
    log_constant: Float[Array, ""]

    @classmethod
    def bind(cls, binding: Binding, owners: Owners) -> "RelativeVariances":
        prior = binding.model.priors["variance"]
        require("variance", prior, InverseGamma)
        assert isinstance(prior, InverseGamma)
        if not prior.proper or np.ptp(prior.shape) or np.ptp(prior.scale):
            raise InputError(
                f"The prior on 'variance' cannot be {prior}: the variances are relative, so give one positive shape "
                "and scale for them all."
            )
        shape, sizes = np.ravel(prior.shape)[0], owners.sizes
        constant = np.sum(np.log(sizes) + gammaln(sizes * shape) - sizes * gammaln(shape))
        return cls(owners=owners, shape=np.asarray(shape), log_constant=np.asarray(constant))

    @property
    def names(self) -> tuple[str, ...]:
        return ("variance",)

    def log_density(self, params: Params) -> Float[Array, ""]:
        sizes, variances = self.owners.sizes, params["variance"]
        return self.log_constant - self.shape * jnp.sum(sizes * jnp.log(total(sizes / len(variances) / variances)))

    def draw(self, key: Key) -> Params:
        logs = random.log_gamma(key, jnp.full(self.owners.sizes.sum(), self.shape))[self.owners.versions]
        return {"variance": jnp.exp(total(logs) / len(logs) - logs)}

    def draw_start(self, key: Key) -> Params:
        """Mostly one factor for all the shocks, so that the first regimes are calm and turbulent times."""
        first, second = random.split(key)
        own, versions = self.owners.own, self.owners.versions
        logs = 0.7 * random.normal(first, (len(own),))[own] + 0.3 * random.normal(second, (versions.size,))[versions]
        return {"variance": jnp.exp(logs - total(logs) / len(logs))}
