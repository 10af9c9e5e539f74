"""Small systems whose answers are known in closed form or from SciPy."""

import numpy as np
import torch
from scipy import signal

import physid
from physid import Param


class Lag(physid.Physics):
    """Discrete and linear, so SciPy's filter is an independent simulator."""

    states, inputs, outputs = ("x",), ("u",), ("y",)
    continuous = False
    pole, gain = Param(0.5), Param(1.0)

    def dynamics(self, x, u):
        return self.pole * x + self.gain * u


def lag_outputs(u, pole=0.8, gain=0.5, x0=1.0):
    return signal.lfilter([0, gain], [1, -pole], u) + x0 * pole ** np.arange(len(u))


def lag_record(seed=0, samples=200, noise=0.0, **truth):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=samples // 5 + 1).repeat(5)[:samples]
    y = lag_outputs(u, **truth) + noise * rng.normal(size=samples)
    return physid.Record(u, y, dt=1.0, simulated=True)


def physics_of(dynamics, n_states=1, n_inputs=1, **attributes):
    """An instance of a new Physics class with this method and these attributes."""
    names = {
        "states": tuple(f"x{i}" for i in range(n_states)),
        "inputs": tuple(f"u{i}" for i in range(n_inputs)),
    }
    return type("Made", (physid.Physics,), names | {"dynamics": dynamics} | attributes)()


def python_loop(cell, x0, u):
    """States and outputs by plain autograd, with the input held."""
    states = [x0]
    for row in u[:-1]:
        states.append(cell(states[-1], row))
    outputs = [cell.physics.observe(x, row) for x, row in zip(states, u, strict=True)]
    return torch.stack(states), torch.stack(outputs)


def relative_gap(ours, reference):
    ours, reference = (torch.cat([t.reshape(-1) for t in ts]) for ts in (ours, reference))
    return ((ours - reference).norm() / reference.norm()).item()


def assert_matches_autograd(cell, x0, u, loop=python_loop, **options):
    """Values and gradients of both back ends and both sweeps, under a loss on everything."""
    x0, u = (torch.tensor(a, dtype=torch.float64, requires_grad=True) for a in (x0, u))
    leaves = [x0, *(p for p in cell.parameters() if p.requires_grad and p.numel())]

    def results(run, leaves):
        loss = sum(
            (torch.sin(1 + part) * torch.linspace(1, 2, len(u))[:, None]).sum() for part in run
        )
        return run, torch.autograd.grad(loss, leaves, materialize_grads=True)

    values, gradients = results(loop(cell, x0, u), [*leaves, u])
    for backend in ("compiled", "eager"):
        for given, wanted in ((u.detach(), leaves), (u, [*leaves, u])):
            ours = results(cell.unroll(x0, given, backend, gradient="memory", **options), wanted)
            assert relative_gap(ours[0], values) < 1e-12
            assert relative_gap(ours[1], gradients[: len(wanted)]) < 1e-9


def assert_passes_gradcheck(cell, x0, u, backend):
    x0 = torch.tensor(x0, dtype=torch.float64, requires_grad=True)
    parameters = [p for p in cell.parameters() if p.requires_grad and p.numel()]
    # gradcheck moves the tensors in place, and the cell holds those very tensors.
    assert torch.autograd.gradcheck(
        lambda x0, *_: cell.unroll(x0, u, backend),
        (x0, *parameters),
        eps=1e-7,
        rtol=1e-4,
        fast_mode=True,
    )
