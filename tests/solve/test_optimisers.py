import numpy as np
import pytest
import torch
from scipy.optimize import least_squares, minimize

import physid
from physid import Optimizer, Param
from physid.cost.sparsity import Sparsity, smooth_l1
from physid.model.cell import binding_of
from physid.solve.objective import Objective
from physid.solve.problem import Segmentation
from physid.solve.setup import pose
from tests.support.helpers import Lag, lag_outputs, lag_record, physics_of

NOISY = lag_record(noise=0.1)


def errors(v, record=NOISY):
    return lag_outputs(record.u[:, 0], *v) - record.y[:, 0]


def found(result):
    return [*result.model.parameters.values(), *result.model.x0]


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [
        ("lm", 1e-6),
        ("lbfgs", 1e-5),
        (Optimizer("adam", learning_rate=0.02, max_iterations=500), 1e-4),
        (Optimizer("descent", learning_rate=0.02, state_rate=20, max_iterations=600), 1e-3),
    ],
)
def test_every_optimiser_reaches_scipys_minimum(optimizer, tolerance):
    expected = least_squares(errors, [0.5, 1, 1], xtol=1e-14, ftol=1e-14).x
    np.testing.assert_allclose(
        found(physid.fit(Lag(), NOISY, optimizer=optimizer)), expected, tolerance
    )


@pytest.mark.parametrize(
    "optimizer", ["lm", "lbfgs", Optimizer("adam", learning_rate=0.05, max_iterations=400)]
)
def test_a_bound_is_met_exactly_and_the_rest_is_optimal(optimizer):
    result = physid.fit(Lag(pole=Param(0.5, max=0.7)), NOISY, optimizer=optimizer)
    expected = least_squares(lambda v: errors([0.7, *v]), [1, 1]).x
    assert result.parameters["pole"].value == pytest.approx(0.7, abs=1e-15)
    assert result.parameters["pole"].value <= 0.7
    np.testing.assert_allclose(found(result)[1:], expected, rtol=1e-3)
    assert result.parameters["pole"].std_error is None
    assert any("Stuck at a bound" in warning and "pole" in warning for warning in result.warnings)


def test_the_huber_loss_matches_scipy_and_shrugs_off_outliers():
    record = lag_record(noise=0.02)
    record.y[10::17] += 8
    expected = least_squares(
        errors, [0.8, 0.5, 1], loss="huber", f_scale=0.1, args=(record,), ftol=1e-14
    ).x
    np.testing.assert_allclose(
        found(physid.fit(Lag(), record, loss=physid.Huber(0.1))), expected, 1e-4
    )
    robust, plain = (physid.fit(Lag(), record, loss=loss) for loss in ("huber", "squared"))
    misses = [np.abs(np.subtract(found(fit), [0.8, 0.5, 1])).max() for fit in (robust, plain)]
    assert misses[0] < 0.05 < misses[1] / 2


def test_a_users_loss_is_minimised():
    result = physid.fit(
        Lag(), NOISY, loss=lambda predicted, measured: ((predicted - measured) ** 4).mean()
    )
    options = {"xatol": 1e-9, "fatol": 1e-16}
    expected = minimize(
        lambda v: np.mean(errors(v) ** 4), [0.8, 0.5, 1], method="Nelder-Mead", options=options
    ).x
    np.testing.assert_allclose(found(result), expected, rtol=1e-4)


def test_output_weights_decide_between_sensors_that_disagree():
    physics = physics_of(
        lambda self, x, u: x,
        continuous=False,
        n_inputs=0,
        outputs=("a", "b"),
        observe=lambda self, x, u: x.repeat(2),
    )
    record = physid.Record(y=np.tile([0.0, 1.0], (9, 1)), dt=1)
    assert physid.fit(physics, record, weights={"a": 1, "b": 3}).model.x0 == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("penalty", "price"),
    [
        (physid.Barrier("pole", max=0.75, sharpness=30), lambda v, x: np.exp(30 * (v[0] - 0.75))),
        (
            physid.Barrier("x", min=-2, max=2, sharpness=3),
            lambda v, x: np.mean(np.exp(3 * (x - 2)) + np.exp(3 * (-2 - x))),
        ),
        (
            physid.Equality(lambda m, x: m.pole + m.gain - 1, weight=5),
            lambda v, x: 5 * (v[0] + v[1] - 1) ** 2,
        ),
        (
            physid.Inequality(lambda m, x: x - 1, weight=2),
            lambda v, x: 2 * np.mean(np.maximum(x - 1, 0) ** 2),
        ),
    ],
)
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_penalties_are_the_documented_ones(penalty, price, optimizer):
    def cost(v):
        return np.mean(errors(v) ** 2) + price(v, errors(v) + NOISY.y[:, 0])

    expected = minimize(
        cost, [0.7, 0.5, 1], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}
    ).x
    result = physid.fit(Lag(), NOISY, weights=1, penalties=[penalty], optimizer=optimizer)
    np.testing.assert_allclose(found(result), expected, rtol=2e-4)
    assert abs(expected[0] - 0.8) + abs(expected[1] - 0.5) > 0.02


def test_a_barrier_far_past_its_bound_stays_finite_and_keeps_its_slope():
    part = physid.Barrier("x", max=0)._price(np.array([[1e6]]))
    assert part.value == pytest.approx(np.exp(10) * (75e6 - 9))
    assert part.gradient.item() == pytest.approx(75 * np.exp(10))


def test_smooth_l1_is_the_papers():
    v = np.array([-2.0, -0.01, 0.0, 0.003, 50.0])
    part = smooth_l1(v, 0.1, 100)
    expected = (np.logaddexp(0, -100 * v) + np.logaddexp(0, 100 * v) - 2 * np.log(2)) / 100
    assert part.value == pytest.approx(0.1 * expected.sum())
    np.testing.assert_allclose(part.gradient, 0.1 * np.tanh(50 * v))


@pytest.mark.parametrize(
    "segmentation",
    [
        Segmentation(),
        Segmentation(length=40),
        Segmentation(length=3),
        Segmentation(head=30, length=7),
    ],
)
def test_the_normal_equations_match_finite_differences_and_a_dense_solve(segmentation, rig):
    records = [rig["train"][:90], rig["test"][:50]]
    records[0].y[5:9] = np.nan
    cell = physid.PhysicsCell(physid.systems.Tanks(), physid.SparseResidual("tanh", copies=1))
    problem, guess = pose(
        binding_of(cell),
        records,
        None,
        "squared",
        None,
        physid.Barrier("upper", max=6, sharpness=1),
    )
    objective = Objective(
        problem, guess.moved(support=(0, 1), sparsity=Sparsity(0.1, 0.01, 10)), segmentation
    )
    objective.weigh_defects()
    rng = np.random.default_rng(0)
    v = objective.v0 + 0.003 * rng.normal(size=len(objective.v0))
    normal = objective.normal(objective.evaluate(v))
    shifts = 1e-6 * np.eye(len(v))
    numerical = [
        (objective.evaluate(v + d).cost - objective.evaluate(v - d).cost) / 2e-6 for d in shifts
    ]
    np.testing.assert_allclose(normal.gradient, numerical, rtol=1e-5, atol=1e-7)
    matrix, movable = (
        np.array([normal.times(row) for row in np.eye(len(v))]),
        rng.random(len(v)) < 0.8,
    )
    step = normal.solve(normal.gradient, np.full(len(v), 0.01), movable)
    expected = np.linalg.solve(
        (matrix + 0.01 * np.eye(len(v)))[movable][:, movable], normal.gradient[movable]
    )
    np.testing.assert_allclose(step[movable], expected, rtol=1e-6, atol=1e-10)
    assert not step[~movable].any()


def test_the_curvature_is_exact_for_a_model_that_is_linear_in_its_unknowns():
    cell = physid.PhysicsCell(Lag(pole=Param(0.8, fixed=True)))
    objective = Objective(
        *pose(binding_of(cell), [NOISY], None, "squared", None, ()), Segmentation(length=2)
    )
    objective.weigh_defects()
    step = np.random.default_rng(0).normal(size=len(objective.v0))
    here, there = (objective.normal(objective.evaluate(objective.v0 + s)) for s in (0, step))
    np.testing.assert_allclose(here.times(step), there.gradient - here.gradient, atol=1e-10)


def test_the_answer_does_not_depend_on_units():
    def fit(scale):
        physics = physics_of(
            lambda self, x, u: torch.stack(
                [self.a * u[0] - self.k * x[0] ** 2, self.b * x[0] - x[1]]
            ),
            2,
            a=Param(2 * scale[0]),
            k=Param(0.2 / scale[0] / 1e3),
            b=Param(1.0 * scale[1] / scale[0]),
        )
        result = physid.fit(physics, physid.Record(u, y * scale, dt=0.1))
        return np.array(list(result.model.parameters.values())) / [
            scale[0],
            1 / scale[0],
            scale[1] / scale[0],
        ]

    rng = np.random.default_rng(0)
    u, x, y = rng.uniform(0, 2, 20).repeat(10), np.ones(2), []
    for value in u:
        y.append(x + 0.01 * rng.normal(size=2))
        x = x + 0.1 * np.array([value - 0.5 * x[0] ** 2, 2 * x[0] - x[1]])
    y = np.array(y)
    reference = fit(np.ones(2))
    np.testing.assert_allclose(reference, [1, 0.5, 2], rtol=0.1)
    for scale in ([1e5, 1e-3], [1e-3, 1e5]):
        np.testing.assert_allclose(fit(np.array(scale)), reference, rtol=1e-6)


def test_one_step_of_descent_uses_each_rate_and_the_clip():
    def first_step(**settings):
        optimizer = Optimizer("descent", max_iterations=2, **settings)
        history = physid.fit(Lag(), NOISY, x0=[0.0], weights=1, optimizer=optimizer).history
        return np.array([np.diff(history[name])[0] for name in ("pole", "gain")]), history[
            "gradient_norm"
        ][0]

    start = np.array([0.5, 1.0, 0.0])
    gradient = np.array(
        [np.mean(errors(start + d) ** 2 - errors(start - d) ** 2) / 2e-6 for d in 1e-6 * np.eye(3)]
    )
    step, norm = first_step(learning_rate=0.01)
    np.testing.assert_allclose(
        [*step, norm], [*(-0.01 * gradient[:2]), np.linalg.norm(gradient)], 1e-6
    )
    np.testing.assert_allclose(first_step(learning_rate=0.01, clip=norm / 4)[0], step / 4)
    frozen = Optimizer("adam", max_iterations=5, learning_rate=0, residual_rate=0.1, state_rate=0)
    result = physid.fit(
        Lag(), NOISY, physid.SparseResidual("sin"), x0=[0.0], optimizer=frozen, staged=False
    )
    assert found(result) == start.tolist()
    assert result.rmse < result.physics_only.rmse(NOISY)


@pytest.mark.parametrize("name", ["lm", "adam", "lbfgs"])
def test_the_papers_two_stopping_rules(name):
    for rule, column, reason in (
        ("cost_tolerance", "cost", "cost"),
        ("gradient_tolerance", "gradient_norm", "gradient"),
    ):
        result = physid.fit(
            Lag(),
            lag_record(),
            horizon="full",
            optimizer=Optimizer(name, learning_rate=0.02, **{rule: 1e-2}),
        )
        assert result.stop_reason.startswith(reason)
        assert result.history[column][-1] < 1e-2 <= result.history[column][:-1].min()


def test_a_step_to_a_rollout_that_is_not_finite_is_taken_back_and_the_best_model_kept():
    result = physid.fit(
        Lag(), NOISY, optimizer=Optimizer("descent", learning_rate=1e3, max_iterations=40)
    )
    costs = result.history["cost"]
    assert np.isinf(costs).any()
    assert result.rmse**2 / NOISY.y.var() <= costs.min() * (1 + 1e-12)
    assert any("taken back" in warning for warning in result.warnings)
