import inspect
import math

import numpy as np
import pytest
import torch

import physid
from tests.support.helpers import physics_of


def branches(self, x, u):
    if x[0] > 0.5:  # here
        return self.k * x.sin() + u
    return self.k * x.sin() + u


def uses_math(self, x, u):
    return self.k * math.sin(x[0]) + u  # here


def uses_item(self, x, u):
    return self.k.item() * x.sin() + u  # here


def uses_numpy(self, x, u):
    return self.k * torch.from_numpy(np.sin(x.numpy())) + u  # here


def rebuilds(self, x, u):
    return torch.tensor([self.k * x[0].sin() + u[0]])  # here


def uses_a_rare_operator(self, x, u):
    return self.k * x * torch.sinc(x / math.pi) + u + 0 * torch.special.i0(x)  # here


def indexes_by_a_mask(self, x, u):
    return self.k * x[x > -100].sin() + u  # here


def detaches(self, x, u):
    return self.k * x.detach().sin() + u


def twin(self, x, u):
    return self.k * x.sin() + u


def run(dynamics):
    cell = physid.PhysicsCell(physics_of(dynamics, continuous=False, k=physid.Param(0.9)))
    x0 = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    outputs = cell.unroll(x0, np.linspace(-1, 1, 6))[1]
    gradients = torch.autograd.grad(outputs.square().sum(), [x0, cell.physics.k])
    return torch.cat([part.reshape(-1) for part in (outputs.detach(), *gradients)])


@pytest.mark.parametrize(
    ("dynamics", "mend"),
    [
        (branches, "torch.where"),
        (uses_math, "torch.sin"),
        (uses_item, "item"),
        (uses_numpy, "NumPy"),
        (rebuilds, "torch.stack"),
        (uses_a_rare_operator, "does not cover"),
        (indexes_by_a_mask, "does not cover"),
        (detaches, "detach"),
    ],
)
def test_untraceable_code_warns_with_its_line_and_still_gets_the_right_gradient(dynamics, mend):
    with pytest.warns(physid.PhysidWarning, match=mend) as caught:
        ours = run(dynamics)
    torch.testing.assert_close(ours, run(twin), rtol=1e-7, atol=0)
    lines, first = inspect.getsourcelines(dynamics)
    for number in (first + i for i, line in enumerate(lines) if "# here" in line):
        assert f"test_fallback.py, line {number}" in str(caught[0].message)


def test_something_that_changes_between_calls_is_not_frozen_in():
    calls = []

    def drifts(self, x, u):
        calls.append(1)
        return self.k * x + len(calls)

    with pytest.raises(physid.PhysidError, match="changes from call to call"):
        run(drifts)


def test_a_branch_on_a_constant_compiles(recwarn):
    run(lambda self, x, u: self.k * x if torch.ones(1).sum() > 0 else x)
    assert not recwarn.list


def test_an_error_in_the_physics_names_its_line():
    with pytest.raises(physid.PhysidError, match=r"test_fallback.py, line \d+.*IndexError"):
        run(lambda self, x, u: self.k * x[3])


@pytest.mark.parametrize("use", [lambda i: torch.tensor([1.0, 2.0])[i], lambda i: i + 1.0])
def test_the_position_of_an_extreme_is_not_frozen_in(use):
    physics = physics_of(
        lambda self, x, u: x + 900 * use((torch.tensor([1e3, 2e3]) - x).abs().min(0)[1]),
        continuous=False,
    )
    with pytest.warns(physid.PhysidWarning, match="eager"):
        states, _ = physid.PhysicsCell(physics).unroll([1000.0], [0, 0, 0])
    assert states[:, 0].tolist() == [1000, 1900, 3700]
