import pytest
import torch

import physid
from physid import Param, PhysicsCell, SparseResidual
from physid.systems import Tanks
from tests.support.helpers import Lag, physics_of


def test_instances_do_not_share_parameters_and_keep_declared_bounds():
    first, second = Tanks(k1=0.2), Tanks()
    assert (first.k1.item(), second.k1.item()) == (0.2, 0.05)
    assert first.k1.dtype == torch.float64
    with pytest.raises(physid.PhysidError, match="outside its bounds"):
        Tanks(k1=-1)


def test_parameters_may_be_inherited_shared_by_name_or_set_in_init():
    class Child(Lag):
        a = b = Param(1.0)

        def __init__(self):
            super().__init__(b=2.0)
            self.c = Param([3.0, 4.0], unit="m")

    child = Child()
    assert [name for name, _ in child.named_parameters()] == ["pole", "gain", "a", "b", "c"]
    assert (child.a.item(), child.b.item(), child.c.tolist()) == (1, 2, [3, 4])


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"k": Param(float("nan"))}, "k must be finite"),
        ({"k": Param("one")}, "real numbers"),
        ({"k": Param(1, min=2)}, "k, 1, lies outside"),
        ({"k": Param(1, min=1, max=1)}, "fixed=True"),
        ({"k": Param([1, 2], min=[0, 0, 0])}, "its shape"),
        ({"train": Param(1)}, "cannot be called"),
        ({"states": "level"}, "needs its comma"),
        ({"states": ()}, "has no states"),
        ({"inputs": ("x0",)}, "both a state and an input"),
        ({"outputs": ("a", "b")}, "Add a method observe"),
        ({"integrator": "rk5"}, "Did you mean 'rk4'"),
        ({"__hash__": None}, "eq=False"),
        ({"substeps": 0}, "substeps must be"),
        ({"interpolation": "zoh"}, "hold, linear, cubic"),
        ({"observe": lambda self, x, u: torch.cat([x, x])}, r"observe must return .* shape \(2,\)"),
        ({"observe": lambda self, x, u: None}, "got None"),
    ],
)
def test_a_faulty_declaration_says_what_to_change(attributes, message):
    with pytest.raises(physid.PhysidError, match=message):
        PhysicsCell(physics_of(lambda self, x, u: -x, **attributes), dt=1).unroll([0], [0])


def test_a_class_in_place_of_an_instance_and_a_misspelt_override_are_named():
    with pytest.raises(physid.PhysidError, match=r"Pass Lag\(\)"):
        PhysicsCell(Lag)
    with pytest.raises(physid.PhysidError, match="Did you mean 'gain'"):
        Lag(gian=1)


def test_a_value_computed_once_from_a_parameter_is_refused():
    physics = Lag()
    physics.rate = 1 / physics.pole
    with pytest.raises(physid.PhysidError, match="inside dynamics"):
        PhysicsCell(physics)


def test_terms_see_only_their_variables_and_reach_only_their_equations():
    residual = SparseResidual(["tanh", "sin"], equations="lower", variables=["upper", "pump"])
    cell, bare = (PhysicsCell(Tanks(), terms, dt=1.0) for terms in (residual, None))
    x, u = torch.tensor([2.0, 3.0]).double(), torch.ones(1).double()
    by_x, by_u = torch.autograd.functional.jacobian(lambda x, u: cell(x, u) - bare(x, u), (x, u))
    assert (torch.cat([by_x, by_u], dim=1).abs() > 1e-12).tolist() == [
        [False] * 3,
        [True, False, True],
    ]


def test_a_polynomial_holds_each_product_once():
    cell = PhysicsCell(Lag(), SparseResidual.polynomial(2))
    cell.residual.coefficients.data.fill_(1)
    values = cell.residual(torch.tensor([2.0]).double(), torch.tensor([3.0]).double())
    assert values.tolist() == [1, 2, 3, 4, 6, 9]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: SparseResidual(["tan"]), "Did you mean 'tanh'"),
        (lambda: SparseResidual([]), "residual=None"),
        (lambda: SparseResidual(equations="z"), "Unknown equation"),
        (lambda: SparseResidual(variables={"x": ["v"]}), "Unknown variable"),
        (lambda: SparseResidual.polynomial(0), "degree must be"),
        (lambda: SparseResidual.polynomial(200), "over 5000 terms"),
        (lambda: SparseResidual.dictionary({"a": 1}), "names to functions"),
        (
            lambda: SparseResidual.dictionary({"a": lambda x, u: torch.cat([x, u])}),
            "'a' must return",
        ),
        (lambda: "tanh", "must be a SparseResidual"),
    ],
)
def test_a_faulty_residual_says_what_to_change(make, message):
    with pytest.raises(physid.PhysidError, match=message):
        PhysicsCell(Lag(), make()).unroll([0], [0])
