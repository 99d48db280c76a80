"""Counting the work in the text of a program that XLA has compiled for a GPU.

Bytes are each kernel's operands and results, a sliced operand counting as its slice. A branch
counts as its cheaper side. A loop whose length depends on the data is counted apart, for one pass.
"""

import math
import re
from typing import NamedTuple

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
_SLICES = {"slice", "dynamic-slice", "gather"}
_IN_PLACE = {"dynamic-update-slice": 1, "scatter": 2}  # and which operand they write
_LINE = re.compile(r"\s*(ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(,.*)?$")


class Cost(NamedTuple):
    """``waits`` counts the branches and loop tests for which the device waits for its host."""

    kernels: int = 0
    bytes: int = 0
    waits: int = 0


class _Operation(NamedTuple):
    size: int
    kind: str
    operands: list[str]
    attributes: str


def _size(shapes: str) -> int:
    found = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        math.prod(int(k) for k in dims.split(",") if k) * int(bits or 8) // 8
        for bits, dims in found
    )


def _computations(text: str) -> dict[str, dict[str, _Operation]]:
    found: dict[str, dict[str, _Operation]] = {}
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
            current = found["ENTRY" if header[1] else header[2]] = {}
        elif parts := _LINE.match(line):
            _, name, shapes, kind, operands, attributes = parts.groups("")
            if kind == "custom-call":  # whose last result is the library's workspace
                shapes = re.sub(r", s8\[\d+\]\S*\)$", ")", shapes)
            names = re.findall(r"%([\w.-]+)", operands)
            current[name] = _Operation(_size(shapes), kind, names, attributes)
    return found


def _moved_by_fusion(body: dict[str, _Operation]) -> int:
    moved = list(body.values())[-1].size

    def read(name: str) -> int:
        size, total = body[name].size, 0
        for key, user in body.items():
            if name not in user.operands:
                continue
            if user.kind == "bitcast":
                total += read(key)
            elif user.operands[0] != name:
                total += size
            elif user.kind not in _IN_PLACE:
                total += user.size if user.kind in _SLICES else size
        return min(total, size)

    for name, operation in body.items():
        if operation.kind == "parameter":
            moved += read(name)
        elif operation.kind in _IN_PLACE:
            moved -= operation.size - body[operation.operands[_IN_PLACE[operation.kind]]].size
    return max(moved, 0)


def _total(costs: list[Cost]) -> Cost:
    return Cost(*map(sum, zip(*costs, strict=True)))


def count(text: str) -> tuple[Cost, list[Cost]]:
    """What runs once, and one pass of each loop of unknown length."""
    computations, loops = _computations(text), []

    def called(operation: _Operation, key: str) -> list[str]:
        found = re.findall(rf"\b(?:{key})=(\{{.*?\}}|%[\w.-]+)", operation.attributes)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    def of_operation(operation: _Operation, body: dict[str, _Operation]) -> Cost:
        if operation.kind in _FREE or operation.kind.endswith("-done"):
            return Cost()
        if operation.kind == "call":
            return of(*called(operation, "to_apply"))
        if operation.kind == "conditional":
            sides = called(operation, "branch_computations|true_computation|false_computation")
            return _total([min(map(of, sides)), Cost(waits=1)])
        if operation.kind == "while":
            one = of(*called(operation, "body"))
            if trips := re.search(r'known_trip_count":\{"n":"(\d+)', operation.attributes):
                return Cost(*(int(trips[1]) * part for part in one))
            test = _total([of(*called(operation, "condition")), Cost(waits=1)])
            loops.append(_total([one, test]))
            return test
        if operation.kind == "fusion":
            return Cost(1, _moved_by_fusion(computations[called(operation, "calls")[0]]))
        return Cost(1, operation.size + sum(body[name].size for name in set(operation.operands)))

    def of(name: str) -> Cost:
        body = computations[name]
        return _total([of_operation(operation, body) for operation in body.values()])

    return of("ENTRY"), loops
