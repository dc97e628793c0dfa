"""A user's JAX function, frozen as it was when the model met its data.

A Python function can change under a fit's feet: it reads globals, and a notebook redefines them. So it is traced once,
and the trace is what runs from then on. A digest of the trace, with every constant in it, stands for the function in
the cache of programs, in checkpoints and in saved fits.
"""

import contextlib
import dataclasses
import hashlib
import inspect
import traceback
import uuid
import warnings
from collections.abc import Callable, Sequence
from pathlib import PurePath
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxms.backend import fingerprint
from jaxms.backend.platforms import own_settings
from jaxms.backend.trees import Array, Key
from jaxms.errors import InputError, counted, suggestion
from jaxms.numerics import random
from jaxms.spec import Spec

_CALLS_BACK = "calls back "  # starts the code of a function whose trace does not say all that it does
_PACKAGE = str(fingerprint.PACKAGE)


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    """Stands for an argument in `UserFunction.frozen`."""
    return jax.ShapeDtypeStruct(shape, np.float64)


def jax_key(key: Key) -> Array:
    """One for `jax.random`, from one of the sampler's own.

    Returns:
        A typed key.

    Example:
        >>> jax.random.normal(jaxms.contract.jax_key(jnp.zeros(2, jnp.uint32))).shape
        ()
    """
    return jax.random.wrap_key_data(random.words(key, 2), impl="threefry2x32")


def any_key() -> jax.ShapeDtypeStruct:
    """Stands for a `jax_key` in `UserFunction.frozen`."""
    return jax.eval_shape(jax_key, np.zeros(2, np.uint32))


class _Trace(NamedTuple):
    jaxpr: Any
    result: Any  # with a `jax.ShapeDtypeStruct` for each leaf

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr.jaxpr, self.jaxpr.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.result), map(jnp.asarray, leaves))


def _abstract(args: Any) -> Any:
    def of(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True))

    return jax.tree.map(of, args)


def _signature(args: Any) -> str:
    return str((jnp.result_type(float), jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", _abstract(args))))


@dataclasses.dataclass(frozen=True, eq=False)
class UserFunction(Spec):
    """It can be called once it is `frozen`, and can then be a static field. A saved fit holds only these fields."""

    role: str  # the argument that it was given as
    arguments: Sequence[str]
    code: str | None = None  # the digest, once it is frozen

    _function: ClassVar[Any] = None
    _frozen_for: ClassVar[str] = ""  # the signature behind the digest
    _has_gradient: ClassVar[bool | None] = None
    _traces: ClassVar[dict[str, _Trace]]  # by signature

    def __post_init__(self) -> None:
        self._set("arguments", tuple(self.arguments))
        self._set("_traces", {})

    @classmethod
    def of(cls, role: str, function: Any, arguments: Sequence[str]) -> "UserFunction":
        if isinstance(function, cls):
            return function
        wanted = f"def {role}({', '.join(arguments)})"
        if not callable(function):
            raise InputError(f"{role}={function!r} is not valid: give a function, as in `{wanted}`.")
        try:
            with contextlib.suppress(ValueError):  # some callables do not tell their signature
                inspect.signature(function).bind(*arguments)
        except TypeError:
            raise InputError(
                f"{role} takes {inspect.signature(function)}, but it is called with "
                f"{counted(len(arguments), 'argument')}, even if it does not use them all: write `{wanted}`."
            ) from None
        return cls(role, arguments)._holding(function)

    def _holding(self, function: Callable[..., Any]) -> "UserFunction":
        self._set("_function", function)
        return self

    @property
    def is_absent(self) -> bool:
        """Whether it came from a file, which holds no code."""
        return self._function is None

    def frozen(self, *args: Any) -> "UserFunction":
        """As it is now, for arguments of these shapes. One that is already frozen for them stays as it was."""
        with jax.enable_x64(True):
            signature = _signature(args)
            if self.is_absent or signature == self._frozen_for:
                return self
            trace = self._trace(_abstract(args))
            self._check_indices(args)
            own = self.replace(code=_digest(trace, args))._holding(self._function)
        own._set("_frozen_for", signature)
        own._traces[signature] = trace
        return own

    def __call__(self, *args: Any) -> Any:
        return self._trace_for(args)(*args)

    def result(self, *args: Any) -> Any:
        """The shapes of what it returns."""
        with jax.enable_x64(True):
            return self._trace_for(args).result

    def reads(self, *args: Any) -> Any:
        """The arguments, with a bool for each array that says whether the function touches it."""
        with jax.enable_x64(True):
            jaxpr = self._trace_for(args).jaxpr.jaxpr
        used = {id(var) for equation in jaxpr.eqns for var in equation.invars} | set(map(id, jaxpr.outvars))
        return jax.tree.unflatten(jax.tree.structure(args), [id(var) in used for var in jaxpr.invars])

    def has_gradient(self, *args: Any) -> bool:
        """In its first argument. A `while_loop` or a call back to Python has none."""
        if self._has_gradient is None and not self.is_absent:
            self._set("_has_gradient", False)
            with contextlib.suppress(Exception), own_settings(), jax.enable_x64(True):
                jax.eval_shape(jax.jacrev(lambda *own: self(*own)), *args)
                self._set("_has_gradient", True)
        return bool(self._has_gradient)

    def require(self) -> None:
        if self.is_absent:
            raise InputError(
                f"This needs the model's {self.role}, and a saved fit holds no code: make the model again, and open "
                "the file with jaxms.load(path, model=model)."
            )

    def _trace_for(self, args: Any) -> _Trace:
        """Another precision or another process needs a trace of its own."""
        self.require()
        assert self.code is not None, f"{self.role} is not frozen yet"
        signature = _signature(args)
        if signature not in self._traces:
            trace = self._trace(_abstract(args))
            if signature == self._frozen_for and not self._calls_back and _digest(trace, args) != self.code:
                raise InputError(
                    f"In this process {self.role} is not what it was where the model was made: see that both have "
                    "the same code, the same values for all that it reads, and the same version of JAX."
                )
            self._traces[signature] = trace
        return self._traces[signature]

    def _trace(self, args: Any) -> _Trace:
        try:
            with own_settings():  # the lambda is new each time, or JAX would answer from its own cache
                return _Trace(*jax.make_jaxpr(lambda *own: self._function(*own), return_shape=True)(*args))
        except InputError:
            raise
        except Exception as error:
            raise self._explained(error, args) from error

    def _check_indices(self, args: Any) -> None:
        """JAX reads past[1] of a single lag as past[0], in silence. NumPy does not."""

        def on_numpy(leaf: jax.ShapeDtypeStruct) -> Any:
            is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
            return jax.random.key(0) if is_key else np.ones(leaf.shape, leaf.dtype)

        try:
            with own_settings(), warnings.catch_warnings(action="ignore"):
                jax.eval_shape(lambda: self._function(*jax.tree.map(on_numpy, args)))
        except IndexError as error:
            if "out of bounds" in str(error):
                raise self._explained(error, args) from error
        except Exception:  # it was written for JAX's arrays, and has worked on those
            return

    def _explained(self, error: Exception, args: Any) -> InputError:
        names = next((list(own) for own in args if isinstance(own, dict)), [])
        if isinstance(error, jax.errors.TracerBoolConversionError):
            advice = (
                "uses a Python `if`, `while`, `and`, `or`, `min` or `max` on a value that JAX traces, which has no "
                "single truth value. Use jnp.where(condition, a, b), jnp.minimum and the like"
            )
        elif isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
            advice = (
                "needs a plain number or NumPy array where it has a value that JAX traces. Use jax.numpy and "
                "jax.scipy in place of math, numpy and scipy, and jnp.asarray(table)[index] to look values up"
            )
        elif isinstance(error, KeyError) and error.args and error.args[0] not in names:
            advice = (
                f"asks for {error.args[0]!r}, which is not a parameter: give it a prior in priors=, or mend the name. "
                f"{suggestion(error.args[0], names).removesuffix('.')}"
            )
        else:
            cause = str(error).partition("\n")[0].removesuffix(".")
            advice = f"failed with {type(error).__name__}: {cause}. {self.described(*args).removesuffix('.')}"
        return InputError(f"{self.role} {advice}.{_place(error)}")

    def described(self, *args: Any) -> str:
        """A sentence on the shapes of its arguments."""
        shapes: dict[str, Any] = {}
        for name, own in zip(self.arguments, args, strict=True):
            shapes |= {f"{name}[{key!r}]": own[key] for key in own} if isinstance(own, dict) else {name: own}
        shapes.pop("key", None)
        return f"The shapes of its arguments are {', '.join(f'{name} {own.shape}' for name, own in shapes.items())}."

    @property
    def _calls_back(self) -> bool:
        return (self.code or "").startswith(_CALLS_BACK)

    @property
    def fingerprint(self) -> str | None:
        """What it does, if that is known."""
        return None if self.is_absent or self._calls_back else self.code

    def _identity(self) -> tuple[Any, ...]:
        return self.role, self.is_absent, self.code or id(self._function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UserFunction) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __getstate__(self) -> dict[str, Any]:
        """Traces cannot be sent to another process."""
        return vars(self) | {"_traces": {}}

    def __repr__(self) -> str:
        return "<not loaded>" if self.is_absent else getattr(self._function, "__name__", "<function>")


def _digest(trace: _Trace, args: Any) -> str:
    def function(*leaves: Any) -> Any:
        return trace(*leaves)

    leaves = jax.tree.leaves(_abstract(args))
    with own_settings(), jax.default_matmul_precision(None), jax.disable_jit(False):
        text = fingerprint.of_lowered(jax.jit(function, keep_unused=True).lower(*leaves), len(leaves))
    if text is None or "callback" in text:
        return _CALLS_BACK + uuid.uuid4().hex
    structure = jax.tree.structure((args, trace.result))
    return hashlib.sha256(f"{structure}{text}".encode()).hexdigest()


def _place(error: Exception) -> str:
    """The last line of the user's own code that the error passed through."""
    for frame in reversed(traceback.extract_tb(error.__traceback__)):
        installed = not {"site-packages", "dist-packages"}.isdisjoint(PurePath(frame.filename).parts)
        if not installed and not frame.filename.startswith(_PACKAGE):
            return f" It happened in {frame.name}, line {frame.lineno}" + (f": {frame.line}" if frame.line else ".")
    return ""
