"""The reference back end: the same recursions in plain PyTorch, on any device."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.rollout.engine import Engine, Rollout, Sweep
from physid.rollout.operations import ARITY
from physid.rollout.program import Program
from physid.rollout.scheme import Drive, Scheme
from physid.rollout.trace import TorchFunction


def softplus(a: Tensor) -> Tensor:
    # PyTorch's own has a small jump at 20.
    return torch.logaddexp(a, torch.zeros_like(a))


_TORCH: dict[str, Callable[..., Tensor]] = {
    **{name: getattr(torch, name) for name in ARITY if hasattr(torch, name)},
    "rint": torch.round,
    "softplus": softplus,
    "min": torch.minimum,
    "max": torch.maximum,
    "atleast": torch.clamp_min,
    "atmost": torch.clamp_max,
    "lt": lambda a, b: (a < b).double(),
    "le": lambda a, b: (a <= b).double(),
    "eq": lambda a, b: (a == b).double(),
    "where": lambda test, a, b: torch.where(test != 0, a, b),
}


def in_torch(function: Program | TorchFunction) -> TorchFunction:
    """A program as a PyTorch function, to run beside parts that could not be traced."""
    if not isinstance(function, Program):
        return function

    def run(x: Tensor, u: Tensor, p: Tensor) -> Tensor:
        values = function.interpret(lambda name, *a: _TORCH[name](*a), x.new_tensor, x=x, u=u, p=p)
        return torch.stack(values) if values else x.new_zeros(0)

    return run


class EagerEngine(Engine):
    def __init__(
        self,
        field: TorchFunction,
        outputs: TorchFunction,
        scheme: Scheme,
        n_states: int,
        n_outputs: int,
        free: tuple[int, ...],
        device: Any = "cpu",
    ) -> None:
        super().__init__(n_states, n_outputs, free)
        self._field, self._outputs, self._scheme, self._device = field, outputs, scheme, device

    def _tensor(self, array: Array) -> Tensor:
        return torch.tensor(array, device=self._device)

    def _sample(self, p: Tensor, x: Tensor, coefficients: Tensor, dt: float) -> Tensor:
        """The next state, followed by this sample's outputs."""
        following = self._scheme.step(
            lambda x, u: self._field(x, u, p), x, coefficients.unbind(), float(dt)
        )
        return torch.cat([following, self._outputs(x, coefficients[0], p)])

    @torch.no_grad()
    def rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        values, coefficients, n = self._tensor(p), self._tensor(drive.coefficients), self.n_states
        states, outputs, ends = [], [], []
        for x, (start, stop) in zip(
            self._tensor(x0).reshape(-1, n), pairwise(drive.bounds), strict=True
        ):
            for k in range(start, stop):
                both = self._sample(values, x, coefficients[k], drive.steps[k])
                states.append(x)
                outputs.append(both[n:])
                x = both[:n]
            ends.append(x)
        return Rollout(*(torch.stack(rows).cpu().numpy() for rows in (states, outputs, ends)))

    def _pull_back(
        self, p: Array, x: Array, drive: Drive, k: int, seeds: Tensor
    ) -> tuple[Tensor, ...]:
        """Each row of `seeds` times the derivatives of `_sample` by p, x and the input."""
        with torch.enable_grad():
            leaves = [self._tensor(a).requires_grad_() for a in (p, x, drive.coefficients[k])]
            values, state, coefficients = leaves
            # The empty slice keeps the result attached where nothing else depends on a leaf.
            both = torch.cat([self._sample(values, state, coefficients, drive.steps[k]), state[:0]])
            rows = [
                torch.autograd.grad(both, leaves, seed, retain_graph=True, materialize_grads=True)
                for seed in seeds
            ]
        by_p, by_x, by_input = map(torch.stack, zip(*rows, strict=True))
        return by_p[:, list(self.free)], by_x, by_input

    def _carry(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array
    ) -> Iterator[tuple[int, int, Tensor, Tensor]]:
        """Segment, sample, memory matrix and output Jacobian, for each sample in turn."""
        n = self.n_states
        seeds = self._tensor(np.eye(n + self.n_outputs))
        for segment, (start, stop) in enumerate(pairwise(bounds)):
            sensitivity = self._tensor(memory[segment])
            for k in range(start, stop):
                direct, by_state, _ = self._pull_back(p, states[k], drive, k, seeds)
                both = by_state @ sensitivity
                both[:, : len(self.free)] += direct
                yield segment, k, sensitivity, both[n:]
                sensitivity = both[:n]
            memory[segment] = sensitivity.cpu().numpy()

    def _advance(
        self, p: Array, states: Array, drive: Drive, bounds: Array, memory: Array, rows: Array
    ) -> None:
        for _, k, _, jacobian in self._carry(p, states, drive, bounds, memory):
            rows[k - bounds[0]] = jacobian.cpu().numpy()

    def gradient(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Array:
        memory = self.initial_memory(len(drive.bounds) - 1)
        total = self._tensor(np.zeros((len(memory), self.n_columns)))
        for segment, k, sensitivity, jacobian in self._carry(
            p, states, drive, drive.bounds, memory
        ):
            total[segment] += self._tensor(by_output[k]) @ jacobian
            if by_state is not None:
                total[segment] += self._tensor(by_state[k]) @ sensitivity
        return total.cpu().numpy()

    def sweep(
        self, p: Array, states: Array, drive: Drive, by_state: Array | None, by_output: Array
    ) -> Sweep:
        result = Sweep(
            np.zeros(len(self.free)), np.zeros_like(states), np.zeros_like(drive.coefficients)
        )
        for start, stop in pairwise(drive.bounds):
            costate = np.zeros(self.n_states)
            for k in reversed(range(start, stop)):
                seed = self._tensor(np.concatenate([costate, by_output[k]])[None])
                parts = self._pull_back(p, states[k], drive, k, seed)
                direct, costate, result.coefficients[k] = (part[0].cpu().numpy() for part in parts)
                costate = costate if by_state is None else costate + by_state[k]
                result.costates[k] = costate
                result.parameters[:] += direct
        return result
