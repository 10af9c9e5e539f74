"""Reverse-mode derivatives of scalar programs.

Kinks follow PyTorch's conventions. Every trace is checked against PyTorch's own gradient.
"""

import math
from collections.abc import Callable, Container, Sequence
from functools import lru_cache

import numpy as np

from physid.arrays import Array
from physid.rollout.program import Graph, Program

_KINDS = ("x", "u", "p")
_PIECEWISE_CONSTANT = {"sign", "floor", "ceil", "rint", "trunc", "lt", "le", "eq", "cell"}


def pull_back(
    graph: Graph, roots: Sequence[int], seeds: Sequence[int], leaves: Sequence[int]
) -> list[int]:
    """The derivative of Σ seed·root with respect to each leaf."""
    parts = _parts(graph, roots, seeds, set(leaves))
    return [graph.reduce("add", parts[leaf]) if leaf in parts else graph.zero for leaf in leaves]


def _parts(
    graph: Graph, roots: Sequence[int], seeds: Sequence[int], leaves: Container[int]
) -> dict[int, list[int]]:
    """The terms of each node's cotangent."""
    order = graph.ancestors(roots)
    active = {node for node in order if node in leaves}
    for node in order:
        if graph.nodes[node][0] not in _PIECEWISE_CONSTANT and not active.isdisjoint(
            graph.arguments(node)
        ):
            active.add(node)
    parts: dict[int, list[int]] = {}
    for root, seed in zip(roots, seeds, strict=True):
        parts.setdefault(root, []).append(seed)
    for node in reversed(order):
        if node in active and node in parts:
            cotangent = graph.reduce("add", parts[node])
            if graph.nodes[node][0] == "at":
                table, index = graph.arguments(node)
                for position, entry in enumerate(graph.arguments(table)):
                    if entry in active:
                        here = graph("eq", index, graph.constant(position))
                        parts.setdefault(entry, []).append(
                            graph("where", here, cotangent, graph.zero)
                        )
                continue
            for position, argument in enumerate(graph.arguments(node)):
                if argument in active and cotangent != graph.zero:
                    share = _share(graph, node, position, cotangent)
                    parts.setdefault(argument, []).append(share)
    return parts


def sparse_jacobian(
    graph: Graph, roots: Sequence[int], leaves: Sequence[int]
) -> list[dict[int, int]]:
    """For each root, the entries that are not always zero, by the position of their leaf."""
    columns, rows = {leaf: j for j, leaf in enumerate(leaves)}, []
    for root in roots:
        parts = _parts(graph, [root], [graph.one], columns)
        reached = sorted(columns[node] for node in parts if node in columns)
        rows.append({j: entry for j in reached if (entry := graph.reduce("add", parts[leaves[j]]))})
    return rows


def jacobian(graph: Graph, roots: Sequence[int], leaves: Sequence[int]) -> list[list[int]]:
    rows = [[graph.zero] * len(leaves) for _ in roots]
    for row, entries in zip(rows, sparse_jacobian(graph, roots, leaves), strict=True):
        for j, entry in entries.items():
            row[j] = entry
    return rows


@lru_cache(maxsize=64)
def jacobian_entries(program: Program) -> tuple[Program, Array]:
    """Those by x, u and p that are not always zero, and for each its row, kind and index."""
    graph = Graph()
    roots = graph.splice(program)
    leaves = [i for i, node in enumerate(graph.nodes) if node[0] in _KINDS]
    rows = sparse_jacobian(graph, roots, leaves)
    named = [(i, *graph.nodes[leaves[j]]) for i, row in enumerate(rows) for j in row]
    places = np.array([(i, _KINDS.index(kind), j) for i, kind, j in named], np.intp)
    return graph.program([e for row in rows for e in row.values()]), places.reshape(-1, 3).T


@lru_cache(maxsize=64)
def jacobian_program(program: Program, **counts: int) -> Program:
    """The Jacobian by the leaves of each named kind (x=2, u=1), one row after another."""
    graph = Graph()
    leaves = [leaf for kind, count in counts.items() for leaf in graph.leaves(kind, count)]
    rows = jacobian(graph, graph.splice(program), leaves)
    return graph.program([entry for row in rows for entry in row])


def _share(g: Graph, node: int, position: int, cotangent: int) -> int:
    """What one argument receives of its node's cotangent."""
    operation, *arguments = g.nodes[node]
    own, other = arguments[position], arguments[-1 - position]
    # Branches select rather than multiply, so that an infinity on the dead side does no harm.
    match operation, position:
        case ("add", _) | ("sub", 0):
            return cotangent
        case ("sub", 1) | ("neg", _):
            return g("neg", cotangent)
        case "where", 0:
            return g.zero
        case "where", 1:
            return g("where", arguments[0], cotangent, g.zero)
        case "where", 2:
            return g("where", arguments[0], g.zero, cotangent)
        case "atleast" | "atmost", _:
            low, high = (other, own) if operation == "atleast" else (own, other)
            return g("where", g("lt" if position else "le", low, high), cotangent, g.zero)
        case "max" | "min", _:
            loses = g("lt", own, other) if operation == "max" else g("lt", other, own)
            half = g("mul", cotangent, g.constant(0.5))
            return g("where", loses, g.zero, g("where", g("eq", own, other), half, cotangent))
    return g("mul", cotangent, _slope(g, node, position))


def _slope(g: Graph, node: int, position: int) -> int:
    operation, *arguments = g.nodes[node]
    a, b, one = arguments[0], arguments[-1], g.one

    def square(value: int) -> int:
        return g("mul", value, value)

    def inverse(value: int) -> int:
        return g("div", one, value)

    match operation, position:
        case "mul", _:
            return arguments[1 - position]
        case ("div", 0) | ("log", _):
            return inverse(b)
        case "div", 1:
            return g("neg", g("mul", node, inverse(b)))
        case "pow", 0:
            slope = g("mul", b, g("pow", a, g("sub", b, one)))
            return g("where", g("eq", b, g.zero), g.zero, slope)
        case "pow", 1:
            flat = g("mul", g("eq", a, g.zero), g("le", g.zero, b))
            return g("where", flat, g.zero, g("mul", node, g("log", a)))
        case "atan2", _:
            radius = g("add", square(a), square(b))
            slope = g("div", g("neg", a) if position else b, radius)
            return g("where", g("eq", radius, g.zero), g.zero, slope)
    slopes: dict[str, Callable[[], int]] = {
        "abs": lambda: g("sign", a),
        "sqrt": lambda: g("div", g.constant(0.5), node),
        "exp": lambda: node,
        "expm1": lambda: g("add", node, one),
        "log1p": lambda: inverse(g("add", a, one)),
        "sin": lambda: g("cos", a),
        "cos": lambda: g("neg", g("sin", a)),
        "tan": lambda: g("add", one, square(node)),
        "asin": lambda: inverse(g("sqrt", g("sub", one, square(a)))),
        "acos": lambda: g("neg", slopes["asin"]()),
        "atan": lambda: inverse(g("add", one, square(a))),
        "sinh": lambda: g("cosh", a),
        "cosh": lambda: g("sinh", a),
        "tanh": lambda: g("sub", one, square(node)),
        "asinh": lambda: inverse(g("sqrt", g("add", square(a), one))),
        "acosh": lambda: inverse(g("sqrt", g("sub", square(a), one))),
        "atanh": lambda: inverse(g("sub", one, square(a))),
        "erf": lambda: g("mul", g.constant(2 / math.sqrt(math.pi)), g("exp", g("neg", square(a)))),
        "sigmoid": lambda: g("mul", node, g("sub", one, node)),
        "softplus": lambda: g("sigmoid", a),
    }
    return slopes[operation]()
