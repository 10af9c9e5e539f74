"""Discontinuities of the physics, such as dry friction, within a substep of fixed cost.

Across a jump any method is of first order, and where friction sticks it chatters. So each switch is
held over a substep, at the share of it that is predicted to lie on the positive side. Where both
sides push towards the switch, that is the share which ends on it: Filippov's sliding motion, as in
time stepping (Acary and Brogliato 2008, Numerical Methods for Nonsmooth Dynamical Systems). The
error is then of second order, and the step's derivatives see the switch move.
"""

import math
from typing import NamedTuple

from physid.symbolic.derivatives import sparse_jacobian
from physid.symbolic.operations import LEAVES
from physid.symbolic.program import Graph, Program

# In place of a share: the switch is not held, and each stage looks at it.
_FREE = -1.0
# Of projected Gauss-Seidel, for switches that act on each other.
_ITERATIONS = (1, 3)
_COMPARISONS = ("lt", "le", "eq")
_STAIRS = ("sign", "floor", "ceil", "rint", "trunc")


class Switched(NamedTuple):
    field: Program  # whose inputs go on with the shares
    shares: dict[Program, int]  # over a substep of length p[0], with the iterations that each took
    surfaces: Program  # the switching functions, whose signs are the switches


def switched(field: Program, n_inputs: int) -> Switched:
    """`field` has its values filled in."""
    g = Graph()
    x, (h,) = g.leaves("x", len(field)), g.leaves("p", 1)
    sharp = g.splice(Program(field.nodes, tuple(range(len(field.nodes)))))
    sides = _sides(g, field, sharp)
    found = list(dict.fromkeys(surface for surface, _ in sides.values()))
    pairs = zip(found, sparse_jacobian(g, found, x), strict=True)
    gradients = {surface: gradient for surface, gradient in pairs if gradient}
    places = g.leaves("u", n_inputs + len(gradients))[n_inputs:]
    leaves = dict(zip(gradients, places, strict=True))
    shares = {i: (leaves[surface], up) for i, (surface, up) in sides.items() if surface in leaves}
    roots = _holding(g, field, sharp, shares)
    predicted = dict.fromkeys(range(n_inputs, n_inputs + len(leaves)), g.constant(_FREE))
    rows = [g.program([roots[i] for i in gradient]) for gradient in gradients.values()]
    ways: dict[Program, int] = {}
    for iteration in range(1, max(_ITERATIONS) + 1):
        for place, surface, own in zip(predicted, gradients, rows, strict=True):
            changes = []
            for side in (g.zero, g.one):
                rates = g.splice(own, u=predicted | {place: side})
                terms = [
                    g("mul", *two) for two in zip(gradients[surface].values(), rates, strict=True)
                ]
                changes.append(g("mul", h, g.reduce("add", terms)))
            predicted[place] = _share(g, surface, *changes)
        if predicted and iteration in _ITERATIONS:
            ways.setdefault(g.program(list(predicted.values())), iteration)
    return Switched(g.program(roots), ways, g.program(list(gradients)))


def _sides(g: Graph, field: Program, sharp: list[int]) -> dict[int, tuple[int, bool]]:
    """Each test's switching function, and whether it rises with that. v > 0 and v < 0 share one."""
    choices = {node[1:] for node in field.nodes if node[0] == "where"}
    exchanges = {test for test, a, b in choices if (test, b, a) in choices}
    sides = {}
    for i, (operation, *arguments) in enumerate(field.nodes):
        if operation not in ("lt", "le", "sign"):
            continue
        # Half an exchange of two pivots would be singular.
        if i in exchanges and all(field.nodes[j][0] in ("abs", "const") for j in arguments):
            continue
        high, low = sharp[arguments[-1]], g.zero if operation == "sign" else sharp[arguments[0]]
        surface, up = g("sub", max(high, low), min(high, low)), high > low
        if g.nodes[surface][0] == "neg":
            surface, up = g.nodes[surface][1], not up
        if g.nodes[surface][0] == "sub" and (pair := g.arguments(surface))[0] < pair[1]:
            surface, up = g("sub", pair[1], pair[0]), not up
        sides[i] = surface, up
    return sides


def _holding(
    g: Graph, field: Program, sharp: list[int], shares: dict[int, tuple[int, bool]]
) -> list[int]:
    """The field with these tests at their shares."""
    held, truths = list(sharp), set()
    for i, (operation, *arguments) in enumerate(field.nodes):
        if operation in LEAVES:
            truths |= {i} if g.value(sharp[i]) in (0, 1) else set()
            continue
        if operation in _COMPARISONS or (
            operation in ("where", "mul", "min", "max") and truths.issuperset(arguments)
        ):
            truths.add(i)
        values = [held[j] for j in arguments]
        if i in shares:
            share, up = shares[i]
            value = share if up else g("sub", g.one, share)
            if operation == "sign":
                value = g("sub", g("add", value, value), g.one)
            held[i] = g("where", g("lt", share, g.zero), sharp[i], value)
        elif operation == "where":
            test, gap = sharp[arguments[0]], g("sub", *values[1:])
            # The branch that is not taken may well be infinite.
            gap = g("where", g("lt", g("abs", gap), g.constant(math.inf)), gap, g.zero)
            more = g.zero if values[0] == test else g("mul", g("sub", values[0], test), gap)
            held[i] = g("add", g("where", test, *values[1:]), more)
        elif operation == "eq" and arguments[0] in truths and values[1] == g.zero:
            held[i] = g("sub", g.one, values[0])
        elif operation not in (*_COMPARISONS, *_STAIRS):
            held[i] = g(operation, *values)
    return [held[root] for root in field.roots]


def _share(g: Graph, surface: int, below: int, above: int) -> int:
    """From the switching function's change over the substep, on its negative and positive sides."""

    def positive(value: int) -> int:
        return g("lt", g.zero, value)

    def negative(value: int) -> int:
        return g("lt", value, g.zero)

    def ratio(test: int, top: int, bottom: int, otherwise: int) -> int:
        return g("where", test, g("div", top, g("where", test, bottom, g.one)), otherwise)

    low_end, high_end = g("add", surface, below), g("add", surface, above)
    falling = ratio(negative(high_end), surface, g("neg", above), g.one)
    rising = ratio(positive(low_end), low_end, below, g.zero)
    on_surface = g("where", negative(above), g.zero, g.constant(_FREE))
    on_surface = g("where", positive(below), g.one, on_surface)
    crossing = g(
        "where", positive(surface), falling, g("where", negative(surface), rising, on_surface)
    )
    gap = g("sub", below, above)
    attracts = g.reduce("mul", [g("le", g.zero, below), g("le", above, g.zero), positive(gap)])
    ends_on_it = g.reduce("mul", [attracts, positive(low_end), negative(high_end)])
    return ratio(ends_on_it, low_end, gap, crossing)
