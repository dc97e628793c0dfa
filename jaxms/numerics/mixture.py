"""A mixture of multivariate t laws fitted to draws: the proposal of the jump move and of bridge sampling."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxms.backend.reductions import invert, log_total, total
from jaxms.backend.trees import Array, Key, Pytree
from jaxms.numerics import random
from jaxms.numerics.warp import Warp

_LEAST_DF, _MOST_DF = 8, 32
_ITERATIONS, _CHUNK = 25, 512
_EVEN_SHARE = 0.2  # of the weight is spread evenly, so that a small mode is proposed often and holds no chain for long


def degrees_of_freedom(size: int) -> int:
    """Even, so that a chi-square draw is a log of uniforms. In many dimensions, few would spread the radius too far."""
    return int(np.clip(size - size % 2, _LEAST_DF, _MOST_DF))


class Mixture(Pytree):
    log_weights: Float[Array, "m"]
    centers: Float[Array, "m d"]
    roots: Float[Array, "m d d"]
    whiteners: Float[Array, "m d d"]
    warp: Warp | None = None  # to the coordinates that the components are in

    @classmethod
    def standard(cls, components: int, size: int) -> "Mixture":
        identity = np.broadcast_to(np.eye(size), (components, size, size))
        weights = np.full(components, -math.log(components))
        return cls(log_weights=weights, centers=np.zeros((components, size)), roots=identity, whiteners=identity)

    def _log_terms(self, squared: Float[Array, "m"] | Float[Array, ""]) -> Float[Array, "m"]:
        """Each component's weight times its density, at these squared distances from them."""
        size = self.centers.shape[1]
        df = degrees_of_freedom(size)
        log_scales = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        constant = math.lgamma((df + size) / 2) - math.lgamma(df / 2) - size / 2 * math.log(df * math.pi)
        return constant + self.log_weights - log_scales - (df + size) / 2 * jnp.log1p(squared / df)

    def draw_with_floor(self, key: Key) -> tuple[Float[Array, "d"], Float[Array, ""]]:
        """A draw, and a lower bound on its `log_density` that costs nothing: the term of its own component."""
        size = self.centers.shape[1]
        df = degrees_of_freedom(size)
        first, second = random.split(key)
        u = random.uniform(first, (df // 2 + 1,))
        chosen = invert(jnp.exp(self.log_weights), u[-1]) == np.arange(len(self.centers))
        chi_square = -2 * jnp.log(jnp.prod(u[:-1]))
        noise = random.normal(second, (size,)) * jnp.sqrt(df / chi_square)
        point = total(jnp.where(chosen[:, None], self.centers + self.roots @ noise, 0))
        point, log_jacobian = (point, 0.0) if self.warp is None else self.warp.backward(point)
        return point, log_jacobian + total(jnp.where(chosen, self._log_terms(total(noise**2)), 0))

    def draw(self, key: Key) -> Float[Array, "d"]:
        return self.draw_with_floor(key)[0]

    def log_density(self, x: Float[Array, "d"]) -> Float[Array, ""]:
        x, log_jacobian = (x, 0.0) if self.warp is None else self.warp.forward(x)
        whitened = self.whiteners @ x - jnp.einsum("mij,mj->mi", self.whiteners, self.centers)
        return log_jacobian + log_total(self._log_terms(total(whitened**2, 1)))


def _memberships(mixture: Mixture, points: Float[np.ndarray, "n d"]) -> tuple[np.ndarray, np.ndarray]:
    """Each component's share of each point, and the point's squared distance from it."""
    points = points if mixture.warp is None else mixture.warp.forward(points)[0].astype(np.float32)
    (count, size), dtype = mixture.centers.shape, points.dtype
    offsets = np.einsum("mij,mj->mi", mixture.whiteners, mixture.centers)
    maps = np.concatenate([mixture.whiteners, -offsets[..., None]], axis=2).reshape(count * size, -1).astype(dtype)
    parts = []
    for first in range(0, len(points), _CHUNK):  # so that the whitened points stay in the cache
        rows = points[first : first + _CHUNK]
        whitened = (maps @ np.column_stack([rows, np.ones(len(rows), dtype)]).T).reshape(count, size, -1)
        parts.append(np.einsum("mdn,mdn->mn", whitened, whitened))
    df, squared = degrees_of_freedom(size), np.concatenate(parts, axis=1)
    log_scales = np.log(np.diagonal(mixture.roots, axis1=1, axis2=2)).sum(axis=1)
    logs = (mixture.log_weights - log_scales).astype(dtype)[:, None] - (df + size) / 2 * np.log(1 + squared / df)
    shares = np.exp(np.maximum(logs - logs.max(axis=0), -60))  # smaller numbers would be slow, and count for nothing
    return shares / shares.sum(axis=0), squared


def memberships(mixture: Mixture, points: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "m n"]:
    return _memberships(mixture, points)[0]


def nearest(mixture: Mixture, points: Float[np.ndarray, "n d"]) -> tuple[Int[np.ndarray, "n"], Float[np.ndarray, "n"]]:
    """Each point's likeliest component, and its squared distance from that."""
    shares, squared = _memberships(mixture, points)
    labels = shares.argmax(axis=0)
    return labels, squared[labels, np.arange(len(points))]


def _refitted(points: Float[np.ndarray, "n d"], shares: np.ndarray, pulls: np.ndarray) -> Mixture:
    """Each scale is shrunk towards the pooled correlations, at its own sds, so that none collapses."""
    count, size = points.shape
    sizes, centers, scatters = shares.sum(axis=1, dtype=float), [], []
    for pull in pulls:
        inside = np.flatnonzero(pull > 1e-2)
        own, weights = (
            (points.take(inside, axis=0), pull[inside]) if len(inside) else (points, np.full(count, 1 / count))
        )
        centers.append(weights @ own / weights.sum())
        offsets = (own - centers[-1].astype(own.dtype)) * np.sqrt(weights, dtype=own.dtype)[:, None]
        scatters.append(offsets.T @ offsets)
    scatter = np.array(scatters, float)
    pooled = scatter.sum(axis=0) / count
    pooled = pooled + np.diag(1e-5 * np.diag(pooled) + 1e-12)
    variances = (np.diagonal(scatter, axis1=1, axis2=2) + 1e-2 * np.diag(pooled)) / (sizes[:, None] + 1e-2)
    variances = np.where(sizes[:, None] < 3, np.diag(pooled), variances)
    stretch = np.sqrt(variances / np.diag(pooled))
    prior_size = 2 * size
    scales = scatter + prior_size * stretch[:, :, None] * pooled * stretch[:, None, :]
    scales = scales / (sizes + prior_size)[:, None, None]
    roots = np.linalg.cholesky(scales + 1e-5 * scales * np.eye(size))
    log_weights = np.log((sizes + 1) / (count + len(sizes)))
    return Mixture(
        log_weights=log_weights, centers=np.array(centers, float), roots=roots, whiteners=np.linalg.inv(roots)
    )


def fit_mixture(
    points: Float[np.ndarray, "n d"],
    components: int,
    labels: Int[np.ndarray, "n"] | None = None,
    iterations: int = _ITERATIONS,
    counts: Float[np.ndarray, "n"] | None = None,
) -> Mixture:
    """By EM, from a first division of the points by `labels`, or else by the nearest of some evenly spaced ones.

    With `counts`, some points weigh more than others.
    """
    count, size = points.shape
    counts = np.ones(count, np.float32) if counts is None else (counts / counts.mean()).astype(np.float32)
    origin = points.mean(axis=0)
    points = (points - origin).astype(np.float32)  # a proposal needs few digits, and products run twice as fast
    if labels is None:
        whole = _refitted(points, np.ones((1, count)), np.ones((1, count)))
        whitened = points @ whole.whiteners[0].T
        seeds = whitened[np.linspace(0, count - 1, components).astype(int)]
        labels = np.argmax(whitened @ seeds.T - np.sum(seeds**2, axis=1) / 2, axis=1)
    shares = (labels == np.arange(components)[:, None]) * counts
    mixture, df = _refitted(points, shares, shares), degrees_of_freedom(size)
    for _ in range(iterations):
        shares, distances = _memberships(mixture, points)
        shares *= counts
        mixture = _refitted(points, shares, shares * (df + size) / (df + distances))
    weights = (1 - _EVEN_SHARE) * np.exp(mixture.log_weights) + _EVEN_SHARE / components
    return mixture.replace(centers=mixture.centers + origin, log_weights=np.log(weights))
