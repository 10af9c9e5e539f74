"""What could make the cell silently wrong, and batches."""

import copy
import math
import random
import subprocess
import sys

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize

import physid
from physid import Param
from physid.systems import Satellite, Tanks
from tests.support.helpers import Lag, lag_record, physics_of

ONE = torch.ones(1).double()


class ThroughLambda(Lag):
    def __init__(self):
        super().__init__()
        self.decay = lambda x: self.pole * x

    def dynamics(self, x, u):
        return (self.decay(x) + self.pole * x) / 2 + self.gain * u


class ThroughList(Lag):
    def __init__(self):
        super().__init__()
        self.both = [self.pole, self.gain]

    def dynamics(self, x, u):
        return torch.stack(self.both) @ torch.cat([x, u])


class ThroughDefault(Lag):
    def __init__(self):
        super().__init__()
        self.named = {"pole": lambda pole=self.pole: pole}

    def dynamics(self, x, u):
        return torch.mul(x, other=self.named["pole"]()) + self.gain * u


def gradient(physics, backend="compiled"):
    states = physid.PhysicsCell(physics).unroll([1.0], np.arange(4.0), backend)[0]
    return torch.stack(torch.autograd.grad(states.sum(), [physics.pole, physics.gain]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", [ThroughLambda, ThroughList, ThroughDefault])
def test_a_parameter_held_outside_its_attribute_is_fitted_all_the_same(kind):
    for backend in ("compiled", "eager"):
        torch.testing.assert_close(gradient(kind(), backend), gradient(Lag()))
    result = physid.fit(kind(), lag_record())
    assert result.model.parameters == pytest.approx({"pole": 0.8, "gain": 0.5})
    other = copy.deepcopy(physid.PhysicsCell(kind()))
    other.physics.pole.data.fill_(3)
    assert other(ONE, 0 * ONE).item() == other.unroll([1.0], [0, 0])[0][1].item() == 3


def test_a_value_computed_from_a_parameter_once_is_refused_wherever_it_is_kept():
    physics = physics_of(lambda self, x, u: self.kept[0] * x, continuous=False, k=Param(0.5))
    physics.kept = [2 * physics.k]
    with pytest.raises(physid.PhysidError, match=r"test_cell.py, line \d+.*computed from a param"):
        physid.PhysicsCell(physics).unroll([1.0], [0, 0])


def test_a_parameter_that_the_physics_does_not_own_is_named():
    physics = physics_of(lambda self, x, u: self.layers[0](x), continuous=False)
    physics.layers = [nn.Linear(1, 1).double()]
    with pytest.warns(physid.PhysidWarning, match="does not own.*ModuleList"):
        physid.PhysicsCell(physics).unroll([1.0], [0, 0])


def without_gradient(x):
    with torch.no_grad():
        return (x[0] - 20).clamp(0, 60) / 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backend", ["compiled", "eager"])
@pytest.mark.parametrize(
    "table",
    [
        lambda x: np.interp(x[0].item(), [20, 80], [0, 30]),
        lambda x: np.interp(x.detach().numpy()[0], [20, 80], [0, 30]),
        lambda x: torch.tensor([(x[0] - 20).clamp(0, 60) / 2]),
        lambda x: math.fsum([x[0], -20]) / 2 if 20 < x[0] < 80 else 0,
        lambda x: (x.data - 20).clamp(0, 60) / 2,
        without_gradient,
    ],
)
def test_whatever_leaves_pytorch_is_differenced_wherever_it_does(table, backend):
    def slope(table):
        physics = physics_of(lambda self, x, u: self.b * u - table(x), b=Param(1.0), substeps=1)
        end = physid.PhysicsCell(physics, dt=0.5).unroll([30.0], np.full(9, 15.0), backend)[0][-1]
        return torch.autograd.grad(end, physics.b)[0].item()

    assert slope(table) == pytest.approx(slope(lambda x: (x - 20) / 2), rel=1e-6)


FACTOR = 1.0


def helper(x):
    return FACTOR * x


def changing_cell():
    class Changing(physid.Physics):
        states, inputs, integrator, g = ("x",), ("u",), "euler", 1.0

        def __init__(self):
            super().__init__()
            self.inner = nn.Sequential(nn.Identity())
            self.register_buffer("count", torch.tensor(1))
            self.table = {"c": np.ones(1)}

        def part(self, x):
            return helper(x)

        def dynamics(self, x, u):
            return self.g * self.count * self.table["c"][0] * self.inner(self.part(x))

    return physid.PhysicsCell(Changing(), dt=1.0)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda cell, _: setattr(type(cell.physics), "g", 5.0), 6),
        (lambda cell, _: setattr(type(cell.physics), "integrator", "rk4"), 65 / 24),
        (lambda cell, _: setattr(type(cell.physics), "dynamics", lambda self, x, u: 2 * x), 3),
        (lambda cell, _: setattr(type(cell.physics), "part", lambda self, x: 3 * x), 4),
        (lambda cell, _: setattr(cell.physics, "dynamics", lambda x, u: 7 * x), 8),
        (lambda cell, _: setattr(cell.physics, "inner", nn.Hardtanh(0, 0.5)), 1.5),
        (lambda cell, _: cell.physics.inner.append(nn.Hardtanh(0, 0.25)), 1.25),
        (lambda cell, _: cell.physics.count.fill_(4), 5),
        (lambda cell, _: setattr(cell.physics, "count", torch.tensor(6)), 7),
        (lambda cell, _: cell.physics.table["c"].fill(9), 10),
        (lambda cell, _: setattr(cell, "physics", Lag(pole=0.125)), 0.125),
        (lambda _, patch: patch.setitem(globals(), "FACTOR", 11.0), 12),
        (lambda _, patch: patch.setitem(globals(), "helper", lambda x: 0 * x), 1),
    ],
)
def test_unroll_runs_the_code_as_it_is_now(change, expected, monkeypatch):
    cell = changing_cell()
    assert cell.unroll([1.0], [0, 0])[0][1].item() == 2
    change(cell, monkeypatch)
    assert cell.unroll([1.0], [0, 0])[0][1].item() == pytest.approx(expected)
    assert cell(ONE, 0 * ONE).item() == pytest.approx(expected)


def test_new_values_of_the_parameters_need_no_new_trace(monkeypatch):
    cell = physid.PhysicsCell(Lag(pole=Param(0.5, min=0)))
    cell.unroll([1.0], [0, 0])
    monkeypatch.setattr("physid.model.code.trace", pytest.fail)
    cell.physics.pole = 0.25
    cell.physics.pole.data -= 1
    assert cell.unroll([1.0], [0, 0])[0][1].item() == cell(ONE, 0 * ONE).item() == -0.75


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize("backend", ["compiled", "eager"])
@pytest.mark.parametrize(
    "noise",
    [
        lambda x: nn.functional.dropout(x, 1e-9),
        lambda x: x + torch.randn(1),
        lambda x: x + np.random.normal(),  # noqa: NPY002
        lambda x: x + 0 * random.random(),
        lambda x: x + GENERATOR.normal(),
    ],
)
def test_randomness_is_refused(noise, backend):
    cell = physid.PhysicsCell(physics_of(lambda self, x, u: noise(x)), dt=0.1)
    with pytest.raises(physid.PhysidError, match=r"random.*\.eval\(\)"):
        cell.unroll([1.0], [0, 0], backend)


def test_dropout_that_is_switched_off_is_no_randomness():
    physics = physics_of(lambda self, x, u: self.drop(x), continuous=False)
    physics.drop = nn.Dropout(0.5)
    assert physid.PhysicsCell(physics.eval()).unroll([2.0], [0, 0])[0][1].item() == 2


def test_a_kernel_in_a_reference_cycle_is_freed_without_a_crash():
    program = """
import gc
from physid.rollout.native import ir, jit
gc.disable()
for _ in range(3):
    kernel = jit.Compiled(ir.Code([], ["segments"]))
    kernel.cycle = kernel
del kernel
assert gc.collect()
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_parametrized_parameter_is_fitted_through_its_parametrization():
    physics = Lag()
    parametrize.register_parametrization(physics, "pole", nn.Sigmoid())
    result = physid.fit(physics, lag_record())
    assert result.model.parameters["parametrizations.pole.original"] == pytest.approx(math.log(4))
    step = physid.PhysicsCell(physics).unroll([1.0], [0, 0])[0][1].item()
    assert step == pytest.approx(physics.pole.item())


def test_arrays_that_run_backward_are_taken():
    cell, u = physid.PhysicsCell(Tanks(), dt=4.0), np.arange(1.0, 6.0)
    backward = cell.unroll(u[:2][::-1], u[::-1])[1]
    assert torch.equal(backward, cell.unroll([2.0, 1.0], [5.0, 4, 3, 2, 1])[1])


def test_vmap_over_a_rollout_points_to_batches():
    cell = physid.PhysicsCell(Lag())
    with pytest.raises(physid.PhysidError, match="Give unroll a batch"):
        torch.vmap(lambda x0: cell.unroll(x0, torch.ones(3))[1])(torch.ones(2, 1))


@pytest.mark.parametrize("backend", ["compiled", "eager"])
@pytest.mark.parametrize("batched", ["x0", "u", "t", "x0 u t"])
def test_a_batch_equals_its_members_in_values_and_gradients(batched, backend):
    rng, cell = np.random.default_rng(0), physid.PhysicsCell(Satellite(inertia=[4.2, 3.1, 2.0]))
    whole = {"x0": rng.normal(size=(2, 3)), "u": rng.normal(size=(2, 4, 3))}
    whole["t"] = rng.uniform(0.01, 0.05, (2, 4)).cumsum(axis=1)
    given = {
        name: torch.tensor(a if name in batched.split() else a[0], requires_grad=name != "t")
        for name, a in whole.items()
    }
    members = [
        {name: a[i] if name in batched.split() else a for name, a in given.items()} for i in (0, 1)
    ]
    runs = (
        cell.unroll(**given, backend=backend)[1],
        torch.stack([cell.unroll(**member, backend=backend)[1] for member in members]),
    )
    leaves = [given["x0"], given["u"], cell.physics.inertia]
    ours, theirs = ([run, *torch.autograd.grad(run.sin().sum(), leaves)] for run in runs)
    torch.testing.assert_close(ours, theirs, rtol=1e-12, atol=1e-14)


def test_batches_of_different_sizes_are_refused():
    with pytest.raises(physid.PhysidError, match="of one size"):
        physid.PhysicsCell(Lag()).unroll(np.ones((2, 1)), np.ones((3, 5, 1)))
