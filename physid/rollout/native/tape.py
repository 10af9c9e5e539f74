"""A large model's equations as data: a list of operations on whole arrays, which one loop runs.

Written out as IR, a few hundred states take many seconds to compile. On a tape they take none.
Nodes that are computed alike, such as those of the cells of a grid, are one operation.
"""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from physid.arrays import Array
from physid.rollout.native.ir import LANES, Block, Code, Value, write
from physid.rollout.native.jit import compiled
from physid.rollout.native.lanes import IN_LANES, Point, Writer, applied
from physid.rollout.native.lookup import cell, entry
from physid.symbolic.operations import ARITY, LEAVES
from physid.symbolic.program import Graph

# An operation, and what its code depends on: a constant exponent, or a table's constant entries.
Kind = tuple[str, Any]
# An instruction is its kind's number, a count, where its results go, and where each operand is.
_FIELDS = 6
# Every interpreter has these, so that most tapes share one.
_USUAL = ("copy", "gather", "add", "sub", "mul", "div", "neg", "abs", "sqrt", "max")
_SHORTEST_COPY = 2 * LANES


class _Instruction(NamedTuple):
    kind: Kind
    length: int
    first: int  # the slot of its first result
    operands: Sequence[int] | Array  # the first slot of each or, to gather, every slot


class TapeWriter(Writer):
    def __init__(self, graph: Graph, code: Code) -> None:
        super().__init__(graph, code)
        self._tapes: dict[tuple[int, ...], _Tape] = {}

    def point(self, roots: Iterable[int], **leaves: Sequence[Value]) -> Point:
        """Its values hold until the same roots are asked for again."""
        if (key := tuple(roots)) not in self._tapes:
            self.sort()
            self._tapes[key] = _Tape(self, key)
        return self._tapes[key].at(leaves)


class _Tape(Point):
    """Each node has a slot in one array. Operations run past their end, to fill the lanes."""

    def __init__(self, writer: Writer, roots: Sequence[int]) -> None:
        self._graph, self._code, self._varying = writer.graph, writer.code, writer.varying
        self._slots: dict[int, int] = {}
        self._size = 0
        self._ready: dict[tuple[int, ...], int] = {}  # operands that have been put side by side
        # Instructions to run once, and at every point.
        self._pending: tuple[list[_Instruction], list[_Instruction]] = [], []
        leaves, groups = self._sorted(self._graph.ancestors([self._graph.zero, *roots]))
        constants = leaves.pop("const")
        numbers = np.array([self._graph.value(node) for node in constants])
        self._slots = dict(zip(constants, range(len(numbers)), strict=True))
        self._allocate(len(numbers))
        self._spans: dict[str, tuple[int, int]] = {}
        for name, nodes in leaves.items():
            indices = [self._graph.nodes[node][1] for node in nodes]
            self._spans[name] = first, _ = self._allocate(max(indices) + 1), max(indices) + 1
            self._slots |= {node: first + i for node, i in zip(nodes, indices, strict=True)}
        for kind, nodes in groups:
            self._schedule(kind, nodes)
        self._work = self._code.local(self._size)
        with self._code.at_entry():
            write(self._work, Block(self._code.data(numbers), len(numbers)))
            for name in {"p", "size"} & set(self._spans):
                first, count = self._spans.pop(name)
                write(self._work.at(first), Block(self._code[name], count))
            self._run(self._pending[0])

    def at(self, leaves: dict[str, Sequence[Value]]) -> Point:
        for name, (first, count) in self._spans.items():
            write(self._work.at(first), leaves[name][:count])
        self._run(self._pending[1])
        return self

    def scalar(self, root: int) -> Value:
        return self._work.load(self._slots[root])

    def scalars(self, nodes: Sequence[int]) -> Sequence[Value]:
        if len(nodes) <= LANES:
            return [self.scalar(node) for node in nodes]
        slots = np.array([self._slots[node] for node in nodes])
        if (np.diff(slots) == 1).all():
            return Block(self._work.at(int(slots[0])), len(nodes))
        place = self._code.local(len(nodes) + LANES)
        with self._place(not self._varying.isdisjoint(nodes)):
            self._run(_assembly(slots, 0), place)
        return Block(place, len(nodes))

    singly = scalars

    def _sorted(
        self, nodes: list[int]
    ) -> tuple[dict[str, list[int]], list[tuple[Kind, list[int]]]]:
        """The leaves by name, and the rest in groups of one shape, each after what it needs."""
        graph, varying = self._graph, self._varying
        leaves: dict[str, list[int]] = {}
        groups: dict[tuple[bool, Kind, Hashable], tuple[int, list[int]]] = {}
        shapes: dict[int, Hashable] = {}
        for node in nodes:
            operation, *arguments = graph.nodes[node]
            if operation in LEAVES:
                leaves.setdefault(operation, []).append(node)
                shapes[node] = operation
                continue
            varies = node in varying
            detail: Hashable = None
            if operation == "pow":
                detail = graph.value(arguments[1])
            elif operation in ("cell", "at"):
                detail = arguments[0], *map(graph.value, graph.arguments(arguments[0]))
            own = [None if varies and i not in varying else shapes[i] for i in arguments]
            key = varies, (operation, node if operation == "table" else detail), tuple(own)
            shapes[node], members = groups.setdefault(key, (len(groups), []))
            members.append(node)
        ordered = sorted(groups.items(), key=lambda group: group[0][0])
        return leaves, [(key[1], members) for key, (_, members) in ordered]

    def _allocate(self, count: int) -> int:
        first, self._size = self._size, self._size + count + LANES + -count % LANES
        return first

    def _schedule(self, kind: Kind, nodes: list[int]) -> None:
        graph, (operation, detail), varies = self._graph, kind, nodes[0] in self._varying
        if operation == "table":
            self._slots[nodes[0]] = self._side_by_side(graph.arguments(nodes[0]))
            return
        # In the order of an operand, and round again where it repeats, that is one run of slots.
        leading = next(
            i for i, own in enumerate(graph.arguments(nodes[0])) if (own in self._varying) == varies
        )
        seen: Counter[int] = Counter()
        order = {}
        for node in nodes:
            slot = self._slots[graph.nodes[node][1 + leading]]
            seen[slot] += 1
            order[node] = seen[slot], slot
        nodes = sorted(nodes, key=order.__getitem__)
        columns = list(zip(*map(graph.arguments, nodes), strict=True))
        if operation in ("cell", "at"):
            kind, columns[0] = (operation, detail[1:]), columns[0][:1]
        operands, first = list(map(self._side_by_side, columns)), self._allocate(len(nodes))
        self._pending[varies].append(_Instruction(kind, len(nodes), first, operands))
        self._slots.update(zip(nodes, range(first, first + len(nodes)), strict=True))

    def _side_by_side(self, nodes: tuple[int, ...]) -> int:
        slots = [self._slots[node] for node in nodes]
        if slots == list(range(slots[0], slots[0] + len(slots))):
            return slots[0]
        if nodes not in self._ready:
            self._ready[nodes] = first = self._allocate(len(nodes))
            varies = not self._varying.isdisjoint(nodes)
            self._pending[varies].extend(_assembly(np.array(slots), first))
        return self._ready[nodes]

    def _run(self, instructions: list[_Instruction], results: Value | None = None) -> None:
        if not instructions:
            return
        usual = [(name, None) for name in _USUAL]
        kinds = (*usual, *sorted({each[0] for each in instructions} - {*usual}, key=repr))
        rows, lists = np.zeros((len(instructions), _FIELDS), dtype=np.int64), []
        end = rows.size
        for row, (kind, count, first, operands) in zip(rows, instructions, strict=True):
            if kind[0] == "gather":
                lists.append(operands)
                operands, end = [end], end + count
            row[: 3 + len(operands)] = kinds.index(kind), count, first, *operands
        tape = self._code.data(np.concatenate([rows.ravel(), *lists], dtype=np.int64))
        interpreter = compiled(_interpreter, kinds)
        arguments = tape, self._work, results or self._work, self._code.constant(len(rows), "i64")
        self._code.invoke(interpreter, interpreter.address, *arguments)


def _assembly(slots: Array, first: int) -> list[_Instruction]:
    """Instructions that put these slots side by side: long runs are copied, the rest gathered."""
    edges = np.flatnonzero(np.diff(slots, prepend=-2, append=-2) != 1)
    long = np.flatnonzero(np.diff(edges) >= _SHORTEST_COPY)
    instructions: list[_Instruction] = []
    done = 0
    for start, stop in [*zip(edges[long], edges[long + 1], strict=True), (len(slots), 0)]:
        if start > done:
            gather = _Instruction(("gather", None), start - done, first + done, slots[done:start])
            instructions.append(gather)
        if stop:
            copy = _Instruction(("copy", None), stop - start, first + start, [slots[start]])
            instructions.append(copy)
        done = stop
    return instructions


def _interpreter(kinds: tuple[Kind, ...]) -> Code:
    code = Code(("tape", "work", "results"), ["length"], inner=True)
    with code.loop(0, code["length"] * _FIELDS, _FIELDS) as at:
        number, count, first, *places = (
            code["tape"].load(at + i, element="i64") for i in range(_FIELDS)
        )
        results, operands = code["results"].at(first), [code["work"].at(i) for i in places]
        for operation, detail in code.cases(number, kinds):
            width = LANES if operation in IN_LANES or operation == "copy" else 1
            with code.loop(0, count, width) as i:
                if operation == "gather":
                    value = code["work"].load(code["tape"].load(places[0] + i, element="i64"))
                elif operation == "cell":
                    value = cell(operands[0], detail, operands[1].load(i))
                elif operation == "at":
                    value = entry(operands[0], len(detail), operands[1].load(i))
                else:
                    values = [each.load(i, width) for each in operands[: ARITY.get(operation, 1)]]
                    value = values[0] if operation == "copy" else applied(operation, values, detail)
                results.store(i, value)
    return code
