import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard

from physid.analysis.sparsity.certificate import certify_sparsity, check_support
from physid.errors import PhysidError
from tests.support.certificates_study import (
    EXAMPLE_SUPPORT,
    KINDS,
    REQUIRED_SHARE,
    Problem,
    certified_examples,
    compare_with_brute_force,
    example_problem,
    least_squares,
    random_problem,
    sparsest_supports,
)


def certify(problem):
    return certify_sparsity(problem.P, problem.Q, problem.y, noise_bound=problem.noise_bound)


def test_brute_force_finds_no_false_certificate_and_most_unique_answers_are_certified():
    total = compare_with_brute_force(500)["all"]
    assert total["false"] == 0
    assert total["certified"] >= REQUIRED_SHARE * total["unique"] > 200
    assert total["not sparsest"] > 0  # or the excess bound would not have been put to the test
    assert total["excess violated"] == 0


def test_the_example_is_certified_with_its_true_terms():
    assert certified_examples(20, duplicate=False) == [EXAMPLE_SUPPORT] * 20
    result = certify(example_problem(0))
    assert result.coefficients == pytest.approx([0.4, 0, 0, 0, 0, 0, -0.3, 0], abs=0.005)
    assert result.parameters == pytest.approx([0.5, 0.8], abs=0.005)
    assert result.excess_terms == 0
    assert str(result).startswith("certified: ")
    assert "columns 0 and 6" in str(result)


def test_a_term_listed_twice_is_refused_and_the_pair_is_named():
    assert certified_examples(20, duplicate=True) == []
    result = certify(example_problem(0, duplicate=True))
    assert result.verdict.startswith("not certified, because")
    assert "columns 0 and 8 have correlation 1.0000" in result.verdict
    assert result.excess_terms == 1


def test_the_fit_is_least_squares_on_the_support():
    problem = example_problem(1)
    coefficients, residual = least_squares(problem, EXAMPLE_SUPPORT)
    result = certify(problem)
    assert result.coefficients[[0, 6]] == pytest.approx(coefficients, rel=1e-10)
    assert result.residual_norm == pytest.approx(residual, rel=1e-10)


@pytest.mark.parametrize("rows", [8, 64])  # few enough subsets to list, and too many
def test_more_columns_than_rows_can_be_certified_up_to_the_closed_form_limit(rows):
    # Spikes and Hadamard columns overlap by 1/√rows at most, so one unit spike is certified
    # for bounds under √(1 − 1/√rows).
    Q = np.hstack([np.eye(rows), hadamard(rows)])
    limit = np.sqrt(1 - rows**-0.5)
    assert certify_sparsity(None, Q, Q[:, 3], noise_bound=0.999 * limit).certified
    assert not certify_sparsity(None, Q, Q[:, 3], noise_bound=1.001 * limit).certified


def test_the_coherence_bound_serves_when_there_are_too_many_subsets():
    Q = np.hstack([np.eye(64), hadamard(64) / 8])
    y = Q[:, 3] - Q[:, 70]
    limit = np.sqrt(1 - 3 / 8)
    result = certify_sparsity(None, Q, y, noise_bound=0.999 * limit)
    assert (result.certified, result.support) == (True, (3, 70))
    assert not certify_sparsity(None, Q, y, noise_bound=1.001 * limit).certified


def test_a_tiny_difference_between_two_columns_still_counts_as_a_rival():
    # Columns 1 and 2 differ by 1e-11 of column 0, so together they can replace it.
    first, second = np.linalg.qr(np.random.default_rng(0).normal(size=(30, 2)))[0].T
    Q = np.column_stack([first, second, second + 1e-11 * first])
    result = certify_sparsity(None, Q, first + second, noise_bound=0.01)
    assert not result.certified
    assert result.excess_terms == 2


def test_a_bound_within_rounding_of_a_residual_is_not_certified():
    problem = example_problem(0)
    own = least_squares(problem, EXAMPLE_SUPPORT)[1]
    assert certify(problem._replace(noise_bound=own * (1 + 1e-8))).certified
    assert "rounding" in certify(problem._replace(noise_bound=own * (1 + 1e-13))).verdict
    # The empty support misses this bound by one unit in the last place.
    assert not certify_sparsity(None, [1, 0], [1, 0], noise_bound=np.nextafter(1, 0)).certified


def test_exact_data_needs_a_bound_above_rounding_and_the_verdict_says_so():
    P, Q, _, _ = example_problem(0)
    y = P @ [0.5, 0.8] + 0.4 * Q[:, 2]
    assert "rounding" in certify_sparsity(P, Q, y, noise_bound=0).verdict
    result = certify_sparsity(P, Q, y, noise_bound=1e-10)
    assert (result.certified, result.support) == (True, (2,))


def test_an_impossible_bound_is_refused_with_its_reason():
    result = certify(example_problem(0)._replace(noise_bound=0.01))
    assert (result.certified, result.support) == (False, ())
    assert result.verdict.startswith("not certified, because no fit meets noise_bound")


def test_no_term_is_needed_when_the_physics_meets_the_bound():
    P, Q, y, _ = example_problem(0)
    for result in (
        certify_sparsity(P, Q, y, noise_bound=50),
        certify_sparsity(P, Q[:, :0], y, noise_bound=50),
        certify_sparsity(P, Q, 0 * y, noise_bound=1e-3),
    ):
        assert (result.certified, result.support) == (True, ())
        assert "no term is needed" in result.verdict


def test_columns_that_the_physics_spans_are_left_out_and_named():
    P, Q, y, bound = example_problem(0)
    Q = np.column_stack([P @ [2.0, -1.0], 0 * y, Q])
    result = certify_sparsity(P, Q, y, noise_bound=bound)
    assert (result.certified, result.support, result.explained) == (True, (2, 8), (0, 1))
    assert "already explains columns 0 and 1" in result.verdict


def test_rank_deficient_physics_gives_the_same_fit():
    P, Q, y, bound = problem = example_problem(0)
    deficient = np.column_stack([P, P @ [1e6, 3.0], 0 * y])
    result, expected = certify_sparsity(deficient, Q, y, noise_bound=bound), certify(problem)
    assert result.certified
    assert result.coefficients == pytest.approx(expected.coefficients)
    assert deficient @ result.parameters == pytest.approx(P @ expected.parameters)


@pytest.mark.parametrize("nothing", [None, [], np.zeros((100, 0))])
def test_without_physics_the_linear_terms_are_found_too(nothing):
    P, Q, y, bound = example_problem(0)
    result = certify_sparsity(nothing, np.hstack([Q, P]), y, noise_bound=bound)
    assert (result.certified, result.support) == (True, (0, 6, 8, 9))
    assert result.parameters.shape == (0,)


def test_tensors_lists_and_a_column_of_outputs_are_accepted():
    P, Q, y, bound = example_problem(0)
    tensor = torch.tensor(Q, requires_grad=True)
    result = certify_sparsity(P.tolist(), tensor, y[:, None], noise_bound=torch.tensor(bound))
    assert (result.certified, result.support) == (True, EXAMPLE_SUPPORT)


@pytest.mark.parametrize("unit", [1e-170, 1e170])
def test_units_whose_squares_overflow_or_vanish_change_nothing(unit):
    problem = example_problem(0)
    result = certify(Problem(*(part * unit for part in problem)))
    assert result.certified
    assert result.coefficients == pytest.approx(certify(problem).coefficients)


@pytest.mark.parametrize("kind", KINDS)
def test_compressed_rows_give_the_same_verdict(kind):
    for seed in range(6):
        P, Q, y, bound = problem = random_problem(seed, kind)
        rows, n = np.linalg.qr(np.column_stack([P, Q, y]), mode="r"), P.shape[1]
        short = certify_sparsity(rows[:, :n], rows[:, n:-1], rows[:, -1], noise_bound=bound)
        full = certify(problem)
        assert (short.certified, short.explained) == (full.certified, full.explained)
        if short.certified:
            assert sparsest_supports(problem) == [short.support]
            assert short.coefficients == pytest.approx(full.coefficients, rel=1e-8, abs=0)
            assert short.residual_norm == pytest.approx(full.residual_norm)


def test_a_long_record_takes_memory_in_proportion_to_its_size():
    rng = np.random.default_rng(0)
    P, Q = rng.normal(size=(65_000, 3)), rng.normal(size=(65_000, 20))
    Q[:, 19] = P.sum(axis=1)
    noise = 0.01 * rng.normal(size=65_000)
    y = P[:, 0] + Q[:, 4] - 0.1 * Q[:, 11] + noise
    tracemalloc.start()
    result = certify_sparsity(P, Q, y, noise_bound=1.01 * np.linalg.norm(noise))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.certified, result.support, result.explained) == (True, (4, 11), (19,))
    assert result.residual_norm == pytest.approx(np.linalg.norm(noise), rel=1e-3)
    assert peak < 4 * Q.nbytes


def test_the_support_check_matches_the_closed_form_for_orthogonal_columns():
    # The residual is (0.3, 0, 0.4, 0), so a weight can move by 0.4 + ‖(0.3, 0.4)‖.
    lengths = np.array([2.0, 5.0, 0.1])
    Q = np.eye(4, 3) * lengths
    check = check_support([0, 0, 0, 1], Q, [2.3, 0, 0.4, 9], [1, 0, 0])
    assert (check.certified, check.support) == (True, (0,))
    assert check.max_deviation == pytest.approx(0.9 / lengths, rel=1e-5)
    assert not check_support([0, 0, 0, 1], Q, [1.1, 0, 0.4, 9], [0.4, 0, 0]).certified


def test_brute_force_finds_no_rival_outside_what_the_support_check_allows():
    certified = other_supports = 0
    for seed in range(350):
        P, Q, y, _ = problem = random_problem(seed, KINDS[seed % len(KINDS)])
        m = Q.shape[1]
        fits = {pair: least_squares(problem, pair) for pair in combinations(range(m), 2)}
        pair = sorted(fits, key=lambda pair: fits[pair][1])[seed % 2]  # the best, or the next
        given = np.eye(m)[:, pair] @ fits[pair][0]
        check = check_support(P, Q, y, given)
        certified += check.certified
        for rival, (coefficients, residual) in fits.items():
            if rival != pair and residual <= fits[pair][1]:
                other_supports += np.isfinite(check.max_deviation).all()
                assert not check.certified
                assert (
                    abs(np.eye(m)[:, rival] @ coefficients - given) <= check.max_deviation
                ).all()
    assert min(certified, other_supports) >= 10


def test_the_support_check_refuses_with_its_reason():
    P, Q, y, _ = problem = example_problem(0)
    fitted = certify(problem).coefficients
    assert str(check_support(P, Q, y, fitted)).startswith("certified")
    assert check_support(P, Q, y, 0 * fitted).certified
    for extra, coefficient, reason in [
        (Q[:, 1] ** 3, 1e-6, "may do without column 8"),
        (Q[:, 0], 0.0, "too close to dependent (columns 0 and 8"),
        (P[:, 0], 0.1, "physics already explains column 8"),
    ]:
        check = check_support(P, np.column_stack([Q, extra]), y, [*fitted, coefficient])
        assert not check.certified
        assert reason in check.verdict


def test_the_support_check_wants_a_coefficient_for_every_column():
    P, Q, y, _ = example_problem(0)
    with pytest.raises(PhysidError, match="one entry for each of the 8 columns"):
        check_support(P, Q, y, [0.4, -0.3])
