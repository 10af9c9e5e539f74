"""The autograd Function that differentiates a rollout by the memory matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from physid.arrays import Array
from physid.rollout.engine import Engine
from physid.rollout.scheme import Drive, interpolate_transposed


class Unrolling(NamedTuple):
    """All that a rollout needs besides its tensors."""

    engine: Engine
    drive: Drive
    steps: Array | float  # as given to Drive.of
    backward_sweep: bool = False


def flatten(tensors: Sequence[Tensor]) -> Array:
    """The parameter vector p of the given tensors."""
    with torch.no_grad():
        arrays = [(tensor if tensor.is_cpu else tensor.cpu()).numpy() for tensor in tensors]
    return np.concatenate(arrays, None, dtype=np.float64) if arrays else np.empty(0)


class MemoryMatrix(torch.autograd.Function):
    """(x0, u, the tensors that make up p) to (states, outputs).

    The backward pass carries Λ forward in time from the stored states, so it keeps no graph.
    Λ has no columns for the input: a `u` that needs a gradient takes the backward sweep.
    """

    @staticmethod
    def forward(
        ctx: Any, unrolling: Unrolling, x0: Tensor, u: Tensor | None, *tensors: Tensor
    ) -> tuple[Tensor, Tensor]:
        engine = unrolling.engine
        ctx.p, ctx.unrolling, ctx.x0_shape = flatten(tensors), unrolling, x0.shape
        ctx.shapes = [tensor.shape for tensor in tensors]
        starts = x0.numpy(force=True).reshape(-1, engine.n_states)
        run = engine.rollout(ctx.p, starts, unrolling.drive)
        states, outputs = _tensors(run[:2], x0.device)
        ctx.save_for_backward(states)
        ctx.set_materialize_grads(False)
        return states, outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_state: Tensor | None, by_output: Tensor | None) -> Any:
        engine, drive, steps, backward_sweep = ctx.unrolling
        (states,) = ctx.saved_tensors
        arguments = (
            ctx.p,
            states.numpy(force=True),
            drive,
            None if by_state is None else by_state.numpy(force=True),
            np.zeros((len(drive), engine.n_outputs))
            if by_output is None
            else by_output.numpy(force=True),
        )
        by_p, by_u, needed = np.zeros(len(ctx.p)), None, ctx.needs_input_grad
        if backward_sweep or needed[2]:
            sweep = engine.sweep(*arguments)
            by_free, by_x0 = sweep.parameters, sweep.costates[drive.bounds[:-1]]
            if needed[2]:
                by_u = interpolate_transposed(sweep.coefficients, steps)
        else:
            rows = engine.gradient(*arguments)
            by_free, by_x0 = rows[:, : -engine.n_states].sum(axis=0), rows[:, -engine.n_states :]
        by_p[engine.free_index] = by_free
        gradients, start = [by_x0.reshape(ctx.x0_shape) if needed[1] else None, by_u], 0
        for shape, wanted in zip(ctx.shapes, needed[3:], strict=True):
            stop = start + shape.numel()
            gradients.append(by_p[start:stop].reshape(shape) if wanted else None)
            start = stop
        return None, *_tensors(gradients, states.device)


def _tensors(arrays: Sequence[Array | None], device: torch.device) -> list[Any]:
    tensors = [None if array is None else torch.from_numpy(array) for array in arrays]
    return tensors if device.type == "cpu" else [t if t is None else t.to(device) for t in tensors]
