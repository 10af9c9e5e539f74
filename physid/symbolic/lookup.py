"""Lookup tables as nodes: a search among the knots, and loads at the cell that it finds."""

from collections.abc import Sequence

from physid.symbolic.program import Graph


def interpolated(g: Graph, at: Sequence[int], knots: Sequence[int], values: int) -> int:
    """Linear in each of one or two variables, and constant beyond the knots.

    `knots` and `values` are table nodes. The values come row by row.
    """

    def load(table: int, index: int, offset: int = 0) -> int:
        return g("at", table, g("add", index, g.constant(offset)))

    def between(low: int, high: int, fraction: int) -> int:
        return g("add", low, g("mul", fraction, g("sub", high, low)))

    cells, fractions = [], []
    for x, table in zip(at, knots, strict=True):
        first, *_, last = g.arguments(table)
        cells.append(cell := g("cell", table, x))
        low, high, inside = load(table, cell), load(table, cell, 1), g("atleast", x, first)
        fractions.append(g("div", g("sub", g("atmost", inside, last), low), g("sub", high, low)))
    width = len(g.arguments(knots[-1]))
    corner = g("add", g("mul", cells[0], g.constant(width)), cells[1]) if at[1:] else cells[0]
    rows = [
        between(load(values, corner, row), load(values, corner, row + 1), fractions[-1])
        for row in (0, width)[: len(at)]
    ]
    value = between(rows[0], rows[1], fractions[0]) if at[1:] else rows[0]
    return g("interp", value, *at, *knots, values)
