"""Covering arrays, built greedily a row at a time (AETG: Cohen and others, 1997)."""

import random
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from itertools import combinations

Groups = Mapping[str, Iterable[str]]
Row = tuple[str, ...]
_CANDIDATES = 5
# Wider rows are fewer, but slow to compile, and one feature may bypass the code of another.
_WIDTH = 11


def allowed_pairs(groups: Groups, forbidden: Collection[frozenset[str]]) -> list[tuple[str, str]]:
    return [
        (a, b)
        for first, second in combinations(groups.values(), 2)
        for a in first
        for b in second
        if frozenset((a, b)) not in forbidden
    ]


def covering(
    groups: Groups,
    forbidden: Collection[frozenset[str]],
    seed: int,
    covers: Callable[[str, str], set[Hashable]] = lambda a, b: {frozenset((a, b))},
) -> list[Row]:
    """Rows with at most one name of each group and no forbidden pair, which cover all that pairs
    can. By default, a pair covers itself alone.
    """
    rng, pairs = random.Random(seed), allowed_pairs(groups, forbidden)
    gives = {pair: covers(*pair) for pair in pairs}
    gives |= {(b, a): own for (a, b), own in gives.items()}
    order = [name for group in groups.values() for name in group]
    missing, rows = set().union(*gives.values()), []

    def covered(row: Iterable[str]) -> set[Hashable]:
        return missing & set().union(*(gives[pair] for pair in combinations(row, 2)))

    def grown(row: list[str]) -> list[str]:
        while len(row) < _WIDTH:
            gains = {
                name: len(missing & set().union(*(gives[name, other] for other in row)))
                for name in rng.sample(order, len(order))
                if all((name, other) in gives for other in row)
            }
            if not any(gains.values()):
                break
            row.append(max(gains, key=gains.__getitem__))
        return row

    while missing:
        open_pairs = [pair for pair in pairs if gives[pair] & missing]
        candidates = [grown(list(rng.choice(open_pairs))) for _ in range(_CANDIDATES)]
        best = max(candidates, key=lambda row: len(covered(row)))
        missing -= covered(best)
        rows.append(tuple(sorted(best, key=order.index)))
    return rows
