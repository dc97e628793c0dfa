"""Sums along a path, by regime or by move."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Real

from jaxms.backend.hints import chains_last, everywhere, kept, one_kernel
from jaxms.backend.platforms import by_platform
from jaxms.backend.reductions import pick, sum_in_chunks, total
from jaxms.backend.trees import Array

_RUNNING_SUMS = 16  # up to this many, one pass that adds them all beats a matrix product
_RUNNING_COUNTS = 64  # and so many counts, as they are narrow


def _accumulate(
    cells: int,
    code: Int[Array, "N *#batch"],
    values: Real[Array, "N F *#batch"],
    weights: Float[Array, "N *#batch"] | None,
) -> Array:
    labels = jnp.arange(cells, dtype=code.dtype).reshape(-1, *(1,) * code.ndim)

    def added(code: Array, values: Array, weights: Array | None) -> Array:
        inside = code[:, None, None] == labels
        if values.shape[1] == 1 and weights is None:
            return total(jnp.where(inside, values[:, None], 0))
        # Several values share each date's indicator, which then costs each of them one multiply-add.
        shares = jnp.where(inside, jnp.ones((), values.dtype) if weights is None else weights[:, None, None], 0)
        return total(kept(shares) * values[:, None])

    batch = jnp.broadcast_shapes(*(x.shape[1:] for x in (code, values[:, 0], weights) if x is not None))
    return sum_in_chunks(added, (code, values, weights), jnp.zeros((cells, values.shape[1], *batch), values.dtype))


def _sums(
    cells: int, code: Int[Array, "N"], values: Real[Array, "N F"], weights: Float[Array, "N"] | None = None
) -> Real[Array, "{cells} F"]:
    """The weighted sum of `values` over the dates with each code."""

    def inside() -> Array:
        chosen = code[:, None] == jnp.arange(cells, dtype=code.dtype)
        return jnp.where(chosen, jnp.ones((), values.dtype) if weights is None else weights[:, None], 0)

    def as_a_product() -> Array:
        return (values.T @ inside()).T

    def as_a_reduction() -> Array:
        return jnp.sum(inside()[:, :, None] * values[:, None], axis=0, dtype=values.dtype)

    def running() -> Array:
        return chains_last(one_kernel(functools.partial(_accumulate, cells)), broadcast=False)(code, values, weights)

    # Adding up date by date loses too many digits in single precision.
    if values.dtype.kind == "i" or (cells * values.shape[1] <= _RUNNING_SUMS and values.dtype == jnp.float64):
        return by_platform(cpu=running, gpu=as_a_reduction)
    return as_a_product()


def sums_by_cell(
    path: Int[Array, "N"],
    season: Int[Array, "N"] | None,
    values: Float[Array, "N F"],
    regimes: int,
    seasons: int,
    weights: Float[Array, "N"] | None = None,
) -> Float[Array, "V K F"]:
    """The weighted sum of `values` over the dates of each season and regime."""
    code = path if season is None else season * regimes + path
    return _sums(seasons * regimes, code, values, weights).reshape(seasons, regimes, -1)


def count_moves(
    path: Int[Array, "N"], season: Int[Array, "N"] | None, counted: Array, regimes: int, seasons: int
) -> Int[Array, "V K K"]:
    """How often each move is made into the `counted` dates of each season."""
    cells, counted = seasons * regimes**2, jnp.asarray(counted, jnp.int32)[1:]
    code = path[:-1].astype(jnp.int32) * regimes + path[1:]
    if season is not None:
        code = code + season[1:] * regimes**2
    if cells <= _RUNNING_COUNTS:
        counts = _sums(cells, code, counted[:, None])
    else:
        counts = jnp.zeros(cells, jnp.int32).at[code].add(counted, mode="promise_in_bounds")
    return counts.reshape(seasons, regimes, regimes)


def spell_ages(
    path: Int[Array, "N"], fresh: Bool[Array, "N"], first_ages: Int[Array, "#N"], cap: int
) -> Int[Array, "N"]:
    """For how many earlier dates each date's regime has lasted, up to the cap. A `fresh` date has its first age."""
    first_ages = jnp.broadcast_to(first_ages, path.shape).astype(jnp.int32)
    restarts, ages = fresh | (path != jnp.roll(path, 1)), jnp.where(fresh, first_ages, 0)

    @one_kernel
    def date_by_date(restarts: Array, ages: Array) -> Array:
        def step(age: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
            age = kept(jnp.where(own[0], own[1], jnp.minimum(age + 1, cap)))
            return age, age

        return jax.lax.scan(step, ages[0], (restarts, ages))[1]

    def at_once(restarts: Array, ages: Array) -> Array:
        """The latest restart is the largest of these codes, which also tell its age."""
        dates = jnp.arange(len(path), dtype=jnp.int32)
        latest = jax.lax.cummax(jnp.where(restarts, dates * (cap + 1) + ages, 0))
        return jnp.minimum(dates - latest // (cap + 1) + latest % (cap + 1), cap)

    return by_platform(restarts, ages, cpu=chains_last(date_by_date), gpu=at_once)


def relabel_path(labels: Int[Array, "K"], path: Int[Array, "N"]) -> Int[Array, "N"]:
    """labels[path]."""
    return by_platform(labels, path, cpu=_relabel_if_needed, gpu=pick)


@chains_last
def _relabel_if_needed(labels: Int[Array, "K *batch"], path: Int[Array, "N *batch"]) -> Int[Array, "N *batch"]:
    """Once regimes are well apart the labels rarely change, and then the pass is skipped."""
    unchanged = everywhere(labels == jax.lax.broadcasted_iota(labels.dtype, labels.shape, 0))
    return jax.lax.cond(unchanged, lambda: path, lambda: pick(labels, path))
