"""Plain descent, Adam and L-BFGS, on the memory-matrix gradient."""

import math
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, minimize

from physid.arrays import Array
from physid.solve.objective import Evaluation, Objective
from physid.solve.optimizers.options import Optimizer, rates_of
from physid.solve.optimizers.solver import DIVERGED, Effort, Solver
from physid.solve.optimizers.stall import final_reason

_LEAST_RATE_SHARE = 1e-12
_LBFGS_RUN = 100


class Descent(Solver):
    """PyTorch's SGD or Adam, with a rate each for θ, ω and x0, and projection onto the bounds.

    A step to a point with no finite cost or gradient is taken back, and the rates are halved.
    """

    _stored = ("v", "rate_share", "moments")

    def __init__(self, objective: Objective, settings: Optimizer, effort: Effort) -> None:
        super().__init__(objective, settings, effort)
        self.v, self.rate_share = objective.v0, 1.0
        self._here: tuple[Evaluation, Array] | None = None
        self._edges = [objective.n_physical, objective.n_free]
        self._values = np.zeros(len(self.v))
        self._tensors = [torch.from_numpy(part) for part in np.split(self._values, self._edges)]
        self._rates = rates_of(settings)
        kind = torch.optim.Adam if settings.name == "adam" else torch.optim.SGD
        self._optimizer = kind([{"params": [tensor]} for tensor in self._tensors])

    @property
    def moments(self) -> list[dict[str, Array]]:
        states = (self._optimizer.state[tensor] for tensor in self._tensors)
        return [{name: value.numpy().copy() for name, value in state.items()} for state in states]

    @moments.setter
    def moments(self, moments: list[dict[str, Array]]) -> None:
        for tensor, state in zip(self._tensors, moments, strict=True):
            self._optimizer.state[tensor] = {name: torch.tensor(a) for name, a in state.items()}

    def state(self) -> dict[str, Any]:
        planned = self.objective.engine.scheme.planned and not self.stop_reason
        more = {"own_steps": self._steps_of(self._here[0])} if planned and self._here else {}
        return super().state() | more

    def restore(self, state: dict[str, Any]) -> bool:
        taken = super().restore(state)
        if taken and "own_steps" in state:
            near = self._on_steps(self.v, state["own_steps"])
            self._here = self.objective.with_gradient(self.v, near)
        return taken

    def _start_again(self) -> None:
        self._here = None

    def _step(self) -> None:
        objective = self.objective
        at, gradient = self._here = self._here or objective.with_gradient(self.v, self.best)
        gradient = np.where(objective.lower < objective.upper, gradient, 0)
        if not _finite(at, gradient):
            self.stop_reason = DIVERGED
            return
        self._note(at, gradient)
        if self.stop_reason:
            return
        if self.settings.clip is not None:
            gradient = gradient * min(1.0, self.settings.clip / (np.linalg.norm(gradient) or 1.0))
        self._values[:] = self.v
        for group, rate, part in zip(
            self._optimizer.param_groups, self._rates, np.split(gradient, self._edges), strict=True
        ):
            group["lr"], group["params"][0].grad = rate * self.rate_share, torch.from_numpy(part)
        self._optimizer.step()
        candidate = objective.with_gradient(
            np.clip(self._values, objective.lower, objective.upper), at
        )
        if _finite(*candidate):
            self.v, self._here = candidate[0].v, candidate
            self.best = min(self.best, candidate[0], key=lambda point: point.cost)
            return
        self.history.append(np.append((math.inf, math.inf), self._physical(candidate[0])))
        self.rate_share /= 2
        if self.rate_share < _LEAST_RATE_SHARE:
            self.stop_reason = "every step, however short, leads to a rollout that is not finite"


class Lbfgs(Solver):
    """SciPy's L-BFGS-B. One step is a run of it, on unknowns scaled by their effect."""

    _notes_start = False

    def _step(self) -> None:
        objective, start = self.objective, self.best
        diagonal = objective.normal(start).diagonal()
        if not np.isfinite(diagonal).all():
            self.stop_reason = DIVERGED
            return
        # A unit step changes the outputs by a share of what they miss, whatever the loss is.
        errors = start.run.outputs[:, : objective.y.shape[1]] - objective.y
        missed = np.sum(objective.weights * errors**2) / len(errors)
        scale = 0.3 * np.sqrt(missed / np.where(diagonal > 0, diagonal, np.inf))
        scale[scale == 0] = 1e-300
        size = abs(start.cost) or 1.0
        best_gradient = objective.with_gradient(start.v, start)[1]

        def cost(z: Array) -> tuple[float, Array]:
            nonlocal best_gradient
            v = np.clip(start.v + scale * z, objective.lower, objective.upper)
            at, gradient = objective.with_gradient(v, self.best)
            if not _finite(at, gradient) or at.cost > start.cost + 1e6 * size:
                # A finite wall that rises away from the start sends the line search back.
                return start.cost / size + 1 + z @ z, 2 * z
            if at.cost < self.best.cost:
                self.best, best_gradient = at, gradient
            return at.cost / size, gradient * scale / size

        def note(_: Array) -> None:
            self._note(self.best, best_gradient)
            if self.stop_reason:
                raise StopIteration

        lower, upper = objective.coordinates.limits_near(start.v)
        run = min(_LBFGS_RUN, self.limit - len(self.history))
        minimize(
            cost,
            np.zeros(len(scale)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((lower - start.v) / scale, (upper - start.v) / scale),
            callback=note,
            options={"maxiter": run, "maxcor": 30, "ftol": 1e-15, "gtol": 1e-12},
        )
        if not self.stop_reason and start.cost - self.best.cost <= self.tolerance * size:
            normal = objective.normal(self.best)
            self.stop_reason = final_reason(objective, self.best, normal, self.tolerance)


def _finite(at: Evaluation, gradient: Array) -> bool:
    return math.isfinite(at.cost + gradient @ gradient)
