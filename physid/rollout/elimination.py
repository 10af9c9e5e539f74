"""The shape of Gaussian elimination on I - h·∂f/∂x, worked out once for a model.

Rows are never exchanged. The diagonal of that matrix is safe at short steps, and a step whose
solve goes wrong is rejected.
"""

from collections.abc import Sequence


def elimination(matrix: Sequence[Sequence[object]]) -> tuple[list[int], list[list[int]]]:
    """An order of the rows that fills few zeros in, and the columns that each then has.

    The columns come in that order too. An entry of `matrix` is false where it is always zero.
    """
    rows = [{j for j, entry in enumerate(row) if entry} | {i} for i, row in enumerate(matrix)]
    columns = [{i for i, row in enumerate(rows) if j in row} for j in range(len(rows))]
    order, left = [], set(range(len(rows)))
    while left:
        # Markowitz's rule: the pivot whose row and column meet in the fewest places.
        pivot = min(left, key=lambda i: (len(rows[i] & left) * len(columns[i] & left), i))
        order.append(pivot)
        left.remove(pivot)
        below, beside = columns[pivot] & left, rows[pivot] & left
        for i in below:
            rows[i] |= beside
        for j in beside:
            columns[j] |= below
    place = {row: position for position, row in enumerate(order)}
    return order, [sorted(rows[i], key=place.__getitem__) for i in order]
