"""Where to stop XLA from fusing.

XLA fuses cheap operations into their readers with no regard to how often each element is read. Over a chain of small
matrix operations the repeats multiply, which costs both run time and compile time. This keeps count of them.
"""

import math
from collections.abc import Sequence
from typing import Any

from jaxms.backend.accelerator.rules import RULES, Value
from jaxms.backend.hints import KEPT, in_kernel

_MOST_REPEATED = 24  # operations for each element; about what storing it and reading it back costs
_MOST_JOINED = 8  # each piece of a concatenation brings along its own copy of all that it was made from
_MOST_COPIED = 24  # operations; a guess at what one more kernel costs to compile
_MOST_BEFORE_EXP = 8  # operations; measured on a Poisson regression
_SMALL = 64  # elements in a chain
_FREE = ("reshape", "squeeze", "slice", "transpose", "broadcast_in_dim", "convert_element_type", "unstack", "split")
_JOINING = ("concatenate", "stack", "pad")


def _size(var: Any) -> int:
    return max(1, math.prod(var.aval.shape))


def _summed(equation: Any) -> int:
    """How many terms make up each element of the result."""
    name, operand = equation.primitive.name, equation.invars[0]
    if name == "dot_general":
        return math.prod(operand.aval.shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    return _size(operand) // _size(equation.outvars[0]) if name.startswith("reduce_") else 1


def work(equation: Any, values: Sequence[Value]) -> int:
    name = equation.primitive.name
    if name not in RULES or not values:
        return 0
    behind = [value.work for value in {id(value.array): value for value in values if value.mapped}.values()]
    if name in _JOINING:
        return max(behind, default=0) + len(values)
    return _summed(equation) * (sum(behind) + (name not in _FREE))


def _repeats_work(equation: Any, var: Any, value: Value) -> bool:
    if equation.primitive.name in _JOINING:
        return value.work > _MOST_JOINED
    reads = _size(equation.outvars[0]) * _summed(equation) / _size(var)
    return value.work * (reads - 1) > _MOST_REPEATED


def _repeats_code(equation: Any, var: Any, value: Value, readers: int) -> bool:
    """Each reader, and each term of a sum, gets its own copy of the code. Small arrays cost nothing to store."""
    if _size(var) > _SMALL or in_kernel.value:
        return False
    copies = readers - 1 + max(_summed(equation), len(equation.outvars))
    return value.work * (copies - 1) > _MOST_COPIED


def _repeats_a_series(equation: Any, var: Any, value: Value, readers: int) -> bool:
    """The readers of a long array mostly share one loop, but each of its lags works it out again, as does an exp."""
    name, repeated = equation.primitive.name, value.work * (readers - 1)
    if _size(var) <= _SMALL or getattr(var.aval.dtype, "kind", "") != "f" or in_kernel.value:
        return False
    if name == "exp":
        return repeated > _MOST_BEFORE_EXP
    is_a_lag = name == "slice" and 2 * _size(equation.outvars[0]) > _size(var)
    return is_a_lag and repeated > _MOST_REPEATED


def should_store(equation: Any, var: Any, value: Value, readers: int) -> bool:
    """Whether to store this operand before the equation, which is one of so many that read it."""
    if not value.mapped or not value.work or not equation.outvars or equation.primitive.name == KEPT:
        return False
    if equation.primitive.name in RULES and _repeats_work(equation, var, value):
        return True
    return _repeats_code(equation, var, value, readers) or _repeats_a_series(equation, var, value, readers)
