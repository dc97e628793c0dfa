"""Compiles each program once for each machine: programs are looked for in memory, then on disk."""

import collections
import contextlib
import contextvars
import dataclasses
import functools
import gc
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxms.backend import acceleration, fingerprint, lapack, platforms, program_store
from jaxms.errors import InputError
from jaxms.process import refuse_if_forked

MOST_IN_MEMORY = 64  # each holds up to a thousand memory maps, of which Linux allows a process 65,530


class Program(NamedTuple):
    executable: Any  # from the leaves of the arguments to those of the result
    shapes: Any  # the result, with a `jax.ShapeDtypeStruct` for each leaf
    memory: int  # bytes that a call needs, by the compiler's own analysis

    def __call__(self, *args: Any) -> Any:
        try:
            with platforms.own_settings(), jax.disable_jit(False):
                results = self.executable(*jax.tree.leaves(args))
        except ValueError as error:  # from a program's second call on, JAX reports a failed allocation so
            if "RESOURCE_EXHAUSTED" in str(error):
                raise jax.errors.JaxRuntimeError(str(error)) from None
            raise
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)


class _Slot:
    """Threads that want the same program, on devices of one kind, wait for the one that got there first."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Program | None = None
        self.by_device: dict[Any, Program] = {}


_slots: collections.OrderedDict[Any, _Slot] = collections.OrderedDict()
_slots_lock = threading.Lock()


def _slot(key: Any) -> _Slot:
    with _slots_lock:
        slot = _slots.setdefault(key, _Slot())
        _slots.move_to_end(key)
        while len(_slots) > MOST_IN_MEMORY:
            _slots.popitem(last=False)
    return slot


def _signature(leaf: Any) -> tuple[tuple[int, ...], Any]:
    leaf = leaf if hasattr(leaf, "dtype") else np.asarray(leaf)
    return leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)


def _packed(program: Program, device: Any) -> bytes | None:
    try:
        from jax.experimental.serialize_executable import serialize

        serialized, _, out_tree = serialize(program.executable)
        return pickle.dumps((serialized, out_tree, program.shapes, program.memory, device.id))
    except Exception as error:  # not every back end can do it
        program_store.log.info("a compiled program cannot be stored: %s", error)
        return None


def _unpacked(content: bytes | None, count: int, device: Any) -> Program | None:
    if content is None:
        return None
    try:
        from jax.experimental.serialize_executable import deserialize_and_load

        serialized, out_tree, shapes, memory, compiled_on = pickle.loads(content)
        if b"lapack" in serialized:
            lapack.link()
        trees = jax.tree.structure(((0,) * count, {})), out_tree
        if compiled_on == device.id:
            return Program(deserialize_and_load(serialized, *trees, device.client, [device]), shapes, memory)
        from jaxms.backend.accelerator.sharing import load_on_another_device

        return Program(load_on_another_device(serialized, *trees, device), shapes, memory)
    except Exception as error:  # whatever the reason, compiling mends it
        program_store.log.info("a stored program could not be loaded: %s", error)
        return None


_from_jax_cache: set[int] = set()  # the threads whose last compilation was answered by JAX's own cache


@functools.cache
def _watch_jax_cache() -> None:
    def listen(event: str, **_: Any) -> None:
        if event.endswith("/cache_hits"):
            _from_jax_cache.add(threading.get_ident())

    jax.monitoring.register_event_listener(listen)


def _compile(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """Also whether it is fresh. One that came out of JAX's own cache would be stored without its machine code."""
    _watch_jax_cache()
    _from_jax_cache.discard(threading.get_ident())
    return lowered.compile(options), threading.get_ident() not in _from_jax_cache


def memory_of(executable: Any) -> int:
    sizes = executable.memory_analysis()
    return sizes.temp_size_in_bytes + sizes.argument_size_in_bytes + sizes.output_size_in_bytes if sizes else 0


_tracing_lock = threading.RLock()


@contextlib.contextmanager
def _tracing_alone() -> Iterator[None]:
    """Threads take turns, so that XLA can start on one program while the next is traced.

    Tracing makes millions of objects that live to its end, and looking through them for garbage takes a fifth of its
    time.
    """
    with _tracing_lock:
        was_on = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_on:
                gc.enable()


class _NotRunError(Exception):
    """Leaves `until_compiled`."""


_runs_programs = contextvars.ContextVar("runs_programs", default=True)


@contextlib.contextmanager
def until_compiled() -> Iterator[None]:
    """Ends its block at the first program that this thread calls, once that is ready and before it runs."""
    token = _runs_programs.set(False)
    try:
        with contextlib.suppress(_NotRunError):
            yield
    finally:
        _runs_programs.reset(token)


@contextlib.contextmanager
def _compiling_settings() -> Iterator[None]:
    """The same whatever the user's are, so that one program serves for all of those."""
    with (
        platforms.own_settings(),
        jax.default_matmul_precision(None),
        jax.disable_jit(False),
        jax.check_tracer_leaks(False),
    ):
        yield


class _Lowered(NamedTuple):
    lowered: Any
    shapes: Any
    parts: acceleration.Parts


@dataclasses.dataclass(frozen=True)
class Compiled:
    """Call it on trees of arrays, and optionally a `device`. The default is that for analysis."""

    function: Callable[..., Any]
    once: bool
    static: tuple[tuple[str, Any], ...]

    def __call__(self, *args: Any, device: Any = None) -> Any:
        args = jax.tree.map(lambda leaf: leaf if hasattr(leaf, "dtype") else np.asarray(leaf), args)
        program = self.program(*args, device=device)
        if not _runs_programs.get():
            raise _NotRunError
        return program(*args)

    def program(self, *args: Any, device: Any = None, when_traced: Callable[[], Any] = lambda: None) -> Program:
        """For arguments like these, which may be `jax.ShapeDtypeStruct`s.

        If it has to be compiled, `when_traced` is called as Python's share of that work ends and XLA's begins.
        """
        refuse_if_forked()
        device = device or platforms.analysis_device()
        leaves, structure = jax.tree.flatten(args)
        parts = acceleration.parts_for(device)
        with _compiling_settings():
            signature = tuple(map(_signature, leaves))
            settings = fingerprint.settings(), platforms.forms_for(device), sorted(parts)
            slot = _slot((self, structure, signature, repr(settings), fingerprint.kind_of(device)))
            with slot.lock:
                if device not in slot.by_device:
                    twins = (_unpacked(_packed(twin, at), len(leaves), device) for at, twin in slot.by_device.items())
                    context = repr((signature, settings, self.once, fingerprint.machine(device)))
                    slot.program = next(twins, None) or self._obtain(structure, signature, context, device, when_traced)
                    slot.by_device[device] = slot.program
                return slot.by_device[device]

    def _obtain(
        self, structure: Any, signature: tuple[Any, ...], context: str, device: Any, when_traced: Callable[[], Any]
    ) -> Program:
        """jaxms's own programs are known by their source, and need no tracing.

        A user's code can depend on any module or global, so a program with any in it is traced in each process and
        known by its whole text and its constants.
        """

        def digest(text: str) -> str:
            return hashlib.sha256((context + text).encode()).hexdigest()

        try:
            description = fingerprint.describe((self.function, self.static, structure))
            name = digest(fingerprint.source() + description) if fingerprint.source_is_loaded() else None
        except fingerprint.ForeignCodeError:
            name = None
        if name and (found := _unpacked(program_store.read(name), len(signature), device)):
            return found

        lowered, shapes, parts = self._lower_with_most(structure, signature, device)
        by_source = name is not None and fingerprint.source_is_loaded()
        if not by_source:
            text = fingerprint.of_lowered(lowered, len(signature))
            name = text and digest(text)
            if name and (found := _unpacked(program_store.read(name), len(signature), device)):
                return found._replace(shapes=shapes)
        when_traced()
        executable, fresh = _compile(lowered, acceleration.compiler_options(parts, once=self.once))
        if acceleration.BARRIERS in parts and acceleration.is_miscompiled(executable):
            lowered, shapes, parts = self._lower(structure, signature, device, parts - {acceleration.BARRIERS})
            executable, fresh = _compile(lowered, acceleration.compiler_options(parts, once=self.once))
        program = Program(executable, shapes, memory_of(executable))
        if name and fresh and (content := _packed(program if by_source else program._replace(shapes=None), device)):
            program_store.write(name, content)
        return program

    def lowered(self, *args: Any, device: Any, parts: acceleration.Parts | None = None) -> Any:
        """For inspection. The device need only be a description of one."""
        leaves, structure = jax.tree.flatten(args)
        parts = acceleration.parts_for(device) if parts is None else parts
        with _compiling_settings():
            return self._lower(structure, tuple(map(_signature, leaves)), device, parts)[0]

    def _lower_with_most(self, structure: Any, signature: tuple[Any, ...], device: Any) -> _Lowered:
        """A part of the accelerator that cannot trace this program is left out of it."""
        lower, parts = functools.partial(self._lower, structure, signature, device), acceleration.parts_for(device)
        try:
            return lower(parts)
        except Exception as error:
            if isinstance(error, InputError) or not parts - {acceleration.OPTIONS}:
                raise
            cause = f"{error!r:.80}"
        plain = lower(parts & {acceleration.OPTIONS})  # a fault of the function's own is raised from here
        for part in sorted(parts - {acceleration.OPTIONS}, reverse=True):
            with contextlib.suppress(Exception):
                found = lower(parts - {part})
                acceleration.say_slower(f"The accelerator's {part} could not be used ({cause})")
                return found
        acceleration.say_slower(f"The accelerator could not be used ({cause})")
        return plain

    def _lower(self, structure: Any, signature: tuple[Any, ...], device: Any, parts: acceleration.Parts) -> _Lowered:
        results = []

        def flat(*leaves: Any) -> list[Any]:
            result = self.function(*structure.unflatten(leaves), **dict(self.static))
            results.append(jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(*_signature(leaf)), result))
            return jax.tree.leaves(result)

        sharding = jax.sharding.make_single_device_sharding(device)
        arguments = [jax.ShapeDtypeStruct(shape, dtype, sharding=sharding) for shape, dtype in signature]
        with platforms.tracing_for(platforms.forms_for(device)), acceleration.tracing_with(parts), _tracing_alone():
            lowered = jax.jit(flat, keep_unused=True, out_shardings=sharding).lower(*arguments)
        return _Lowered(lowered, results[0], parts)


def compiled(function: Callable[..., Any], *, once: bool = False, **static: Any) -> Compiled:
    """`function(*arrays, **static)`, with `static` compiled in.

    With `once`, the function does so little work that compiling it quickly matters more than running it quickly.
    """
    return Compiled(function, once, tuple(static.items()))


def in_double_precision(program: Compiled, *args: Any) -> Any:
    """The results of one call, as NumPy arrays."""
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, program(*args))
