"""What the text of a kernel that was compiled for a GPU says of its cost."""

import collections
import math
import re
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s*(?:ROOT )?(%[\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_NAME = re.compile(r"%[\w.-]+")
_FREE = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier")


class Instruction(NamedTuple):
    name: str
    num_bytes: int
    operation: str
    operands: list
    attributes: str

    def calls(self, role):
        named = re.findall(rf"\b{role}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return _NAME.findall(" ".join(named))


def _size(shape):
    sizes = (
        int(bits or 8) // 8 * math.prod(map(int, filter(None, sides.split(","))))
        for bits, sides in _ARRAY.findall(shape)
    )
    return sum(sizes)


def _instruction(line):
    name, shape, operation, operands, attributes = _INSTRUCTION.match(line).groups()
    return Instruction(name, _size(shape), operation, _NAME.findall(operands), attributes)


class Program:
    def __init__(self, text):
        bodies = re.findall(r"^(ENTRY )?(%[\w.-]+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)
        self.computations = {name: list(map(_instruction, x.splitlines())) for _, name, x in bodies}
        self.entry = next(name for is_entry, name, _ in bodies if is_entry)

    def _traffic(self, launch, sizes):
        """Each array that it reads or writes, once. Of one that it only slices, that slice."""
        if launch.operation != "fusion":
            return launch.num_bytes + sum(sizes[name] for name in launch.operands)
        inside = self.computations[launch.calls("calls")[0]]
        inner_sizes, total = {x.name: x.num_bytes for x in inside}, launch.num_bytes
        for parameter in (x for x in inside if x.operation == "parameter"):
            readers, read = [x for x in inside if parameter.name in x.operands], 0
            for reader in readers:
                is_source = reader.operands[0] == parameter.name
                if is_source and reader.operation == "dynamic-update-slice":
                    total += inner_sizes[reader.operands[1]] - parameter.num_bytes
                elif is_source and reader.operation in ("slice", "dynamic-slice", "gather"):
                    read += reader.num_bytes
                else:
                    read += parameter.num_bytes
            total += min(read, parameter.num_bytes)
        return max(total, 0)

    def cost(self, name=None):
        """Of one pass through a computation, by the side of each branch that moves the least.

        A loop counts as often as it is known to run, or else once.
        """
        instructions, total = self.computations[name or self.entry], collections.Counter()
        sizes = {x.name: x.num_bytes for x in instructions}
        for x in instructions:
            if x.operation == "while":
                trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', x.attributes)
                once = self.cost(*x.calls("body"))
                if not trips:
                    once += self.cost(*x.calls("condition")) + collections.Counter(waits=1)
                total += {k: n * (int(trips[1]) if trips else 1) for k, n in once.items()}
            elif x.operation == "conditional":
                sides = x.calls(r"\w+_computations?")
                total += min(map(self.cost, sides), key=lambda cost: cost["bytes"])
                total["waits"] += 1
            elif x.operation == "call":
                total += self.cost(*x.calls("to_apply"))
            elif x.operation not in _FREE:
                total += {"launches": 1, "bytes": self._traffic(x, sizes)}
        return total

    def main_loop(self):
        """The body of the loop that launches the most in a pass: a chunk, a level or a draw."""
        loops = (x for body in self.computations.values() for x in body if x.operation == "while")
        return max(
            (x.calls("body")[0] for x in loops), key=lambda body: self.cost(body)["launches"]
        )
