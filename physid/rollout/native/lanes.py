"""Writing scalar nodes as IR: alike nodes share vector lanes, and constants of time are hoisted.

The packing is superword-level parallelism (Larsen and Amarasinghe, 2000).
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext

from physid.rollout.native.elementary import INLINE, small_angle
from physid.rollout.native.ir import LANES, Block, Code, Value, write
from physid.rollout.native.lookup import cell, entry, table
from physid.symbolic.program import Graph

_INTRINSICS = {"abs": "fabs", **{name: name for name in ("sqrt", "floor", "ceil", "rint", "trunc")}}
_ARITHMETIC = {"add", "sub", "mul", "div"}
_COMPARISONS = {"lt": "olt", "le": "ole", "eq": "oeq"}
_EXTREMES = {"max": "olt", "atleast": "olt", "min": "ogt", "atmost": "ogt"}
IN_LANES = {*INLINE, *_INTRINSICS, *_ARITHMETIC, *_COMPARISONS, *_EXTREMES, "neg", "sign", "where"}
_DEEPEST_PACK = 60


class Writer:
    """Writes the nodes of one graph into one kernel, and keeps what does not change over time."""

    def __init__(self, graph: Graph, code: Code) -> None:
        self.graph, self.code = graph, code
        self.hoisted: dict[int | tuple[int, ...], Value] = {}
        self.varying: set[int] = set()
        self._sorted = 0

    def point(self, roots: Iterable[int], **leaves: Sequence[Value]) -> "Point":
        """Start on `roots` at the given values of x, u and seed."""
        self.sort()
        return Point(self, roots, leaves)

    def sort(self) -> None:
        """Bring `varying` up to date with the graph."""
        graph = self.graph
        for node in range(self._sorted, len(graph.nodes)):
            moves = graph.nodes[node][0] in ("x", "u", "seed")
            if moves or not self.varying.isdisjoint(graph.arguments(node)):
                self.varying.add(node)
        self._sorted = len(graph.nodes)


class Point:
    """The nodes at one value of the varying leaves. Use it within one block of the kernel."""

    def __init__(
        self, writer: Writer, roots: Iterable[int], leaves: dict[str, Sequence[Value]]
    ) -> None:
        self._writer, self._graph, self._code = writer, writer.graph, writer.code
        self._leaves = leaves
        self._values: dict[int | tuple[int, ...], Value] = {}
        # Those of another point may lie in a branch that was not taken.
        self._code.small_angles.clear()
        for level in self._elementary_levels(roots):
            # Arguments and their rare branches come first, which leaves the rest one straight run.
            for pack in level:
                operation = self._graph.nodes[pack[0]][0]
                argument = self.vector([self._graph.arguments(node)[0] for node in pack])
                if operation in ("sin", "cos"):
                    small_angle(argument)
            for pack in level:
                self.vector(pack)

    def scalar(self, root: int) -> Value:
        pending = [root]
        while pending:
            node = pending[-1]
            known = self._known(node)
            if node in known:
                pending.pop()
                continue
            missing = [i for i in self._graph.arguments(node) if i not in self._known(i)]
            pending.extend(reversed(missing))
            if not missing:
                with self._place(node in self._writer.varying):
                    known[node] = self._write(node)
        return self._known(root)[root]

    def scalars(self, nodes: Sequence[int]) -> Sequence[Value]:
        """The nodes' values; in lanes if there are enough to make up for the packing."""
        if len(nodes) >= 2 * LANES:
            for pack in _packs(nodes, least=LANES):
                self.vector(pack)
        return self.singly(nodes)

    def singly(self, nodes: Sequence[int]) -> Sequence[Value]:
        return [self.scalar(node) for node in nodes]

    def in_memory(self, nodes: Sequence[int]) -> Value:
        """Where a loop finds the nodes' values."""
        if isinstance(values := self.scalars(nodes), Block):
            return values.place
        write(place := self._code.local(len(values)), values)
        return place

    def vector(self, nodes: Sequence[int], depth: int = 0) -> Value:
        key, varies = tuple(nodes), not self._writer.varying.isdisjoint(nodes)
        known = self._values if varies else self._writer.hoisted
        if key in known:
            return known[key]
        if varies and depth < _DEEPEST_PACK and self._alike(key):
            columns = zip(*map(self._graph.arguments, key), strict=True)
            operands = [self.vector(column, depth + 1) for column in columns]
            known[key] = applied(self._graph.nodes[key[0]][0], operands)
            for lane, node in enumerate(key):
                if node in self._writer.varying and node not in known:
                    known[node] = known[key].lane(lane)
        else:
            values = [self.scalar(node) for node in key]
            with self._place(varies):
                known[key] = self._code.pack(values)
        return known[key]

    def _alike(self, nodes: tuple[int, ...]) -> bool:
        operations = {self._graph.nodes[node][0] for node in nodes}
        fresh = {node for node in nodes if node not in self._values}
        return len(operations) == 1 and operations <= IN_LANES and len(fresh) > 1

    def _elementary_levels(self, roots: Iterable[int]) -> list[list[list[int]]]:
        """Packs of calls of one costly function, in levels that each wait on the one before."""
        level: dict[int, int] = {}
        groups: dict[tuple[int, str], list[int]] = {}
        for node in self._graph.ancestors(roots):
            operation = self._graph.nodes[node][0]
            level[node] = max((level[i] for i in self._graph.arguments(node)), default=0)
            if operation in INLINE and node in self._writer.varying:
                level[node] += 1
                groups.setdefault((level[node], operation), []).append(node)
        # In order of argument, a function and its derivative fall into matching lanes.
        levels: dict[int, list[list[int]]] = {}
        for key in sorted(groups):
            nodes = sorted(groups[key], key=self._graph.arguments)
            levels.setdefault(key[0], []).extend(_packs(nodes, least=2))
        return list(levels.values())

    def _known(self, node: int) -> dict[int | tuple[int, ...], Value]:
        return self._values if node in self._writer.varying else self._writer.hoisted

    def _place(self, varies: bool) -> AbstractContextManager[None]:
        return nullcontext() if varies else self._code.at_entry()

    def _write(self, node: int) -> Value:
        operation, *arguments = self._graph.nodes[node]
        if operation == "const":
            return self._code.constant(arguments[0])
        if operation in ("p", "size"):
            return self._code[operation].load(arguments[0])
        if operation in self._leaves:
            return self._leaves[operation][arguments[0]]
        operands = [self._known(i)[i] for i in arguments]
        if operation in ("table", "cell", "at"):
            entries = arguments if operation == "table" else self._graph.arguments(arguments[0])
            constants = [self._graph.value(each) for each in entries]
            if operation == "table":
                return table(self._code, operands, constants)
            if operation == "cell":
                return cell(operands[0], constants, operands[1])
            return entry(operands[0], len(entries), operands[1])
        exponent = self._graph.value(arguments[1]) if operation == "pow" else None
        return applied(operation, operands, exponent)


def _packs(nodes: Sequence[int], least: int) -> list[list[int]]:
    """Groups that fill the lanes, leaving out a last one of fewer than `least` nodes."""
    groups = [list(nodes[i : i + LANES]) for i in range(0, len(nodes) - least + 1, LANES)]
    return [group + group[-1:] * (LANES - len(group)) for group in groups]


def _simple_power(base: Value, exponent: float) -> Value:
    """A whole or half power, by products and one root."""
    if exponent < 0:
        return base.like(1) / _simple_power(base, -exponent)
    if exponent <= 1:
        return base if exponent == 1 else base.call("llvm.sqrt")
    if exponent % 2 == 0:
        half = _simple_power(base, exponent / 2)
        return half * half
    return _simple_power(base, exponent - 1) * base


def applied(operation: str, operands: Sequence[Value], exponent: float | None = None) -> Value:
    """`exponent` is a power's, if it is a constant."""
    a, b = operands[0], operands[-1]
    if exponent is not None and abs(exponent) <= 32 and (2 * exponent).is_integer():
        return _simple_power(a, exponent)
    if operation in _ARITHMETIC:
        return a.binary(operation, b)
    if operation in INLINE:
        return INLINE[operation](a)
    if operation in _INTRINSICS:
        return a.call(f"llvm.{_INTRINSICS[operation]}")
    if operation in _COMPARISONS:
        return a.compare(_COMPARISONS[operation], b).select(1, 0)
    if operation in _EXTREMES:
        # A NaN in either place must come through, as it does in PyTorch.
        takes_b = a.compare(_EXTREMES[operation], b).binary("or", b.compare("uno", b))
        return takes_b.select(b, a)
    match operation:
        case "neg":
            return -a
        case "sign":
            return a.compare("ogt", 0).select(1, a.compare("olt", 0).select(-1, 0))
        case "where":
            return a.compare("une", 0).select(operands[1], b)
    return a.call(operation, *operands[1:])
