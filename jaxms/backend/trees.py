"""Array types, and the base class of the objects that are handed to compiled code."""

import dataclasses
from typing import Any, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, UInt32

# The same field is a NumPy array on the host and a tracer under jit, and no type covers both. Shapes are still checked.
Array: TypeAlias = Any
Key: TypeAlias = UInt32[Array, "2"]
Params: TypeAlias = dict[str, Array]
Tree = TypeVar("Tree")


def static(**options: Any) -> Any:
    """Marks a field of a `Pytree` as structure: a new value of it means a new compilation.

    Returns:
        A dataclass field.

    Example:
        >>> class Lagged(jaxms.contract.Equation):
        ...     lags: int = jaxms.contract.static()
    """
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(static,))
class Pytree:
    """Subclasses are frozen dataclasses that JAX sees through."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls, frozen=True, eq=False, kw_only=True))  # type: ignore[call-overload]

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def select(condition: Bool[Array, ""], chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` on every leaf. Leaves that the two trees share pass through untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def to_numpy(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


def with_precision(tree: Tree, dtype: Any) -> Tree:
    """The tree as NumPy arrays, with floats of `dtype` and 32-bit integers in place of 64-bit ones."""

    def convert(leaf: Array) -> np.ndarray:
        leaf = np.asarray(leaf)
        return leaf.astype(dtype if leaf.dtype.kind == "f" else np.int32 if leaf.dtype == np.int64 else leaf.dtype)

    return jax.tree.map(convert, tree)
