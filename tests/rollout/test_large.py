"""Models of many states, whose kernels loop and run their equations from a tape."""

import numpy as np
import pytest
import torch
from scipy.linalg import expm

import physid
from physid import Param
from physid.model.cell import binding_of
from physid.rollout.engine import MANY_STATES
from physid.rollout.kalman import NoiseIndices, kalman, with_measurements
from physid.symbolic.precision import DoublePrecision
from tests.support.helpers import physics_of, relative_gap
from tests.support.operations import OPERATIONS

pytestmark = pytest.mark.filterwarnings("error::physid.PhysidWarning")

# No multiple of the vector lanes, so that every loop has a remainder.
CELLS = MANY_STATES + 3
RNG = np.random.default_rng(0)
X0, U = RNG.uniform(0.2, 1, CELLS), RNG.uniform(0, 1, (4, 1))


def rod(conduction=0.4, loss=0.05, gain=1.0, cells=CELLS, bend=0.0, **attributes):
    def dynamics(self, x, u):
        flow = self.conduction * (x[:-1] - x[1:]) * (1 + bend * x[1:].sin())
        return torch.cat([self.gain * u, flow]) - torch.cat([flow, x.new_zeros(1)]) - self.loss * x

    values = {"conduction": conduction, "loss": loss, "gain": gain}
    members = {name: Param(value, min=0) for name, value in values.items()}
    members |= {"outputs": ("near", "far"), "observe": lambda self, x, u: x[[1, 5]]}
    return physics_of(dynamics, cells, **members | attributes)


def transition(conduction=0.4, loss=0.05, gain=1.0):
    """The linear rod's exact step, of the state and the held input."""
    differences = np.diff(np.eye(CELLS), axis=0)
    rates = np.zeros((CELLS + 1, CELLS + 1))
    rates[:-1, :-1] = -conduction * differences.T @ differences - loss * np.eye(CELLS)
    rates[0, -1] = gain
    return expm(rates)[:-1]


def exact(u, x0, *values):
    states, step = [x0], transition(*values)
    for row in u[:-1]:
        states.append(step @ np.append(states[-1], row))
    return np.array(states)[:, [1, 5]]


def rod_record(seed, x0, samples=150, noise=1e-3):
    rng = np.random.default_rng(seed)
    u = rng.uniform(0, 1, samples // 10).repeat(10)
    y = exact(u, x0) + noise * rng.normal(size=(samples, 2))
    return physid.Record(u, y, dt=1.0, simulated=True)


def assert_matches(cell, x0, u, reference, tolerance=1e-9):
    """Values, and gradients by the memory matrix and by the sweep."""
    x0, u = (torch.tensor(a, requires_grad=True) for a in (x0, u))
    leaves = [x0, *cell.parameters(), u]

    def results(run, leaves):
        loss = sum(part.sin().sum() for part in run)
        return run, torch.autograd.grad(loss, leaves, materialize_grads=True)

    values, gradients = results(reference(x0, u), leaves)
    for given, wanted in ((u.detach(), leaves[:-1]), (u, leaves)):
        ours = results(cell.unroll(x0, given), wanted)
        assert relative_gap(ours[0], values) < tolerance
        assert relative_gap(ours[1], gradients[: len(wanted)]) < tolerance


def test_every_operation_runs_from_a_tape_as_it_does_in_pytorch():
    tables = (
        lambda x, k: physid.interp(x, [-1, 0, 0.5, 1], torch.cat([k, x[:1]])),
        lambda x, k: physid.interp(x, k.cumsum(0) - 1, [3.0, 1.0, 2.0]),
    )
    functions = [*OPERATIONS.values(), *tables]

    def dynamics(self, x, u):
        parts = [f(own, self.k) for f, own in zip(functions, x.split(3), strict=True)]
        return 0.6 * x.roll(1) + 0.05 * torch.cat(parts) + 0.1 * u

    physics = physics_of(dynamics, 3 * len(functions), continuous=False, k=Param([0.6, 1.1, 0.35]))

    def loop(x0, u):
        with DoublePrecision():
            return (torch.stack([x0, physics.dynamics(x0, u[0])]),) * 2

    x0 = np.tile([0.4, -0.7, 0.9], len(functions))
    assert_matches(physid.PhysicsCell(physics), x0, U[:2], loop)


@pytest.mark.parametrize("scheme", [{"integrator": "implicit", "substeps": 1}, {"substeps": 2}])
def test_a_nonlinear_rod_matches_the_eager_back_end(scheme):
    cell = physid.PhysicsCell(rod(bend=0.5, interpolation="linear", **scheme), dt=0.5)
    assert_matches(cell, X0, U[:2], lambda x0, u: cell.unroll(x0, u, "eager"))


@pytest.mark.parametrize("conduction", [0.4, 400.0])
def test_a_rod_under_error_control_has_the_exact_solution_and_its_slopes(conduction):
    cell, values = physid.PhysicsCell(rod(conduction), dt=1.0), np.array([conduction, 0.05, 1.0])
    outputs, jacobian = cell.unroll(X0, U)[1].detach(), cell.output_jacobian(X0, U).numpy()
    np.testing.assert_allclose(outputs, exact(U, X0, *values), rtol=1e-6)
    for i, step in enumerate(1e-4 * np.diag(values)):
        slope = (exact(U, X0, *values + step) - exact(U, X0, *values - step)) / 2e-4
        np.testing.assert_allclose(jacobian[:, :, i] * values[i], slope, atol=1e-5)
    np.testing.assert_allclose(jacobian[:, :, 3:] @ X0, exact(0 * U, X0, *values), atol=1e-5)
    y = np.zeros_like(outputs.numpy())
    by_sweep = cell.cost_and_gradient(X0, U, y)[1]
    np.testing.assert_allclose(
        by_sweep, 2 * np.tensordot(outputs, jacobian, 2) / y.size, rtol=1e-6, atol=1e-12
    )


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("chosen", [[], [0, 7, CELLS - 1]])
def test_columns_for_some_initial_states_are_those_of_the_whole_jacobian(chosen, late):
    delay = {"delay": Param(0.3, delays="u0")} if late else {}
    binding = binding_of(physid.PhysicsCell(rod(**delay), dt=1.0))
    engine, p = binding.traced.engine(range(3 + late)), binding.values()
    run = engine.rollout(p, X0, binding.drive(U, 1.0, 0.0))
    moving = engine.moving(np.isin(np.arange(CELLS), chosen))
    ((_, block),) = engine.jacobian_blocks(p, run.states, run.drive, None, moving)
    whole = engine.jacobian(p, run.states, run.drive)
    np.testing.assert_array_equal(block, whole[:, :, np.r_[: len(p), len(p) + moving]])
    assert block.shape[2] == len(p) + len(chosen)


def test_a_filter_with_many_covariances_has_the_slopes_of_its_rollout():
    cells = 7
    binding = binding_of(physid.PhysicsCell(rod(cells=cells, bend=0.5, substeps=1), dt=1.0))
    own = kalman(binding.traced, NoiseIndices.at(3, cells, 2))
    p = np.append(binding.values(), np.full(cells + 6, 0.1))
    drive = with_measurements(binding.traced, binding.drive(U, 1.0, 0.0), U * [1, 2], None)
    engine, x0 = own.engine(range(4)), np.pad(X0[:cells], (0, own.n_states - cells))
    assert engine.large
    run = engine.rollout(p, x0, drive)
    for i, step in enumerate(1e-6 * np.eye(len(p))[:4]):
        after, before = (engine.rollout(p + each, x0, drive).outputs for each in (step, -step))
        slope = engine.jacobian(p, run.states, run.drive)[:, :, i]
        np.testing.assert_allclose(slope, (after - before) / 2e-6, atol=1e-8)


def test_code_that_cannot_be_traced_is_integrated_all_the_same():
    def dynamics(self, x, u):
        return -self.rate * x if x[0] > -1 else x

    cell = physid.PhysicsCell(physics_of(dynamics, CELLS, rate=Param(0.1)), dt=0.1)
    with pytest.warns(physid.PhysidWarning, match="cannot be compiled"):
        states = cell.unroll(X0, U[:2])[0].detach()
    np.testing.assert_allclose(states[1], X0 * np.exp(-0.01), rtol=1e-7)


def assert_recovers(result):
    for name, truth in {"conduction": 0.4, "loss": 0.05, "gain": 1.0}.items():
        assert result.model.parameters[name] == pytest.approx(truth, rel=0.01)
    assert result.rmse < 1.1e-3


def test_records_with_one_free_initial_state_each_are_fitted_with_error_bars():
    records = [rod_record(seed, np.eye(CELLS)[2] * (seed + 1)) for seed in range(2)]
    x0 = {f"x{i}": Param(0.0, fixed=True) for i in range(CELLS) if i != 2}
    result = physid.fit(rod(0.3, 0.08, 0.8), records, x0=x0)
    assert_recovers(result)
    found = result.checks["identifiability"]
    assert (np.abs(found.values - [0.4, 0.05, 1, 1, 2]) < 4 * found.std_errors).all()
    assert found.std_errors.max() < 0.01


def test_initial_states_that_the_data_cannot_see_do_not_run_off():
    result = physid.fit(rod(0.3, 0.08, 0.8), rod_record(0, np.ones(CELLS)))
    assert_recovers(result)
    assert np.abs(result.model.x0).max() < 30


@pytest.mark.parametrize("loss", [0.05, -0.15])
def test_the_growth_of_errors_is_that_of_the_exact_transition(loss):
    physics, record = rod(), rod_record(0, X0)
    physics.loss = Param(loss)
    still = physid.Optimizer(max_iterations=0)
    fitted = physid.fit(physics, record, x0=Param(X0, fixed=True), optimizer=still, horizon="full")
    found = physid.analysis.gradient_stability(fitted.model, record)
    assert found.growth_rate == pytest.approx(-loss, rel=0.2)
    assert found.stable == (loss > 0)


def test_too_many_states_are_refused_before_the_physics_runs():
    physics = physics_of(lambda *_: pytest.fail("It was traced."), 2001, rate=Param(1.0))
    record = physid.Record(np.zeros(3), np.zeros((3, 2001)), dt=1.0, outputs=physics.states)
    with pytest.raises(physid.PhysidError, match=r"2,001 states, .* at most 2,000. Use fewer"):
        physid.fit(physics, record)


def test_too_much_work_is_refused_with_what_to_reduce():
    record = physid.Record(np.zeros(120_000), np.zeros((120_000, 2)), dt=1.0)
    with pytest.raises(physid.PhysidError, match=r"303 unknowns .* give the 300 free initial"):
        physid.fit(rod(cells=300), record)
