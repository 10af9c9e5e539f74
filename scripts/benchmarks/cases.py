"""The benchmark's cases as physid cells, and as plain arrays for the peers. Data is simulated."""

from dataclasses import dataclass

import numpy as np
import torch

import physid
from physid.systems import Satellite, Silverbox, Tanks
from tests.support.chain import MASSES, Chain


@dataclass
class Case:
    system: str  # the name of the same equations in peers.py
    cell: physid.PhysicsCell
    x0: torch.Tensor
    u: torch.Tensor
    y: torch.Tensor

    def __post_init__(self):
        self.unknowns = [*(p for p in self.cell.parameters() if p.numel()), self.x0]

    def direct(self):
        return self.cell.cost_and_gradient(self.x0, self.u, self.y)

    def cost_and_gradient(self):
        _, outputs = self.cell.unroll(self.x0, self.u)
        cost = torch.nn.functional.mse_loss(outputs, self.y)
        return cost, torch.autograd.grad(cost, self.unknowns)

    def python_loop(self):
        """The same cost and gradient by plain autograd, on the tanks' own PyTorch code."""
        cell, x, levels = self.cell, self.x0, []
        owners = (
            torch.tensor([term.state for term in cell.residual.candidates])
            if cell.residual
            else None
        )
        for u in self.u:
            levels.append(cell.physics.observe(x, u))
            rates = cell.physics.dynamics(x, u)
            x = x + cell.dt * (
                rates.index_add(0, owners, cell.residual(x, u)) if cell.residual else rates
            )
        cost = torch.nn.functional.mse_loss(torch.stack(levels), self.y)
        return cost, torch.autograd.grad(cost, self.unknowns)

    def jacobian(self):
        return self.cell.output_jacobian(self.x0, self.u)

    def arrays(self):
        """What a peer needs, and our answers for it to check its own against."""
        cost, gradients = self.cost_and_gradient()
        return {
            "system": self.system,
            "dt": self.cell.dt,
            "u": self.u.numpy(),
            "y": self.y.numpy(),
            "unknowns": torch.cat([p.detach().reshape(-1) for p in self.unknowns]).numpy(),
            "cost": cost.item(),
            "gradient": torch.cat([g.reshape(-1) for g in gradients]).numpy(),
        }


def _case(system, cell, x0, u):
    x0, u = torch.tensor(x0, dtype=torch.float64, requires_grad=True), torch.tensor(u)
    generator = torch.Generator().manual_seed(0)
    y = (
        x0.detach()[0]
        + 0.1 * torch.randn(len(u), len(cell.physics.outputs or x0), generator=generator).double()
    )
    return Case(system, cell, x0, u, y)


def _held(steps, width, hold):
    return (
        np.random.default_rng(0).uniform(-1, 1, (steps // hold + 1, width)).repeat(hold, 0)[:steps]
    )


def tanks(steps=1024, residual=False):
    terms = physid.SparseResidual() if residual else None
    cell = physid.PhysicsCell(Tanks(), terms, dt=4.0)
    if residual:
        cell.residual.coefficients.data *= 0.1
    return _case(
        "tanks_residual" if residual else "tanks", cell, [5.0, 5.0], 2.5 + _held(steps, 1, 40)
    )


def satellite(steps):
    cell = physid.PhysicsCell(Satellite(inertia=[4.2, 3.1, 2.0], integrator="rk4"), dt=0.01)
    return _case("satellite", cell, [0.3, -0.02, 0.01], 0.02 * _held(steps, 3, 20))


def silverbox():
    cell = physid.PhysicsCell(Silverbox(), dt=1 / 610.35)
    return _case("silverbox", cell, [0.0, 0.0], 0.03 * _held(65_000, 1, 2))


def chain():
    terms = physid.SparseResidual("tanh", equations=Chain.states[MASSES:])
    cell = physid.PhysicsCell(Chain(), terms, dt=0.05)
    return _case("chain", cell, [0.1] * 2 * MASSES, _held(1000, 1, 20))


CASES = {
    "Tanks, 1,024 steps": tanks,
    "Tanks, 100,000 steps": lambda: tanks(100_000),
    "Tanks with residual, 1,024 steps": lambda: tanks(residual=True),
    "Satellite, 250 steps": lambda: satellite(250),
    "Satellite, 100,000 steps": lambda: satellite(100_000),
    "Silverbox, 65,000 steps": silverbox,
    "Chain of 20 states, 1,000 steps": chain,
}
