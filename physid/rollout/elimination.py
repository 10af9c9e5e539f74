"""The symbolic LU factorisation of I - h·∂f/∂x, worked out once for a model.

Rows are never exchanged. The diagonal of that matrix is safe at short steps, and a step whose
solve goes wrong is rejected.
"""

import heapq
from collections.abc import Mapping, Sequence


def elimination(
    matrix: Sequence[Sequence[int] | Mapping[int, int]],
) -> tuple[list[int], list[list[int]]]:
    """An order of the rows that fills few zeros in, and the columns that each then has.

    The columns come in that order too. A row of `matrix` is false where it is always zero, or is a
    dict of the other entries.
    """
    pattern = [row.items() if isinstance(row, Mapping) else enumerate(row) for row in matrix]
    rows = [{j for j, entry in row if entry} | {i} for i, row in enumerate(pattern)]
    columns: list[set[int]] = [set() for _ in rows]
    for i, row in enumerate(rows):
        for j in row:
            columns[j].add(i)
    order, left = [], set(range(len(rows)))

    def markowitz_count(i: int) -> tuple[int, int]:
        """Markowitz (1957) takes the pivot whose row and column meet in the fewest places."""
        return len(rows[i] & left) * len(columns[i] & left), i

    queue = sorted(map(markowitz_count, left))
    while left:
        pivot = (least := heapq.heappop(queue))[1]
        if pivot not in left or least != markowitz_count(pivot):
            continue
        order.append(pivot)
        left.remove(pivot)
        below, beside = columns[pivot] & left, rows[pivot] & left
        for i in below:
            rows[i] |= beside
        for j in beside:
            columns[j] |= below
        for i in below | beside:
            heapq.heappush(queue, markowitz_count(i))
    place = {row: position for position, row in enumerate(order)}
    return order, [sorted(rows[i], key=place.__getitem__) for i in order]
