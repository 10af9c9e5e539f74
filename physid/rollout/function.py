"""The autograd Function that differentiates a rollout by the memory matrix."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from physid.arrays import Array
from physid.errors import PhysidError
from physid.rollout.drive import interpolate_transposed
from physid.rollout.engine import Engine, Rollout


class Unrolling(NamedTuple):
    """A rollout, and all that its gradient needs besides the tensors that ask for one."""

    engine: Engine
    p: Array
    run: Rollout
    steps: Array | float  # as given to Drive.of
    backward_sweep: bool = False


def flatten(tensors: Sequence[Tensor]) -> Array:
    """The parameter vector p of the given tensors."""
    return np.concatenate([np.empty(0), *(tensor.numpy(force=True) for tensor in tensors)], None)


class MemoryMatrix(torch.autograd.Function):
    """(x0, u, the tensors that hold the engine's free entries of p) to (states, outputs).

    The backward pass carries Λ forward in time from the stored states, so it keeps no graph.
    Λ has no columns for the input: a `u` that needs a gradient takes the backward sweep.
    """

    @staticmethod
    def forward(
        ctx: Any, unrolling: Unrolling, x0: Tensor, u: Tensor | None, *free: Tensor
    ) -> tuple[Tensor, Tensor]:
        states, outputs = _tensors(unrolling.run[:2], x0)
        ctx.unrolling, ctx.shapes = unrolling, [tensor.shape for tensor in free]
        ctx.save_for_backward(states)
        ctx.set_materialize_grads(False)
        return states, outputs

    @staticmethod
    def backward(ctx: Any, by_state: Tensor | None, by_output: Tensor | None) -> Any:
        if torch.is_grad_enabled():
            raise PhysidError("A rollout has first derivatives only. Leave create_graph out.")
        engine, p, run, steps, backward_sweep = ctx.unrolling
        (states,), drive, n, by_u = ctx.saved_tensors, run.drive, engine.n_states, None
        arguments = (
            p,
            states.numpy(force=True),
            drive,
            None if by_state is None else by_state.numpy(force=True),
            np.zeros((len(drive), engine.n_outputs))
            if by_output is None
            else by_output.numpy(force=True),
        )
        if backward_sweep or ctx.needs_input_grad[2]:
            sweep = engine.sweep(*arguments)
            by_free, by_x0 = sweep.parameters, sweep.costates[drive.bounds[:-1]]
            if ctx.needs_input_grad[2]:
                by_u = interpolate_transposed(sweep.coefficients, steps)
        else:
            rows = engine.gradient(*arguments)
            by_free, by_x0 = rows[0, :-n] if len(rows) == 1 else rows[:, :-n].sum(0), rows[:, -n:]
        gradients, start = [by_x0.ravel(), by_u], 0
        for shape in ctx.shapes:
            stop = start + shape.numel()
            gradients.append(by_free[start:stop].reshape(shape))
            start = stop
        return None, *_tensors(gradients, states)


def _tensors(arrays: Sequence[Array | None], like: Tensor) -> list[Any]:
    tensors = [None if array is None else torch.from_numpy(array) for array in arrays]
    return tensors if like.is_cpu else [t if t is None else t.to(like.device) for t in tensors]
