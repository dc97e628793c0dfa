"""How each first-order operation acts on arrays that may end in a batch axis of chains.

A rule takes the equation, its operands and the number of chains, and gives results that end in that axis. A rule that
does not cover the case at hand gives None, and JAX's own batching rule then serves.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxms.backend import elementary
from jaxms.backend.hints import KEPT, in_kernel, kept, one_kernel
from jaxms.backend.reductions import sum_in_chunks
from jaxms.backend.trees import Array

_WRITTEN_OUT = 16  # a sum of up to so many terms is spelled out, so that XLA fuses it with its neighbours
_WRITTEN_OUT_IF_SHARED = 8  # beyond this, a factor that all the chains share makes a matrix product pay
_MANY_LOGS = 16  # in a chain. XLA takes them one at a time, but a polynomial is slower to compile.


class Value(NamedTuple):
    array: Array
    mapped: bool  # whether it ends in the batch axis
    work: int = 0  # operations that XLA would fuse into whatever reads an element

    @property
    def rank(self) -> int:
        return np.ndim(self.array) - self.mapped

    def batched(self, chains: int) -> Array:
        if self.mapped:
            return self.array
        return lax.broadcast_in_dim(self.array, (*np.shape(self.array), chains), range(self.rank))


Rule = Callable[[Any, Sequence[Value], int], Any]
RULES: dict[str, Rule] = {}


def _rule(names: str) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register


def _bind(equation: Any, *arrays: Array, **changes: Any) -> Any:
    return equation.primitive.bind(*arrays, **equation.params | changes)


def _shape(equation: Any, chains: int) -> tuple[int, ...]:
    return (*equation.outvars[0].aval.shape, chains)


@_rule(
    "abs add add_any and atan2 cbrt ceil complex convert_element_type copy copy_p cos digamma div erf erf_inv erfc "
    "exp exp2 expm1 floor imag integer_pow lgamma logistic max min mul neg not or "
    "pow real rem round rsqrt shift_left shift_right_arithmetic shift_right_logical sign sin sqrt square "
    "stop_gradient sub tanh xor select_n clamp"
)
def _elementwise(equation: Any, values: Sequence[Value], chains: int) -> Array:
    shape, takes_scalars = _shape(equation, chains), equation.primitive.name not in ("select_n", "add_any")

    def spread(value: Value) -> Array:
        if (value.mapped and np.shape(value.array) == shape) or (takes_scalars and not np.ndim(value.array)):
            return value.array
        axes = [*range(value.rank), len(shape) - 1]
        return lax.broadcast_in_dim(value.array, shape, axes[: np.ndim(value.array)])

    return _bind(equation, *map(spread, values))


@_rule("is_finite eq ne lt le gt ge")
def _comparison(equation: Any, values: Sequence[Value], chains: int) -> Array:
    """In float32, a test for infinity is made against the largest finite number.

    LLVM would merge it with a test of the sign into `is.fpclass`, on which its x86 back end aborts for some shapes.
    """
    name, x, other = equation.primitive.name, values[0].array, getattr(equation.invars[-1], "val", 0)
    if values[0].mapped and x.dtype == np.float32:
        largest = np.finfo(np.float32).max
        if name == "is_finite":
            return lax.abs(x) <= largest
        if not np.ndim(other) and np.isinf(other):
            outward, inward = (x, "lt") if other > 0 else (-x, "gt")
            if name == inward:
                return outward <= largest
            if name in ("eq", "le" if other < 0 else "ge"):
                return outward > largest
            if name == "ne":
                return ~(outward > largest)
    return _elementwise(equation, values, chains)


@_rule("log log1p")
def _logarithm(equation: Any, values: Sequence[Value], chains: int) -> Array:
    array = values[0].array
    few = array.size < _MANY_LOGS * chains and not in_kernel.value
    if few or array.dtype != np.float64:
        return _bind(equation, array)
    return (elementary.any_log if equation.primitive.name == "log" else elementary.log1p)(array)


@_rule("bitcast_convert_type")
def _bitcast(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    same_width = equation.invars[0].aval.shape == equation.outvars[0].aval.shape
    return _bind(equation, values[0].array) if same_width else None


@_rule("concatenate stack unstack split squeeze rev cumsum cumprod cummax argmax argmin")
def _along_own_axes(equation: Any, values: Sequence[Value], chains: int) -> Any:
    return _bind(equation, *(value.batched(chains) for value in values))


@_rule("broadcast_in_dim")
def _broadcast(equation: Any, values: Sequence[Value], chains: int) -> Array:
    shape = _shape(equation, chains)
    return lax.broadcast_in_dim(values[0].array, shape, (*equation.params["broadcast_dimensions"], len(shape) - 1))


@_rule("reshape")
def _reshape(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    return lax.reshape(values[0].array, _shape(equation, chains)) if equation.params["dimensions"] is None else None


@_rule("transpose")
def _transpose(equation: Any, values: Sequence[Value], chains: int) -> Array:
    return lax.transpose(values[0].array, (*equation.params["permutation"], values[0].rank))


@_rule("tile")
def _tile(equation: Any, values: Sequence[Value], chains: int) -> Array:
    return _bind(equation, values[0].array, reps=(*equation.params["reps"], 1))


@_rule("slice")
def _slice(equation: Any, values: Sequence[Value], chains: int) -> Array:
    starts, limits, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return lax.slice(values[0].array, (*starts, 0), (*limits, chains), strides and (*strides, 1))


@_rule("pad")
def _pad(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    operand, filler = values
    return (
        None if filler.mapped else lax.pad(operand.array, filler.array, (*equation.params["padding_config"], (0, 0, 0)))
    )


def _starts(indices: Sequence[Value]) -> list[Array]:
    return [*(index.array for index in indices), np.zeros((), jnp.result_type(indices[0].array) if indices else int)]


@_rule("dynamic_slice")
def _dynamic_slice(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    if any(index.mapped for index in values[1:]):
        return None
    return _bind(equation, values[0].array, *_starts(values[1:]), slice_sizes=_shape(equation, chains))


@_rule("dynamic_update_slice")
def _dynamic_update(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    if any(index.mapped for index in values[2:]):
        return None
    return _bind(equation, values[0].batched(chains), values[1].batched(chains), *_starts(values[2:]))


@_rule("gather")
def _gather(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    operand, indices = values
    if indices.mapped:
        return None
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(offset_dims=(*numbers.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], chains)
    return _bind(equation, operand.array, indices.array, dimension_numbers=numbers, slice_sizes=sizes)


@_rule("scatter scatter-add")
def _scatter(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    operand, indices, updates = values
    if indices.mapped:
        return None
    numbers = equation.params["dimension_numbers"]
    numbers = numbers._replace(update_window_dims=(*numbers.update_window_dims, updates.rank))
    return _bind(equation, operand.batched(chains), indices.array, updates.batched(chains), dimension_numbers=numbers)


_PAIRS = {
    "reduce_sum": lax.add,
    "reduce_prod": lax.mul,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_and": lax.bitwise_and,
    "reduce_or": lax.bitwise_or,
}


@_rule(" ".join(_PAIRS))
def _reduce(equation: Any, values: Sequence[Value], chains: int) -> Array:
    array, axes = values[0].array, equation.params["axes"]
    count = math.prod(array.shape[axis] for axis in axes)
    if count > _WRITTEN_OUT and equation.primitive.name == "reduce_sum" and array.dtype == np.float64:
        terms = lax.transpose(array, (*axes, *(axis for axis in range(array.ndim) if axis not in axes)))
        return _long_outer_sum(lax.reshape(terms, (count, *_shape(equation, chains))))
    if not 0 < count <= _WRITTEN_OUT:
        return _bind(equation, array)
    for axis in axes:
        parts = [lax.slice_in_dim(array, i, i + 1, axis=axis) for i in range(array.shape[axis])]
        array = functools.reduce(_PAIRS[equation.primitive.name], parts)
    return lax.reshape(array, _shape(equation, chains))


def _outer_sum(*factors: Array) -> Array:
    """Σ_c Π factor[c], written out."""
    shape = np.broadcast_shapes(*(factor.shape[1:] for factor in factors))
    rows = ([lax.slice_in_dim(factor, c, c + 1) for factor in factors] for c in range(len(factors[0])))
    return lax.reshape(functools.reduce(lax.add, (functools.reduce(lax.mul, row) for row in rows)), shape)


@one_kernel
def _long_outer_sum(*factors: Array) -> Array:
    zero = jnp.zeros(np.broadcast_shapes(*(factor.shape[1:] for factor in factors)), factors[0].dtype)
    return sum_in_chunks(_outer_sum, factors, zero)


@_rule("dot_general")
def _product(equation: Any, values: Sequence[Value], chains: int) -> Array | None:
    summed, batch = equation.params["dimension_numbers"]
    count = math.prod(np.shape(values[0].array)[axis] for axis in summed[0])
    both, shape, dtype = values[0].mapped and values[1].mapped, _shape(equation, chains), equation.outvars[0].aval.dtype
    if not count or not math.prod(shape):
        return jnp.zeros(shape, dtype)
    if not both and count > _WRITTEN_OUT_IF_SHARED:
        return _shared_product(equation, values)

    def arranged(side: int) -> Array:
        """With the axes (summed, batch, left's own, right's own, chains)."""
        value = values[side]
        own = [axis for axis in range(value.rank) if axis not in (*summed[side], *batch[side])]
        order = [*summed[side], *batch[side], *own, *range(value.rank, np.ndim(value.array))]
        sizes = [np.shape(value.array)[axis] for axis in (*batch[side], *own)]
        others = [1] * (len(shape) - 1 - len(sizes))
        at = len(batch[side]) if side else len(sizes)
        moved = lax.transpose(lax.convert_element_type(value.array, dtype), order)
        return lax.reshape(moved, (count, *sizes[:at], *others, *sizes[at:], chains if value.mapped else 1))

    return (_outer_sum if count <= _WRITTEN_OUT else _long_outer_sum)(arranged(0), arranged(1))


def _shared_product(equation: Any, values: Sequence[Value]) -> Array:
    """One matrix product, with the chains among the columns of its second factor."""
    summed, batch = equation.params["dimension_numbers"]
    shared, batched = (0, 1) if values[1].mapped else (1, 0)
    own = [axis for axis in range(values[shared].rank) if axis not in (*summed[shared], *batch[shared])]
    order, first, middle = [*batch[shared], *own, *summed[shared]], len(batch[0]), len(batch[0]) + len(own)
    # Stored as it is read, since XLA gives a transposed factor to a slower library, whose threads fight the tiles'.
    factor = kept(lax.transpose(values[shared].array, order), shared=True)
    numbers = ((tuple(range(middle, len(order))), summed[batched]), (tuple(range(first)), batch[batched]))
    product = _bind(equation, factor, values[batched].array, dimension_numbers=numbers)
    last = product.ndim - 1
    return (
        lax.transpose(product, (*range(first), *range(middle, last), *range(first, middle), last))
        if shared
        else product
    )


def needs_a_library(equation: Any, flags: Sequence[bool]) -> bool:
    """Whether XLA might call out for this operation, given which operands are batched, which `one_kernel` cannot do."""
    name, shape = equation.primitive.name, equation.invars[0].aval.shape if equation.invars else ()
    if name in _PAIRS:
        return not (flags[0] and 0 < math.prod(shape[axis] for axis in equation.params["axes"]) <= _WRITTEN_OUT)
    if name == "dot_general":
        count = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
        return not (all(flags) or (any(flags) and count <= _WRITTEN_OUT_IF_SHARED))
    if name in ("gather", "dynamic_slice", "dynamic_update_slice"):
        return any(flags[2 if name == "dynamic_update_slice" else 1 :])
    return name not in ("iota", KEPT, *RULES) or name.startswith(("scatter", "cum", "arg"))


def by_vmap(equation: Any, values: Sequence[Value], outputs: Sequence[bool]) -> list[Array]:
    """JAX's own rule, for any operation. `outputs` says which results are batched."""

    def plain(*arrays: Array) -> list[Array]:
        results = equation.primitive.bind(*arrays, **equation.primitive.get_bind_params(equation.params))
        return list(results) if equation.primitive.multiple_results else [results]

    if any(value.mapped for value in values):
        plain = jax.vmap(
            plain, [-1 if value.mapped else None for value in values], [-1 if o else None for o in outputs]
        )
    return plain(*(value.array for value in values))
