"""Switches and pulses in time, against closed forms and SciPy."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import physid
from physid import Param
from physid.model.cell import binding_of
from physid.rollout.time import events
from physid.symbolic.enclosure import Interval, enclose
from physid.symbolic.operations import ARITY, NUMPY

UNIX, PERIOD = 1.7e9, 2.5
LATER = torch.arange(8).double() / 23


def lag(t, start, width, k=0.7):
    """The response of x' = -k x to a pulse of height one."""
    on, after = torch.clamp(t - start, min=0).minimum(width), torch.clamp(t - start - width, min=0)
    return -torch.expm1(-k * on) * torch.exp(-k * after) / k


class Pulses(physid.Physics):
    """One pulse written in five ways, and a train of them in three."""

    states = tuple("abcdefgh")
    start, width, period = Param(1.0), Param(0.1), Param(PERIOD)
    zero = Param(0.0, fixed=True)

    def dynamics(self, x, u, t):
        # Each at its own time, so that none is found by another's cuts.
        a, b, c, d, e, f, g, h = t - self.zero - self.start - LATER
        w, period = self.width, self.period
        pulses = [
            ((a >= 0) & (a < w)).double(),
            torch.where(b < 0, 0.0, 1.0) - torch.where(b > w, 1.0, 0.0),
            (torch.sign(c) - torch.sign(c - w)) / 2,
            ((d - w / 2).abs() < w / 2).double(),
            (e * (e - w) < 0).double(),
            (f % period < w).double(),
            torch.floor(g / period) - torch.floor((g - w) / period),
            (torch.cos(2 * np.pi * (h - w / 2) / period) > torch.cos(np.pi * w / period)).double(),
        ]
        return torch.stack(pulses) / w - 0.7 * x

    def exact(self, t):
        starts = [self.start + LATER + i * self.period for i in range(4)]
        train = [lag(t[:, None], start, self.width) / self.width for start in starts]
        return torch.hstack([train[0][:, :5], sum(train)[:, 5:]])


@cache
def cell_of(physics):
    return physid.PhysicsCell(physics())


def drawn(physics, **values):
    cell = cell_of(physics)
    for name, value in values.items():
        getattr(cell.physics, name).data.fill_(value)
    return cell


def grid(rng, count=4):
    """Times that a Unix stamp holds exactly."""
    return np.sort(np.r_[0, rng.choice(np.arange(1, 128), count - 2, replace=False) / 16, 8])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("zero", [0.0, -3e4, UNIX])
def test_pulses_and_their_derivatives_are_exact_on_any_grid_and_clock(seed, zero):
    rng = np.random.default_rng(seed)
    start, width, t = rng.uniform(0.1, 1.8), 10 ** rng.uniform(-4, -0.5), grid(rng)
    cell = drawn(Pulses, start=start, width=width, zero=zero)
    found, exact = (
        cell.unroll(np.zeros(8), len(t), t=zero + t)[0],
        cell.physics.exact(torch.tensor(t)),
    )
    np.testing.assert_allclose(found.detach(), exact.detach(), atol=3e-7)
    free = cell.physics.start, cell.physics.width, cell.physics.period
    weights = torch.tensor(rng.normal(size=found.shape))
    slopes = [torch.autograd.grad((x * weights).sum(), free) for x in (found, exact)]
    np.testing.assert_allclose(*slopes, atol=1e-5 + 1e-7 / width)


@pytest.mark.parametrize(("backend", "gradient"), [("eager", "memory"), ("compiled", "backward")])
def test_each_back_end_moves_a_switch_that_lies_on_a_sample(backend, gradient):
    class Step(physid.Physics):
        states, at = ("x",), Param(0.3)

        def dynamics(self, x, u, t):
            return torch.where((t > self.at) & (t < self.at + 0.01), 1.0, 0.0) - 0.7 * x

    cell = physid.PhysicsCell(Step(), dt=0.1)
    end = cell.unroll([0.0], 6, backend, gradient=gradient)[0][-1, 0]
    exact = lag(torch.tensor(0.5).double(), torch.tensor(0.3, dtype=float), torch.tensor(0.01))
    assert end.item() == pytest.approx(exact.item(), rel=1e-6)
    assert torch.autograd.grad(end, cell.physics.at)[0].item() == pytest.approx(0.7 * exact.item())


class Bumps(physid.Physics):
    states = tuple("abcdefgh")
    start, width, zero = Param(1.0), Param(0.1), Param(0.0, fixed=True)

    def shapes(self, s):
        a, b, c, d, e, f, g, h = (s - self.start) / self.width
        return torch.stack(
            [
                torch.exp(-(a**2)),
                torch.sigmoid(5 * b) - torch.sigmoid(5 * (b - 1)),
                1 - torch.tanh(c**2),
                1 / (1 + d * d) ** 6,
                torch.clamp(1 - e.abs(), min=0)
                + torch.where(e > 9, torch.exp(9 - e) - torch.exp(18 - 2 * e), 0.0),
                physid.interp(f, [-1.0, 0.0, 2.0], [0.0, 1.0, 0.0]),
                torch.where(g > 0, g * torch.sqrt(g) * torch.exp(-g), 0.0),
                torch.exp(-(((h + 40) * (h - 10) / 50) ** 2) - (h + 40) / 10),  # large, then small
            ]
        )

    def dynamics(self, x, u, t):
        return self.shapes(t - self.zero - LATER) / self.width - 0.7 * x


@cache
def areas():
    physics = Bumps(start=0.0, width=1.0).double()
    z = torch.linspace(-50, 40, 18_001, dtype=float)
    with torch.no_grad():
        return z.numpy(), physics.shapes(z.expand(8, -1)).numpy()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("zero", [0.0, UNIX])
def test_narrow_smooth_pulses_are_resolved(seed, zero):
    rng = np.random.default_rng(seed)
    start, width, t = rng.uniform(1, 3), 10 ** rng.uniform(-6, -2), np.array([0.0, 0.25, 4.0])
    cell, (z, shapes) = drawn(Bumps, start=start, width=width, zero=zero), areas()
    found = cell.unroll(np.zeros(8), 3, t=zero + t)[0][-1].detach()
    exact = np.trapezoid(
        shapes * np.exp(-0.7 * (4 - start - LATER.numpy()[:, None] - width * z)), z
    )
    np.testing.assert_allclose(found, exact, rtol=3e-6)


@pytest.mark.parametrize("interpolation", ["hold", "cubic"])
@pytest.mark.parametrize("brim", [False, True])
def test_switches_move_rightly_among_dead_times_inputs_and_state_events(interpolation, brim):
    class Gate(physid.Physics):
        states, inputs = ("x", "opens"), ("u", "v")
        late, width = Param(0.37, delays="u"), Param(0.4)

        def dynamics(self, x, u, t):
            s = (t - x[1]) % 1.3
            flow = torch.where(s < self.width, u[0] * t, 0.2 * u[0]) + (t > 2 + u[1]) - x[0]
            flow = flow - torch.where(x[0] > 1.5 - t / 2, 0.3, 0.0) if brim else flow
            return torch.stack([flow, 0 * flow])

    rng, t = np.random.default_rng(1), np.arange(5.0)
    cell = physid.PhysicsCell(Gate(interpolation=interpolation))
    x0 = torch.tensor([0.2, 0.15], dtype=float, requires_grad=True)
    u = torch.tensor(rng.uniform(0.2, 0.8, (5, 2)), requires_grad=True)
    tensors = [*cell.parameters(), x0, u]
    for tensor, slope in zip(
        tensors, torch.autograd.grad(cell.unroll(x0, u, t=t)[0].sum(), tensors), strict=True
    ):
        direction, values = torch.tensor(rng.uniform(0.5, 1, tensor.shape)), []
        for step in (1e-3, -2e-3, 1e-3):
            tensor.data += step * direction
            values.append(cell.unroll(x0, u, t=t)[0].sum().item())
        expected = (values[0] - values[1]) / 2e-3
        assert (slope * direction).sum().item() == pytest.approx(expected, rel=1e-3, abs=1e-4)


@pytest.mark.parametrize("first", [-1e3, -1e8])
def test_a_long_interval_costs_a_later_switch_no_accuracy(first):
    t = np.r_[first, 0:4]
    cell = drawn(Pulses, start=1.3, width=0.25, zero=0.0, period=1e9)
    found = cell.unroll(np.zeros(8), len(t), t=t)[0][:, :5].detach()
    cell.physics.period.data.fill_(PERIOD)
    exact = lag(torch.tensor(t)[:, None], 1.3 + LATER[:5], torch.tensor(0.25)) / 0.25
    np.testing.assert_allclose(found, exact, atol=1e-6)


def test_a_fitted_and_loaded_model_has_its_doses_on_any_grid(tmp_path):
    class Drug(physid.Physics):
        states = ("c",)
        k, first = Param(0.5, min=0), Param(1.3, per_record=True)

        def dynamics(self, x, u, t):
            return torch.where((t - UNIX - self.first) % 12 < 0.25, 4.0, 0.0) - self.k * x

    def record(dt, first):
        t = torch.arange(0, 36.1, dt, dtype=float)
        y = 4 * sum(lag(t, first + 12 * i, torch.tensor(0.25), 0.2) for i in range(3))
        return physid.Record(y=y, t=UNIX + t)

    start = Param([0.0], fixed=True)
    model = physid.fit(
        Drug(), [record(1, 1.1), record(1, 1.6)], x0=start, workers=1, horizon="full"
    ).model
    model.save(tmp_path / "drug.json")
    coarse = record(4, 1.1)
    for own in (model, physid.load(tmp_path / "drug.json")):
        np.testing.assert_allclose(
            own.simulate(coarse, parameters={"first": 1.1}), coarse.y, atol=1e-5
        )


@pytest.mark.parametrize("subtracts", [True, False])
def test_fast_forcing_is_followed_on_unix_times(subtracts):
    w = 2 * np.pi * 64

    class Forced(physid.Physics):
        states = ("x",)

        def dynamics(self, x, u, t):
            return w * (torch.sin(w * (t - UNIX if subtracts else t)) - x)

    t = np.arange(200) / 1024
    found = physid.PhysicsCell(Forced()).unroll([-0.5], len(t), t=UNIX + t)[0][:, 0]
    # The product w·t itself is rounded to 1e-4.
    exact = (np.sin(w * t) - np.cos(w * t)) / 2
    np.testing.assert_allclose(found, exact, atol=1e-7 if subtracts else 2e-4)


def test_code_that_does_not_compile_follows_unix_times_and_warns_of_pulses():
    class Opaque(physid.Physics):
        states = ("x",)

        def dynamics(self, x, u, t):
            return 256 * (float(np.cos(256 * (t.item() - UNIX))) - x)

    with pytest.warns(physid.PhysidWarning) as caught:
        found = physid.PhysicsCell(Opaque()).unroll([0.0], 2, t=[UNIX, UNIX + 1 / 256])[0][1, 0]
    assert any("stepped over" in str(each.message) for each in caught)
    assert found.item() == pytest.approx(quad(lambda s: np.cos(s) * np.exp(s - 1), 0, 1)[0])


def test_one_engine_differentiates_the_run_of_another():
    binding = binding_of(drawn(Pulses, start=1.0, width=0.1, zero=0.0))
    p, drive = binding.values(), binding.traced.drive(np.empty((3, 0)), 2.0)
    plain, full = (binding.traced.engine(free) for free in ((), range(4)))
    runs = [engine.rollout(p, np.zeros((1, 8)), drive) for engine in (plain, full)]
    np.testing.assert_array_equal(*(full.jacobian(p, run.states, run.drive) for run in runs))


def test_too_many_switchings_are_an_error_and_too_many_pulses_a_warning(monkeypatch):
    monkeypatch.setattr(events, "MOST_BREAKPOINTS", 10)
    monkeypatch.setattr(events, "BREAKPOINTS_A_SAMPLE", 0)
    with pytest.raises(physid.PhysidError, match="passes its limit of 10 steps"):
        drawn(Pulses, start=1, width=0.1, zero=0).unroll(np.zeros(8), 2, t=[0, 100])
    monkeypatch.setattr(events, "MOST_BREAKPOINTS", 40)
    with pytest.warns(physid.PhysidWarning, match="stepped over"):
        drawn(Bumps, start=1, width=1e-6, zero=0).unroll(np.zeros(8), 2, t=[0, 100])


STEPS = {"sign", "floor", "ceil", "rint", "trunc", "lt", "le", "eq", "where"}
KINKS = {"abs", "min", "max", "atleast", "atmost"}


@pytest.mark.parametrize("operation", sorted(set(ARITY) - STEPS - KINKS))
def test_an_enclosure_holds_every_value(operation):
    rng = np.random.default_rng(0)
    ends = np.sort(rng.normal(size=(ARITY[operation], 2, 300)) * rng.choice([0.5, 4], 300), axis=1)
    points = ends[:, :1] + np.diff(ends, axis=1) * rng.random((len(ends), 50, 300))
    with np.errstate(all="ignore"):
        low, high = enclose(operation, *(Interval(*each) for each in ends))
        values = NUMPY[operation](*points)
    assert np.isfinite(values).any()
    assert ((low <= values) & (values <= high) | np.isnan(values)).all()


def test_a_fast_decay_from_a_switch_is_followed():
    class Bolus(physid.Physics):
        states = ("x",)

        def dynamics(self, x, u, t):
            return torch.where(t > 1.3, 1e4 * torch.exp(-1e4 * (t - 1.3)), 0.0) - x

    found = physid.PhysicsCell(Bolus(), dt=2.0).unroll([0.0], 2)[0][1, 0]
    assert found.item() == pytest.approx(np.exp(-0.7) / (1 - 1e-4), rel=1e-6)
