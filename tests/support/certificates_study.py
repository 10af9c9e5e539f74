"""What the tests share with scripts/studies/certificates.py."""

from collections import Counter
from itertools import combinations
from typing import NamedTuple

import numpy as np

from physid.analysis.sparsity.certificate import certify_sparsity
from physid.arrays import Array

KINDS = ("plain", "correlated", "near-duplicate", "badly scaled", "redundant", "decoy", "wide")
REQUIRED_SHARE = 0.75
EXAMPLE_SUPPORT = (0, 6)


class Problem(NamedTuple):
    P: Array
    Q: Array
    y: Array
    noise_bound: float


def random_problem(seed: int, kind: str) -> Problem:
    """Up to three true terms among five to eight, with noise from negligible to swamping."""
    rng = np.random.default_rng(seed)
    m, n, n_true = rng.integers(5, 9), rng.integers(0, 4), rng.integers(1, 4)
    rows = m + n - 1 if kind == "wide" else rng.integers(15, 60)
    P, Q = rng.normal(size=(rows, n)), rng.normal(size=(rows, m))
    if kind == "correlated":
        Q += rng.uniform(1, 4) * rng.normal(size=(rows, 1)) + P @ rng.normal(size=(n, m))
    if kind in ("near-duplicate", "badly scaled"):
        Q[:, 1] = Q[:, 0] + 10 ** rng.uniform(-9, 0) * rng.normal(size=rows)
    if kind == "redundant":
        P = np.column_stack([P, P @ rng.normal(size=n)])
        Q[:, 0], Q[:, 1] = P @ rng.normal(size=n + 1), -2 * Q[:, 2]

    true = rng.choice(m, n_true, replace=False)
    signal = Q[:, true] @ (rng.choice([-1, 1], n_true) * rng.uniform(0.2, 2, n_true))
    noise = 10 ** rng.uniform(-3, 0) * rng.normal(size=rows)
    if kind == "decoy":  # one column that nearly does the work of all the true ones
        decoy = np.setdiff1d(range(m), true)[0]
        Q[:, decoy] = signal + 10 ** rng.uniform(-2, 0) * rng.normal(size=rows)
    y = P @ rng.normal(size=P.shape[1]) + signal + noise
    if kind == "badly scaled":
        P, Q = P * 10 ** rng.uniform(-8, 8, n), Q * 10 ** rng.uniform(-8, 8, m)
    return Problem(P, Q, y, rng.uniform(0.9, 1.3) * float(np.linalg.norm(noise)))


def example_problem(seed: int, duplicate: bool = False, steps: int = 100) -> Problem:
    """x⁺ = 0.5x + 0.8u + 0.4·sin 3u − 0.3·cos 3x + e, with only the linear part known."""
    rng = np.random.default_rng(seed)
    u, noise = rng.uniform(-2, 2, steps), 0.01 * rng.normal(size=steps)
    states = np.zeros(steps + 1)
    for k in range(steps):
        missed = 0.4 * np.sin(3 * u[k]) - 0.3 * np.cos(3 * states[k])
        states[k + 1] = 0.5 * states[k] + 0.8 * u[k] + missed + noise[k]
    x = states[:-1]
    terms = [np.sin(3 * u), np.cos(2 * u), np.sin(5 * u), np.cos(4 * u), x * u]
    terms += [np.sin(3 * x), np.cos(3 * x), np.sin(5 * x)]
    if duplicate:
        terms.append(terms[0])
    bound = 1.05 * float(np.linalg.norm(noise))
    return Problem(np.column_stack([x, u]), np.column_stack(terms), states[1:], bound)


def least_squares(problem: Problem, support: tuple[int, ...]) -> tuple[Array, float]:
    """The coefficients of the support and the residual norm, from the raw rows."""
    matrix = np.column_stack([problem.P, problem.Q[:, list(support)]])
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1.0
    solution = np.linalg.lstsq(matrix / lengths, problem.y, rcond=1e-13)[0] / lengths
    return solution[problem.P.shape[1] :], float(np.linalg.norm(problem.y - matrix @ solution))


def sparsest_supports(problem: Problem) -> list[tuple[int, ...]]:
    """Every smallest set of columns that meets the noise bound, by trying them all."""
    m = problem.Q.shape[1]
    for size in range(m + 1):
        subsets = combinations(range(m), size)
        if found := [s for s in subsets if least_squares(problem, s)[1] <= problem.noise_bound]:
            return found
    return []


def compare_with_brute_force(n_problems: int) -> dict[str, Counter[str]]:
    """The COUNTS for each kind of problem, and for "all"."""
    counts: dict[str, Counter[str]] = {kind: Counter() for kind in (*KINDS, "all")}
    for seed in range(n_problems):
        kind = KINDS[seed % len(KINDS)]
        P, Q, y, bound = problem = random_problem(seed, kind)
        result = certify_sparsity(P, Q, y, noise_bound=bound)
        sparsest = sparsest_supports(problem)
        excess = len(result.support) - len(sparsest[0]) if sparsest else 0
        outcome = {
            "problems": True,
            "unique": len(sparsest) == 1,
            "certified": result.certified,
            "false": result.certified and sparsest != [result.support],
            "not sparsest": excess > 0,
            "excess violated": not 0 <= excess <= result.excess_terms,
        }
        for group in (kind, "all"):
            counts[group].update(name for name, happened in outcome.items() if happened)
    return counts


def certified_examples(n_seeds: int, duplicate: bool) -> list[tuple[int, ...]]:
    """The support of each run of the example that was certified."""
    problems = (example_problem(seed, duplicate) for seed in range(n_seeds))
    results = (certify_sparsity(P, Q, y, noise_bound=bound) for P, Q, y, bound in problems)
    return [result.support for result in results if result.certified]
