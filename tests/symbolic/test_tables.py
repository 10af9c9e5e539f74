import numpy as np
import pytest
import torch
from scipy.interpolate import RegularGridInterpolator

import physid
from physid import Param
from physid.model.cell import binding_of
from tests.support.helpers import physics_of


def table_cell(observe, **attributes):
    physics = physics_of(
        lambda self, x, u: x, 1, 2, continuous=False, outputs=("y",), observe=observe, **attributes
    )
    return physid.PhysicsCell(physics)


@pytest.mark.parametrize("backend", ["compiled", "eager"])
@pytest.mark.parametrize("kind", ["even", "uneven", "fitted"])
def test_one_dimension_is_numpys_with_plain_autograds_gradients(kind, backend):
    rng = np.random.default_rng(0)
    knots = np.linspace(-1, 1, 11) if kind == "even" else np.sort(rng.uniform(-1, 1, 11))
    values, at = rng.normal(size=11), np.append(rng.uniform(-1.3, 1.3, 20), knots)

    def observe(self, x, u):
        return physid.interp(u[0] + x, self.knots, self.values)

    own = Param(knots) if kind == "fitted" else knots
    cell = table_cell(observe, values=Param(values), knots=own)
    x0 = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    outputs = cell.unroll(x0, np.column_stack([at, at]), backend)[1][:, 0]
    np.testing.assert_allclose(outputs.detach(), np.interp(at, knots, values), atol=1e-13)
    plain, tensors = observe(cell.physics, x0, torch.tensor(at)[None]), [x0, *cell.parameters()]
    slopes = [torch.autograd.grad(y[:20].square().sum(), tensors) for y in (outputs, plain)]
    torch.testing.assert_close(*slopes)


def test_two_dimensions_are_scipys_and_level_beyond_the_knots():
    rng = np.random.default_rng(1)
    knots, values = ([0, 1, 3.0], [-1, 0, 0.5, 2.0]), rng.normal(size=(3, 4))
    cell = table_cell(lambda self, x, u: physid.interp(u, knots, self.v)[None], v=Param(values))
    at = rng.uniform(-2, 4, (50, 2))
    expected = RegularGridInterpolator(knots, values)(at.clip([0, -1], [3, 2]))
    np.testing.assert_allclose(cell.unroll([0.0], at)[1].detach()[:, 0], expected, atol=1e-13)


def test_the_work_of_a_table_does_not_grow_with_its_size():
    def operations(size):
        knots = np.linspace(0, 1, size) ** 2
        cell = table_cell(lambda self, x, u: physid.interp(x, knots, np.sqrt(knots)))
        return sum(node[0] != "const" for node in binding_of(cell).traced.outputs.nodes)

    assert operations(5) == operations(500)


@pytest.mark.parametrize(
    ("knots", "values", "message"),
    [
        ([0, 2, 1], [1, 2, 3], "must increase"),
        ([0, 1], [1, 2, 3], "one for each value"),
        ([0, 1], [1, np.nan], "no NaN"),
        ([0, 1], [[1, 2], [3, 4]], "two dimensions"),
    ],
)
def test_a_bad_table_is_refused(knots, values, message):
    with pytest.raises(physid.PhysidError, match=message):
        table_cell(lambda self, x, u: physid.interp(x, knots, values)).unroll([0.0], [[0, 0]])
