"""The autograd Function that differentiates a rollout by the memory matrix.

That is the paper's name for the solution of the forward sensitivity equations. See `Engine`.
"""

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
    """One rollout or a batch of them, and all that the gradient needs besides its tensors."""

    engine: Engine
    p: Array
    runs: Sequence[Rollout]
    steps: Sequence[Array | float]  # as given to Drive.of, for each
    adjoint: bool = False  # whether to take the adjoint method even if u needs no gradient


def as_array(tensor: Tensor) -> Array:
    """A view if it can be. Asking for that takes half the time of insisting."""
    try:
        return tensor.numpy(force=tensor.requires_grad)
    except (TypeError, RuntimeError):  # It is on another device, or lazily negated.
        return tensor.numpy(force=True)


def flatten(tensors: Sequence[Tensor]) -> Array:
    """The parameter vector p of the given tensors."""
    return np.concatenate([np.empty(0), *(tensor.numpy(force=True) for tensor in tensors)], None)


class MemoryMatrix(torch.autograd.Function):
    """(x0, u, the tensors that hold the engine's free entries of p) to (states, outputs).

    The backward pass carries Λ forward in time from the stored states, so it keeps no graph.
    Λ has no columns for the input: a `u` that needs a gradient takes the adjoint method. An `x0`
    with rows is a batch, with a run for each.
    """

    @staticmethod
    def forward(
        ctx: Any, unrolling: Unrolling, x0: Tensor, u: Tensor | None, *free: Tensor
    ) -> tuple[Tensor, Tensor]:
        runs = unrolling.runs
        arrays = [runs[0].states, runs[0].outputs]
        if x0.ndim > 1:
            arrays = [np.stack([run.states for run in runs]), np.stack([r.outputs for r in runs])]
        states, outputs = _tensor(arrays[0], x0), _tensor(arrays[1], x0)
        ctx.unrolling, ctx.shapes = unrolling, [tensor.shape for tensor in free]
        ctx.save_for_backward(states)
        ctx.set_materialize_grads(False)
        return states, outputs

    @staticmethod
    def backward(
        ctx: Any, by_state: Tensor | None, by_output: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise PhysidError("A rollout has first derivatives only. Leave create_graph out.")
        (states,), by_u = ctx.saved_tensors, ctx.needs_input_grad[2]
        x, seeds = (
            as_array(states),
            [t if t is None else as_array(t) for t in (by_state, by_output)],
        )
        if states.ndim == 2:
            by_free, *gradients = _pull_back(ctx.unrolling, 0, by_u, x, *seeds)
        else:
            members = [[a if a is None else a[i] for a in seeds] for i in range(len(x))]
            pulled = [_pull_back(ctx.unrolling, i, by_u, x[i], *s) for i, s in enumerate(members)]
            frees, starts, inputs = zip(*pulled, strict=True)
            by_free = sum(frees, np.zeros_like(frees[0]))
            gradients = [np.stack(starts), np.stack(inputs) if by_u else None]
        stop = 0
        for shape in ctx.shapes:
            start, stop = stop, stop + shape.numel()
            own = by_free[start:stop] if shape else by_free[start, ...]
            gradients.append(own.reshape(shape) if len(shape) > 1 else own)
        return None, *[each if each is None else _tensor(each, states) for each in gradients]


def _pull_back(
    unrolling: Unrolling,
    member: int,
    by_u: bool,
    states: Array,
    by_state: Array | None,
    by_output: Array | None,
) -> tuple[Array, Array, Array | None]:
    """One run's gradients by the free entries of p, by x0 and, if asked, by u."""
    engine, drive, n = unrolling.engine, unrolling.runs[member].drive, unrolling.engine.n_states
    by_output = np.zeros((len(drive), engine.n_outputs)) if by_output is None else by_output
    arguments = unrolling.p, states, drive, by_state, by_output
    if not (by_u or unrolling.adjoint):
        rows = engine.gradient(*arguments)
        by_free = rows[0, :-n] if len(rows) == 1 else rows[:, :-n].sum(0)
        return by_free, rows[:, -n:].ravel(), None
    adjoint = engine.adjoint(*arguments)
    steps = unrolling.steps[member]
    inputs = interpolate_transposed(adjoint.coefficients, steps) if by_u else None
    return adjoint.parameters, adjoint.costates[drive.bounds[:-1]].ravel(), inputs


def _tensor(array: Array, like: Tensor) -> Tensor:
    tensor = torch.from_numpy(array)
    return tensor if like.is_cpu else tensor.to(like.device)
