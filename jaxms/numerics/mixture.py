"""A mixture of multivariate t laws fitted to draws: the proposal of the jump move and of bridge sampling."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from jaxms.backend.reductions import invert, log_total
from jaxms.backend.trees import Array, Key, Pytree
from jaxms.numerics import random

DF = 8  # even, so that a chi-square draw is a sum of logs of uniforms
_ITERATIONS = 25


class Mixture(Pytree):
    log_weights: Float[Array, "m"]
    centers: Float[Array, "m d"]
    roots: Float[Array, "m d d"]
    whiteners: Float[Array, "m d d"]

    @classmethod
    def standard(cls, components: int, size: int) -> "Mixture":
        identity = np.broadcast_to(np.eye(size), (components, size, size))
        weights = np.full(components, -math.log(components))
        return cls(log_weights=weights, centers=np.zeros((components, size)), roots=identity, whiteners=identity)

    def draw(self, key: Key) -> Float[Array, "d"]:
        first, second = random.split(key)
        u = random.uniform(first, (DF // 2 + 1,))
        component = invert(jnp.exp(self.log_weights), u[0])
        noise = random.normal(second, self.centers.shape[1:]) * jnp.sqrt(DF / (-2 * jnp.log(jnp.prod(u[1:]))))
        return jnp.asarray(self.centers)[component] + (self.roots @ noise)[component]

    def log_density(self, x: Float[Array, "d"]) -> Float[Array, ""]:
        size = len(x)
        whitened = self.whiteners @ x - jnp.einsum("mij,mj->mi", self.whiteners, self.centers)
        log_scales = jnp.log(jnp.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        constant = math.lgamma((DF + size) / 2) - math.lgamma(DF / 2) - size / 2 * math.log(DF * math.pi)
        tails = (DF + size) / 2 * jnp.log1p(jnp.sum(whitened**2, axis=1) / DF)
        return constant + log_total(self.log_weights - log_scales - tails)


def fit_mixture(points: Float[np.ndarray, "n d"], components: int) -> Mixture:
    """Fits by EM from evenly spaced points. Each component is shrunk towards the whole, so that none collapses."""
    count, size = points.shape
    overall = np.atleast_2d(np.cov(points.T))
    overall = overall + 1e-8 * np.diag(np.diag(overall)) + 1e-12 * np.eye(size)
    centers = points[np.linspace(0, count - 1, components).astype(int)]
    scales = np.broadcast_to(overall, (components, size, size))
    log_weights = np.full(components, -math.log(components))
    for _ in range(_ITERATIONS):
        roots = np.linalg.cholesky(scales)
        whitened = (points - centers[:, None]) @ np.linalg.inv(roots).mT
        distances = np.einsum("mnd,mnd->mn", whitened, whitened)
        log_scales = np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
        shares = softmax((log_weights - log_scales)[:, None] - (DF + size) / 2 * np.log1p(distances / DF), axis=0)
        pulls = shares * (DF + size) / (DF + distances) + 1e-12
        centers = pulls @ points / pulls.sum(axis=1, keepdims=True)
        offsets = points - centers[:, None]
        sizes = shares.sum(axis=1)
        scatter = (offsets * pulls[..., None]).mT @ offsets
        pooled = scatter.sum(axis=0) / count + 1e-6 * overall
        scales = (scatter + size * pooled) / (sizes + size)[:, None, None]
        log_weights = np.log((sizes + 0.002 * count) / (count + 0.002 * count * components))
    roots = np.linalg.cholesky(scales)
    return Mixture(log_weights=log_weights, centers=centers, roots=roots, whiteners=np.linalg.inv(roots))
