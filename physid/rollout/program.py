"""The scalar program: one description behind the native loop, the model file and the exports."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.rollout.operations import LEAVES, NUMPY

# (operation, *arguments); arguments are the positions of earlier nodes.
Node = tuple[Any, ...]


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
        self, apply: Callable[..., Any], constant: Callable[[float], Any], **leaves: Any
    ) -> list[Any]:
        """The roots in any algebra: `apply(operation, *values)` gives a node its meaning."""
        values: list[Any] = []
        for operation, *arguments in self.nodes:
            if operation == "const":
                values.append(constant(arguments[0]))
            elif operation in LEAVES:
                values.append(leaves[operation][arguments[0]])
            else:
                values.append(apply(operation, *(values[i] for i in arguments)))
        return [values[i] for i in self.roots]

    def evaluate(self, x: Array, u: Array, p: Array, **more: Array) -> Array:
        """Values at one point or at many: the last axis of every array holds the variables."""
        given = {"x": x, "u": u, "p": p, **more}
        leaves = {name: np.moveaxis(array, -1, 0) for name, array in given.items()}
        result = np.empty(
            (*np.broadcast_shapes(*(a.shape[:-1] for a in given.values())), len(self))
        )
        with np.errstate(all="ignore"):
            values = self.interpret(lambda name, *a: NUMPY[name](*a), np.float64, **leaves)
        for column, value in enumerate(values):
            result[..., column] = value
        return result

    def used(self, kind: str) -> set[int]:
        """The indices of x, u or p that the program reads."""
        return {node[1] for node in self.nodes if node[0] == kind}


class Graph:
    """Builds programs. Equal nodes are shared, and constants, zeros and ones fold away.

    So does the record of a call of `interp`, unless the program is `printable`.
    """

    def __init__(self, printable: bool = False) -> None:
        self._printable = printable
        self.nodes: list[Node] = []
        self._known: dict[Node, int] = {}
        # Node 0 is zero, so that PyTorch's own zero filling is right on tensors of node numbers.
        self.zero = self.constant(0.0)
        self.one = self.constant(1.0)

    def constant(self, value: float) -> int:
        return self._intern(("const", float(value) + 0.0))

    def leaves(self, kind: str, count: int) -> list[int]:
        return [self._intern((kind, index)) for index in range(count)]

    def value(self, node: int) -> float | None:
        """The node's value if it is a constant."""
        operation, payload, *_ = self.nodes[node]
        return payload if operation == "const" else None

    def arguments(self, node: int) -> tuple[int, ...]:
        entry = self.nodes[node]
        return () if entry[0] in LEAVES else entry[1:]

    def __call__(self, operation: str, *arguments: int) -> int:
        values = [self.value(node) for node in arguments]
        if operation == "interp" and not self._printable:
            return arguments[0]
        if None not in values and operation != "table":
            with np.errstate(all="ignore"):
                return self.constant(NUMPY[operation](*map(np.float64, values)))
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
            fresh = set(self.arguments(pending.pop())) - seen
            seen |= fresh
            pending.extend(fresh)
        return sorted(seen)

    def program(self, roots: Sequence[int]) -> Program:
        position = {node: i for i, node in enumerate(self.ancestors(roots))}
        nodes = []
        for node in position:
            arguments = [position[i] for i in self.arguments(node)]
            nodes.append((self.nodes[node][0], *arguments) if arguments else self.nodes[node])
        return Program(tuple(nodes), tuple(position[node] for node in roots))

    def _intern(self, node: Node) -> int:
        if node not in self._known:
            self._known[node] = len(self.nodes)
            self.nodes.append(node)
        return self._known[node]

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
