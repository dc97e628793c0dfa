"""The error variance of a univariate family: its prior and its Gibbs step, by season and regime."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxms.backend.trees import Array, Key, Params, static
from jaxms.errors import InputError
from jaxms.numerics import random, steps
from jaxms.parameters.bound_priors import BoundPrior
from jaxms.parameters.coefficients import first_and_steps
from jaxms.parameters.priors import InverseGamma, Ratios, require
from jaxms.parameters.variables import Variable
from jaxms.posterior.model import Binding


def collapse(values: Array, shape: tuple[int, ...]) -> Array:
    """Sums over the leading axes on which `shape` has length one."""
    for axis, size in enumerate(shape):
        if size == 1 and values.shape[axis] > 1:
            values = values.sum(axis=axis, keepdims=True)
    return values


class Variances(BoundPrior):
    """Inverse-gamma priors on the variances, or with `ratios` on the first and on each over the one before."""

    shape: Float[Array, "... K"]
    scale: Float[Array, "... K"]
    log_constant: Float[Array, ""]
    free: Bool[Array, "... K"] | None  # None if no element is fixed
    gap: Float[Array, ""]
    sign: int = static()  # 1 or −1 if this step must keep the variances rising or falling, else 0
    ratios: bool = static()
    conjugate: bool = static()
    variable: Variable = static()

    @classmethod
    def bind(cls, binding: Binding, unit: float) -> "Variances":
        """`unit` is the user's variance per internal one."""
        variable, prior, ordering = binding.variables["variance"], binding.model.priors["variance"], binding.ordering
        require("variance", prior, InverseGamma, Ratios)
        if isinstance(prior, Ratios):
            if "regime" not in variable.axes:
                raise InputError(
                    "Ratios is a prior on a switching variance: add 'variance' to switching, or give InverseGamma."
                )
            shape = first_and_steps("variance", variable, prior.first.shape, prior.ratio.shape)
            scale = first_and_steps("variance", variable, np.divide(prior.first.scale, unit), prior.ratio.scale)
        else:
            assert isinstance(prior, InverseGamma)
            shape = variable.spread("The prior shape of 'variance'", prior.shape)
            scale = variable.spread("The prior scale of 'variance'", prior.scale) / unit
        if not prior.proper and shape.size > 1 and ("season" in variable.axes or not binding.model.visit_all):
            raise InputError(
                f"The prior {prior} is improper, and so is the posterior when a regime or season has no observations. "
                "Give a positive shape and scale. (visit_all=True lets such a prior run, as in the papers, but the "
                "posterior stays improper, since a regime can shrink onto one date.)"
            )
        own = [i for i, term in enumerate(ordering.terms) if term.name == "variance" and not ordering.relabels]
        return cls(
            shape=shape,
            scale=scale,
            log_constant=np.asarray(
                np.sum(variable.own(variable.where_free(InverseGamma.log_constant(shape, scale), 0)))
                if prior.proper
                else 0.0
            ),
            free=variable.is_free if variable.fixed else None,
            gap=np.asarray(ordering.gaps[own[0]] / unit if own else 0.0),
            sign=ordering.terms[own[0]].sign if own else 0,
            ratios=isinstance(prior, Ratios),
            conjugate=not own and (prior.proper or shape.size == 1),
            variable=variable,
        )

    @property
    def names(self) -> tuple[str, ...]:
        return ("variance",)

    def _unless_fixed(self, values: Array, otherwise: Any) -> Array:
        return values if self.free is None else jnp.where(self.free, values, otherwise)

    def log_density(self, params: Params) -> Float[Array, ""]:
        values, log_jacobian = params["variance"], jnp.zeros(())
        if self.ratios:
            below = jnp.concatenate([jnp.ones_like(values[..., :1]), values[..., :-1]], axis=-1)
            values, log_jacobian = values / below, -jnp.sum(jnp.log(below))
        log_kernel = self._unless_fixed(InverseGamma.log_kernel(values, self.shape, self.scale), 0.0)
        return self.log_constant + log_jacobian + jnp.sum(self.variable.own(log_kernel))

    def draw(self, key: Key) -> Params:
        draws = InverseGamma.draw(key, self.shape, self.scale)
        return {"variance": jnp.cumprod(draws, axis=-1) if self.ratios else draws}

    def draw_given(
        self,
        key: Key,
        current: Float[Array, "... #K"],
        counts: Float[Array, "... #K"],
        squares: Float[Array, "... K"],
        log_tilt: Callable[[Array], Float[Array, ""]] | None = None,
    ) -> tuple[Float[Array, "... #K"], Float[Array, ""] | float]:
        """Given each cell's number of errors and sum of squares, and any further factor of the likelihood."""
        counts, squares = collapse(counts, current.shape), collapse(squares, current.shape)
        variable = self.variable
        if variable.process is not None:  # the same step, for the regimes of that process alone
            alone = dataclasses.replace(variable, process=None)
            arrays = jax.tree.map(variable.own, {"shape": self.shape, "scale": self.scale, "free": self.free})
            own = self.replace(**arrays, variable=alone)
            own_tilt = log_tilt and (lambda variance: log_tilt(variable.repeated(variance)))
            drawn, rate = own.draw_given(
                key, variable.own(current), variable.summed(counts), variable.summed(squares), own_tilt
            )
            return variable.repeated(drawn), rate
        if not self.conjugate:
            return self._slice(key, current, counts, squares, log_tilt or (lambda _: 0.0)), 1.0
        first, second = (key, key) if log_tilt is None else random.split(key)
        shape, log_scale = self.shape + counts / 2, jnp.log(self.scale + squares / 2)
        if current.size > 1:  # these and the path hold each other in place, which overrelaxation counters
            log_gamma, rate = steps.overrelaxed_log_gamma(first, shape, log_scale - jnp.log(current))
        else:
            log_gamma, rate = random.log_gamma(first, shape), jnp.ones(())
        proposed = self._unless_fixed(jnp.exp(log_scale - log_gamma), current)
        if log_tilt is None:
            return proposed, rate
        variance, accepted = steps.metropolis(second, log_tilt(proposed) - log_tilt(current), proposed, current)
        return variance, rate * accepted

    def _slice(
        self, key: Key, current: Array, counts: Array, squares: Array, log_tilt: Callable[[Array], Array]
    ) -> Array:
        """One slice step for each log variance, between its neighbours. It stays exact however hard they bind."""
        regimes, widths = current.shape[-1], 6 * jax.lax.rsqrt(self.shape + counts / 2 + 0.2).ravel()

        def update(flat: Array, inputs: tuple[Key, Array]) -> tuple[Array, None]:
            key, cell = inputs

            def log_density(x: Array) -> Array:
                variance = jnp.where(jnp.arange(len(flat)) == cell, jnp.exp(x), flat).reshape(current.shape)
                own = x * (1 - counts.ravel()[cell] / 2) - squares.ravel()[cell] / 2 * jnp.exp(-x)
                return own + self.log_density({"variance": variance}) + log_tilt(variance)

            def neighbour(direction: int, otherwise: float) -> Array:
                place = cell % regimes + direction * self.sign
                value = flat[cell + direction * self.sign] - direction * self.gap
                return jnp.log(jnp.where((self.sign != 0) & (place >= 0) & (place < regimes), value, otherwise))

            x = steps.slice_step(
                key, log_density, jnp.log(flat[cell]), widths[cell], neighbour(-1, 0), neighbour(1, jnp.inf)
            )
            return self._unless_fixed(flat.at[cell].set(jnp.exp(x)).reshape(current.shape), current).ravel(), None

        cells = (random.split(key, current.size), jnp.arange(current.size))
        return jax.lax.scan(update, current.ravel(), cells)[0].reshape(current.shape)
