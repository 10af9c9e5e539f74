"""The scalar program: one description behind the native loop, the model file and the exports."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from physid.arrays import Array
from physid.symbolic.operations import LEAVES, NUMPY

# (operation, *arguments); arguments are the positions of earlier nodes.
Node = tuple[Any, ...]
_LEAVES, _ARITHMETIC = frozenset(LEAVES), frozenset(("add", "sub", "mul", "div"))

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)


class Indexed(Protocol[T_co]):
    """The values of one kind of leaf: a list, a dict, an array or a tensor."""

    def __getitem__(self, index: int, /) -> T_co: ...


@dataclass(frozen=True)
class Program:
    """A vector function of the state x, the input u and the parameter vector p."""

    nodes: tuple[Node, ...] = ()
    roots: tuple[int, ...] = ()

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.nodes, self.roots))

    def __len__(self) -> int:
        return len(self.roots)

    def interpret(
        self, apply: Callable[..., T], constant: Callable[[float], T], **leaves: Indexed[Any]
    ) -> list[T]:
        """The roots in any algebra: `apply(operation, *values)` gives a node its meaning."""
        values: list[T] = []
        for node in self.nodes:
            if len(node) > 2:
                values.append(apply(node[0], *map(values.__getitem__, node[1:])))
            elif node[0] == "const":
                values.append(constant(node[1]))
            elif node[0] in LEAVES:
                values.append(leaves[node[0]][node[1]])
            else:
                values.append(apply(node[0], values[node[1]]))
        return [values[i] for i in self.roots]

    def evaluate(self, x: Array, u: Array, p: Array, **more: Array) -> Array:
        """Values at one point or at many: the last axis of every array holds the variables."""
        given = {"x": x, "u": u, "p": p, **more}
        leaves = {name: a.transpose(-1, *range(a.ndim - 1)) for name, a in given.items()}
        shapes = {a.shape[:-1] for a in given.values()} - {()} or {()}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop()
        result = np.empty((*shape, len(self)))
        with np.errstate(all="ignore"):
            values = self.interpret(lambda name, *a: NUMPY[name](*a), np.float64, **leaves)
        for column, value in enumerate(values):
            result[..., column] = value
        return result

    def used(self, kind: str) -> set[int]:
        """The indices of x, u or p that the program reads."""
        return set(self._leaves[kind])

    @cached_property
    def _leaves(self) -> dict[str, list[int]]:
        leaves: dict[str, list[int]] = {kind: [] for kind in LEAVES}
        for node in self.nodes:
            if node[0] in leaves:
                leaves[node[0]].append(node[1])
        return leaves


class Graph:
    """Builds programs. Equal nodes are shared (hash consing), and constant expressions fold away.

    So does the record of a call of `interp`, unless the program is `printable`.
    """

    def __init__(self, printable: bool = False) -> None:
        self._printable = printable
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        self._values: list[float | None] = []
        # Node 0 is zero, so that PyTorch's own zero filling is right on tensors of node numbers.
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def constant(self, value: float) -> int:
        return self._intern(("const", float(value) + 0.0))

    def leaves(self, kind: str, count: int) -> list[int]:
        return [self._intern((kind, index)) for index in range(count)]

    def value(self, node: int) -> float | None:
        """The node's value if it is a constant."""
        return self._values[node]

    def arguments(self, node: int) -> tuple[int, ...]:
        entry = self.nodes[node]
        return () if entry[0] in _LEAVES else entry[1:]

    def __call__(self, operation: str, *arguments: int) -> int:
        if operation in _ARITHMETIC:  # Most calls are these, and end here.
            a, b = self._values[arguments[0]], self._values[arguments[1]]
            if a is None and b is None:
                return self._intern((operation, *arguments))
            if operation == "mul" and a == 1:
                return arguments[1]
        values = [self._values[node] for node in arguments]
        if operation == "interp" and not self._printable:
            return arguments[0]
        if operation == "neg" and values[0] is not None:
            return self.constant(-values[0])
        if None not in values and operation != "table":
            with np.errstate(all="ignore"):
                return self.constant(float(NUMPY[operation](*map(np.float64, values))))
        folded = self._fold(operation, arguments, values)
        return self._intern((operation, *arguments)) if folded is None else folded

    def reduce(self, operation: str, nodes: Sequence[int], empty: float = 0.0) -> int:
        """Combine as a balanced tree, which keeps the chain of dependent operations short."""
        if len(nodes) <= 1:
            return int(nodes[0]) if len(nodes) else self.constant(empty)
        half = (len(nodes) + 1) // 2
        left, right = self.reduce(operation, nodes[:half]), self.reduce(operation, nodes[half:])
        return self(operation, left, right)

    def splice(self, program: Program, **leaves: Sequence[int] | Mapping[int, int]) -> list[int]:
        """Copy a program in, with the given nodes in place of its leaves."""
        own = {
            kind: {index: self._intern((kind, index)) for index in sorted(program.used(kind))}
            for kind in LEAVES[1:]
        }
        for kind, given in leaves.items():
            own[kind].update(given if isinstance(given, Mapping) else enumerate(given))
        return program.interpret(self, self.constant, **own)

    def ancestors(self, roots: Iterable[int]) -> list[int]:
        """The roots and all that they depend on, arguments first."""
        seen = set(roots)
        pending = list(seen)
        while pending:
            for node in self.arguments(pending.pop()):
                if node not in seen:
                    seen.add(node)
                    pending.append(node)
        return sorted(seen)

    def program(self, roots: Sequence[int]) -> Program:
        position = {node: i for i, node in enumerate(self.ancestors(roots))}
        nodes = []
        for node in position:
            own, arguments = self.nodes[node], self.arguments(node)
            nodes.append((own[0], *map(position.get, arguments)) if arguments else own)
        return Program(tuple(nodes), tuple(position[node] for node in roots))

    def _intern(self, node: Node) -> int:
        number = self._known.setdefault(node, len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
            self._values.append(node[1] if node[0] == "const" else None)
        return number

    def _fold(
        self, operation: str, arguments: tuple[int, ...], values: list[float | None]
    ) -> int | None:
        first, last = arguments[0], arguments[-1]
        match (operation, *values):
            case ("mul", 0.0, _) | ("mul", _, 0.0) | ("div", 0.0, _):
                return self.zero
            case ("add", 0.0, _) | ("mul", 1.0, _):
                return last
            case ("add" | "sub", _, 0.0) | ("mul" | "div" | "pow", _, 1.0):
                return first
            case ("sub", 0.0, _) | ("mul", -1.0, _):
                return self("neg", last)
            case ("mul", _, -1.0):
                return self("neg", first)
            case ("pow", _, 0.0):
                return self.one
            case ("neg", _) if self.nodes[first][0] == "neg":
                return self.nodes[first][1]
            case ("where", test, _, _) if test is not None or arguments[1] == last:
                return arguments[1] if test else last
        return None
