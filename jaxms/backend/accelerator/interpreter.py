"""A `vmap` that keeps the mapped axis last in every intermediate array.

`jax.vmap` moves that axis to the front at the first reshape or broadcast. The innermost loop of each operation then
runs over a few regimes or coefficients, and a CPU cannot vectorise it. Here a function is traced for one chain and
replayed with the chains innermost. The results are those of `jax.vmap`, which also takes over any
operation that has no rule here, or whose rule fails.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jaxms.backend import acceleration, hints
from jaxms.backend.accelerator import fusion
from jaxms.backend.accelerator.rules import RULES, Value, by_vmap, needs_a_library

Flags = tuple[bool, ...]
_LONG_SCAN = 16
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def _open(closed: Any) -> Any:
    return getattr(closed, "jaxpr", closed)


def _variables(operands: Sequence[Any]) -> list[Any]:
    return list(dict.fromkeys(var for var in operands if not isinstance(var, Literal)))


def _scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    if "num_consts" in params:
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def _either(first: Sequence[bool], second: Sequence[bool]) -> Flags:
    return tuple(a or b for a, b in zip(first, second, strict=False))


def _where_leading(condition: Value, chosen: Any, other: Any) -> Any:
    """A loop that is itself mapped has a condition for each of its carry's leading axes, and then the chains."""
    axes = (*range(condition.rank), chosen.ndim - 1)[: condition.array.ndim]
    return lax.select(lax.broadcast_in_dim(condition.array, chosen.shape, axes), chosen, other)


class _Replay:
    def __init__(self, chains: int) -> None:
        self.chains = chains
        self._flow = functools.cache(self._trace_flow)

    def mapped(self, closed: Any, flags: Flags) -> Flags:
        """Which results differ between chains, given which arguments do."""
        return self._flow(closed, flags)[1]

    def _trace_flow(self, closed: Any, flags: Flags) -> tuple[list[tuple[Any, Flags]], Flags]:
        """Each equation with the flags of its operands, and the flags of the results."""
        jaxpr, equations = _open(closed), []
        differing = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}

        def differs(var: Any) -> bool:
            return not isinstance(var, Literal) and var in differing

        for equation in jaxpr.eqns:
            own = tuple(map(differs, equation.invars))
            equations.append((equation, own))
            if any(own):
                outputs = zip(equation.outvars, self._mapped_by(equation, own), strict=True)
                differing.update(var for var, flag in outputs if flag)
        return equations, tuple(map(differs, jaxpr.outvars))

    def _mapped_by(self, equation: Any, flags: Flags) -> Flags:
        try:
            return self._mapped_within(equation, flags)
        except (KeyError, AttributeError):  # `_apply` meets the same fault, and reports it
            return (True,) * len(equation.outvars)

    def _mapped_within(self, equation: Any, flags: Flags) -> Flags:
        name, params = equation.primitive.name, equation.params
        if name == hints.EVERYWHERE:
            return (False,)
        if name in _CALLS:
            return self.mapped(params[_CALLS[name]], flags)
        if name == "scan":
            constants, count = _scan_counts(params)
            flags = self._settled(params["jaxpr"], flags, constants, count)
            results = self.mapped(params["jaxpr"], flags)
            return (*flags[constants : constants + count], *results[count:])
        if name == "while":
            tests, constants = params["cond_nconsts"], params["body_nconsts"]
            carried = self._settled(params["body_jaxpr"], flags[tests:], constants, len(equation.outvars))[constants:]
            if not self.mapped(params["cond_jaxpr"], flags[:tests] + carried)[0]:
                return carried
        elif name == "cond" and not flags[0] and "branches_platforms" not in params:
            return functools.reduce(_either, (self.mapped(branch, flags[1:]) for branch in params["branches"]))
        return (True,) * len(equation.outvars)

    def _settled(self, body: Any, flags: Flags, first: int, count: int) -> Flags:
        """A carry differs between chains if any pass through the body can make it so."""
        while True:
            carried = _either(flags[first : first + count], self.mapped(body, flags))
            if carried == flags[first : first + count]:
                return flags
            flags = (*flags[:first], *carried, *flags[first + count :])

    def _as(self, values: Sequence[Value], flags: Flags) -> list[Any]:
        return [value.batched(self.chains) if flag else value.array for value, flag in zip(values, flags, strict=True)]

    def run(self, closed: Any, values: Sequence[Value]) -> list[Value]:
        jaxpr = _open(closed)
        known = {var: Value(const, False) for var, const in zip(jaxpr.constvars, closed.consts, strict=True)}
        known.update(zip(jaxpr.invars, values, strict=True))

        def read(var: Any) -> Value:
            return Value(var.val, False) if isinstance(var, Literal) else known[var]

        readers = collections.Counter(var for equation in jaxpr.eqns for var in _variables(equation.invars))
        readers.update(_variables(jaxpr.outvars))
        for equation in jaxpr.eqns:
            for var in _variables(equation.invars):
                if fusion.should_store(equation, var, known[var], readers[var]):
                    known[var] = Value(hints.kept(known[var].array), True)
            values = list(map(read, equation.invars))
            results = self._apply(equation, values)
            if equation.primitive.name not in _CALLS:
                results = [result._replace(work=fusion.work(equation, values)) for result in results]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _apply(self, equation: Any, values: list[Value]) -> list[Value]:
        flags = tuple(value.mapped for value in values)
        outputs = self._mapped_by(equation, flags) if any(flags) else (False,) * len(equation.outvars)
        try:
            results = self._by_rule(equation, values, outputs)
            if results is not None:
                self._check(equation, results)
                return results
        except Exception as error:  # another JAX may give an operation other parameters
            acceleration.say_slower(f"The accelerator's rule for {equation.primitive.name} failed ({error!r:.80})")
        return list(map(Value, by_vmap(equation, values, outputs), outputs))

    def _check(self, equation: Any, results: Sequence[Value]) -> None:
        for var, result in zip(equation.outvars, results, strict=True):
            if np.shape(result.array) != (*var.aval.shape, *[self.chains] * result.mapped):
                raise TypeError("wrong shape")

    def _by_rule(self, equation: Any, values: list[Value], outputs: Flags) -> list[Value] | None:
        name, params, batched = equation.primitive.name, equation.params, any(value.mapped for value in values)
        if name in _CALLS:
            return self._call(params[_CALLS[name]], params.get("name"), values)
        if name == hints.EVERYWHERE:
            return [Value(hints.everywhere(values[0].array), False)]
        if name == hints.KEPT:
            return [Value(hints.kept(values[0].array, shared=params["as_kernel"] or not batched), batched)]
        if name == "custom_linear_solve":
            lengths = params["const_lengths"]
            solve = values[lengths.matvec + lengths.vecmat :][: lengths.solve]
            results = self.run(params["jaxprs"].solve, solve + values[sum(lengths) :])
            return [Value(result.batched(self.chains), True) for result in results] if batched else results
        if name in ("scan", "while", "cond") and "branches_platforms" not in params:
            return list(map(Value, self._control(equation, values, outputs), outputs))
        if not batched or name not in RULES or (arrays := RULES[name](equation, values, self.chains)) is None:
            return None
        return list(map(Value, arrays if equation.primitive.multiple_results else [arrays], outputs))

    def _control(self, equation: Any, values: list[Value], outputs: Flags) -> list[Any]:
        """A long scan becomes one kernel if it can, or XLA would dispatch each operation of each step on its own."""
        name, params, flags = equation.primitive.name, equation.params, tuple(value.mapped for value in values)

        def run(*arrays: Any) -> list[Any]:
            return getattr(self, f"_{name}")(params, list(map(Value, arrays, flags)), outputs)

        long = name == "scan" and params["length"] >= _LONG_SCAN
        if long and self._self_contained(params["jaxpr"], self._settled(params["jaxpr"], flags, *_scan_counts(params))):
            return hints.one_kernel(run)(*(jnp.asarray(value.array) for value in values))
        return run(*(value.array for value in values))

    def _self_contained(self, closed: Any, flags: Flags) -> bool:
        for equation, own in self._flow(closed, flags)[0]:
            name, params = equation.primitive.name, equation.params
            if name in _CALLS:
                if not self._self_contained(params[_CALLS[name]], own):
                    return False
            elif needs_a_library(equation, own):
                return False
        return True

    def _call(self, closed: Any, name: str | None, values: list[Value]) -> list[Value]:
        if name != hints.KERNEL:
            return self.run(closed, values)
        flags = tuple(value.mapped for value in values)

        def kernel(*arrays: Any) -> list[Any]:
            return [result.array for result in self.run(closed, list(map(Value, arrays, flags)))]

        return list(
            map(Value, hints.one_kernel(kernel)(*(value.array for value in values)), self.mapped(closed, flags))
        )

    def _scan(self, params: dict[str, Any], values: list[Value], outputs: Flags) -> list[Any]:
        first, count = _scan_counts(params)
        constants, sliced = values[:first], values[first + count :]

        def step(carry: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            own = [Value(array, value.mapped) for array, value in zip(slices, sliced, strict=True)]
            results = self._as(self.run(params["jaxpr"], [*constants, *map(Value, carry, outputs), *own]), outputs)
            return results[:count], results[count:]

        start = self._as(values[first : first + count], outputs[:count])
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        carry, stacked = lax.scan(step, start, [value.array for value in sliced], **options)
        return [*carry, *stacked]

    def _while(self, params: dict[str, Any], values: list[Value], outputs: Flags) -> list[Any]:
        tests, constants = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        flags = (*(value.mapped for value in values[:tests]), *outputs)
        each_its_own = self.mapped(params["cond_jaxpr"], flags)[0]

        def goes_on(carry: list[Any]) -> Any:
            return self.run(params["cond_jaxpr"], [*values[:tests], *map(Value, carry, outputs)])[0].array

        def step(carry: list[Any]) -> list[Any]:
            return self._as(
                self.run(params["body_jaxpr"], [*values[tests:constants], *map(Value, carry, outputs)]), outputs
            )

        def step_unfinished(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            unfinished, carry = state
            carry = [
                _where_leading(Value(unfinished, each_its_own), new, old)
                for new, old in zip(step(carry), carry, strict=True)
            ]
            return goes_on(carry), carry

        start = self._as(values[constants:], outputs)
        if not each_its_own and not params["cond_jaxpr"].out_avals[0].shape:
            return lax.while_loop(goes_on, step, start)
        return lax.while_loop(lambda state: jnp.any(state[0]), step_unfinished, (goes_on(start), start))[1]

    def _cond(self, params: dict[str, Any], values: list[Value], outputs: Flags) -> list[Any]:
        index, *operands = values

        def branch(closed: Any) -> list[Any]:
            return self._as(self.run(closed, operands), outputs)

        if not index.mapped:
            return lax.switch(index.array, [functools.partial(branch, closed) for closed in params["branches"]])
        cases = zip(*map(branch, params["branches"]), strict=True)
        return [lax.select_n(jnp.broadcast_to(index.array, case[0].shape), *case) for case in cases]


def map_last_axis(function: Callable[[Any], Any], arguments: Any) -> Any:
    leaves = jax.tree.leaves(arguments)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype), arguments)
    with hints.one_chain(True):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(one)
    replay = _Replay(leaves[0].shape[-1])
    results = replay.run(closed, [Value(leaf, True) for leaf in leaves])
    return jax.tree.unflatten(jax.tree.structure(shapes), [result.batched(replay.chains) for result in results])
