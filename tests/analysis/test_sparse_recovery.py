from itertools import combinations, product

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import brentq, linprog

from physid.analysis.sparsity.sparse_recovery import recover_sparse
from physid.errors import PhysidError
from tests.support.certificates_study import example_problem, random_problem


def least_l1_by_enumeration(P, Q, y, bound):
    """With the support and signs fixed, the optimum is a known point of an ellipsoid."""
    outside = null_space((P / np.linalg.norm(P, axis=0)).T).T if P.size else np.eye(len(y))
    columns, target, least = outside @ Q, outside @ y, np.inf
    for size in range(1, Q.shape[1] + 1):
        signs = np.array(list(product([-1, 1], repeat=size))).T
        for support in combinations(range(Q.shape[1]), size):
            basis, triangle = np.linalg.qr(columns[:, support])
            centre = basis.T @ target
            room = bound**2 - np.sum((target - basis @ centre) ** 2)
            if room >= 0:
                slopes = np.linalg.solve(triangle.T, signs)
                points = centre[:, None] - np.sqrt(room) * slopes / np.linalg.norm(slopes, axis=0)
                least = min(least, np.abs(np.linalg.solve(triangle, points)).sum(axis=0).min())
    return least


def test_orthonormal_columns_give_soft_thresholding_with_exact_zeros():
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 7)))[0]
    P, Q = basis[:, :2], basis[:, 2:]
    true = np.array([3.0, -2.0, 0.1, 0.0, -0.05])
    threshold = brentq(lambda t: np.linalg.norm(np.minimum(np.abs(true), t)) - 0.5, 0, 3)

    solution = recover_sparse(P, Q, P @ [100.0, -7.0] + Q @ true, noise_bound=0.5)

    assert solution.support == (0, 1)
    assert solution.coefficients == pytest.approx([3 - threshold, threshold - 2, 0, 0, 0], abs=1e-5)
    assert solution.parameters == pytest.approx([100, -7])
    assert solution.residual_norm == pytest.approx(0.5)


@pytest.mark.parametrize("kind", ["plain", "correlated", "near-duplicate", "badly scaled"])
def test_the_l1_norm_is_the_least_over_all_supports_and_signs(kind):
    for seed in range(8):
        P, Q, y, bound = random_problem(seed, kind)
        bound *= 1.2
        solution = recover_sparse(P, Q, y, noise_bound=bound)
        residual = y - P @ solution.parameters - Q @ solution.coefficients
        assert np.linalg.norm(residual) <= bound * (1 + 1e-9)
        if solution.support:
            least = least_l1_by_enumeration(P, Q, y, bound)
            assert np.abs(solution.coefficients).sum() == pytest.approx(least, rel=1e-5, abs=0)


def test_a_tiny_noise_bound_gives_scipys_basis_pursuit():
    rng = np.random.default_rng(1)
    P, Q, y = rng.normal(size=(10, 2)), rng.normal(size=(10, 25)), rng.normal(size=10)
    program = linprog(
        [0] * 2 + [1] * 50,
        A_eq=np.hstack([P, Q, -Q]),
        b_eq=y,
        bounds=[(None, None)] * 2 + [(0, None)] * 50,
    )
    solution = recover_sparse(P, Q, y, noise_bound=1e-10)
    assert solution.coefficients == pytest.approx(program.x[2:27] - program.x[27:], abs=1e-6)
    assert solution.parameters == pytest.approx(program.x[:2], abs=1e-6)


def test_normalizing_makes_the_solution_independent_of_units():
    P, Q, y, bound = example_problem(0)
    units = np.logspace(-6, 6, Q.shape[1])
    plain = recover_sparse(P, Q, y, noise_bound=bound, normalize=True)
    scaled = recover_sparse(P, Q * units, y, noise_bound=bound, normalize=True)
    raw = recover_sparse(P, Q * units, y, noise_bound=bound)
    assert scaled.coefficients * units == pytest.approx(plain.coefficients, abs=1e-7)
    assert raw.support != plain.support


def test_no_term_is_used_when_the_physics_meets_the_bound():
    P, Q, y, _ = example_problem(0)
    solution = recover_sparse(P, Q, y, noise_bound=100.0)
    assert solution.support == ()
    assert solution.parameters == pytest.approx(np.linalg.lstsq(P, y)[0])


def test_an_impossible_bound_is_an_error_that_gives_the_least_residual():
    P, Q, y, bound = example_problem(0)
    least = np.sqrt(np.linalg.lstsq(np.hstack([P, Q]), y)[1][0])
    with pytest.raises(PhysidError, match=f"the residual is {least:.6g}. Raise noise_bound"):
        recover_sparse(P, Q, y, noise_bound=bound / 2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"P": np.ones((4, 1))}, "P must have one row for each of the 3"),
        ({"Q": np.ones((2, 3))}, "Transpose it"),
        ({"Q": np.ones((3, 2, 2))}, "Q must have one row"),
        ({"Q": None}, "Q must hold the candidate terms"),
        ({"Q": [[1.0], [np.nan], [0.0]]}, r"Q has a NaN or infinite value at \[1, 0\]"),
        ({"y": [0.0, 0.0, np.inf]}, r"y has a NaN or infinite value at \[2\]"),
        ({"y": np.ones((3, 2))}, "Stack several outputs"),
        ({"y": []}, "T at least 1"),
        ({"y": ["a", "b", "c"]}, "real numbers"),
        ({"noise_bound": -1.0}, "noise_bound must be"),
        ({"noise_bound": np.nan}, "noise_bound must be"),
        ({"noise_bound": None}, "noise_bound must be"),
        ({"noise_bound": [0.1, 0.2]}, "noise_bound must be"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"P": None, "Q": np.eye(3), "y": np.ones(3), "noise_bound": 0.1} | change
    with pytest.raises(PhysidError, match=message):
        recover_sparse(**arguments)
