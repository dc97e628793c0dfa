"""Finds the one way in which a stored value is known to be compiled wrongly, before JAX 0.12.

There, `kept(x)` is a second name for x's buffer. XLA lets a kernel write its result over an operand that it reads
element by element and that nothing needs later. It does not notice if the kernel also reads that buffer under the
second name and in another order, as in x − lag(kept(x)).
"""

import re
from typing import NamedTuple

_RENAMING = ("add-dependency", "bitcast")
_NOT_ITS_OWN = ("parameter", "get-tuple-element", "constant")  # XLA never writes over these unchecked
_REORDERING = (
    *("bitcast", "broadcast", "concatenate", "dot", "dynamic-slice", "dynamic-update-slice", "gather", "pad"),
    *("reduce", "reduce-window", "reshape", "reverse", "scatter", "slice", "transpose"),
)
_COMPUTATION = re.compile(r"^(?:ENTRY )?%(\S+) \(.*\{\n((?:  .*\n)*)\}", re.MULTILINE)
_INSTRUCTION = re.compile(r"%(\S+) = (.*?[\])}]) ([a-z-]+)\((.*?)\)(?:, kind=\w+, calls=%([\w.-]+))?")


class _Instruction(NamedTuple):
    name: str
    shape: str
    operation: str
    arguments: str
    body: str  # of a fused kernel

    @property
    def operands(self) -> list[str]:
        return re.findall(r"%([\w.-]+)", self.arguments)


def _parsed(body: str) -> list[_Instruction]:
    return [_Instruction(*found) for found in _INSTRUCTION.findall(body)]


def _read_in_order(body: str, number: int) -> bool:
    """Whether a fused kernel reads this operand element by element."""
    reached: set[str] = set()
    for own in _parsed(body):
        if own.operation == "parameter" and own.arguments == str(number):
            reached.add(own.name)
        elif reached.intersection(own.operands):
            if own.operation in _REORDERING:
                return False
            reached.add(own.name)
    return True


def _overwrites(instructions: list[_Instruction], bodies: dict[str, str]) -> bool:
    owner: dict[str, _Instruction] = {}  # of the buffer behind each name
    last_reader: dict[str, _Instruction] = {}
    for own in instructions:
        owner[own.name] = owner[own.operands[0]] if own.operation in _RENAMING else own
        if own.operation not in _RENAMING:
            last_reader |= {owner[name].name: own for name in own.operands}
    for name, kernel in last_reader.items():
        first, operands = owner[name], kernel.operands
        if kernel.body and name in operands and first.shape == kernel.shape and first.operation not in _NOT_ITS_OWN:
            places = [place for place, operand in enumerate(operands) if owner[operand] is first]
            in_order = {place: _read_in_order(bodies[kernel.body], place) for place in places if len(places) > 1}
            if in_order.get(operands.index(name)) and not all(in_order.values()):
                return True
    return False


def may_overwrite_what_it_reads(program: str) -> bool:
    """From the text of a compiled program, whose instructions are in the order in which they run."""
    bodies = dict(_COMPUTATION.findall(program))
    return any(_overwrites(_parsed(body), bodies) for body in bodies.values() if " add-dependency(" in body)
