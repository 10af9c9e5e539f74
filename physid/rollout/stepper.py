"""One interval of a rollout in plain PyTorch, on the steps that the scheme or the planner sets."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from physid.arrays import Array
from physid.rollout.drive import Drive, horner
from physid.rollout.methods import Slope, explicit_step, implicit_step
from physid.rollout.scheme import Scheme

if TYPE_CHECKING:
    from torch._functorch.autograd_function import VmapInfo

_ITERATIONS, _CONVERGED = 12, 1e-9


def advance(
    scheme: Scheme,
    field: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    coefficients: Sequence[Tensor],
    dt: float,
    shares: Sequence[float] | None = None,
    sizes: Array | None = None,
) -> Tensor:
    """The next sample's state. `shares` and `sizes` are a plan's, if there is one."""
    if not scheme.continuous:
        return field(x, coefficients[0])

    def slope(begin: float, share: float, x: Tensor, position: float) -> Tensor:
        return field(x, horner(coefficients, begin + share * position))

    count, begin = scheme.substeps or 1, 0.0
    for share in [1 / count] * count if shares is None else shares:
        own, h = partial(slope, begin, abs(share)), dt * abs(share)
        if share < 0:
            x = implicit_step(own, partial(_solve, own, x.new_tensor(sizes)), x, h)
        else:
            x = explicit_step(scheme.stages, own, x, h)
        begin += abs(share)
    return x


def planned(plan: Callable[..., Drive], *tensors: Tensor) -> tuple[list[float], Array]:
    """The shares and sizes that `plan(*tensors)` finds for one interval, even under `torch.func`.

    A batch gets steps that end wherever one of its members' does.
    """
    drives: list[Drive] = []
    _Planning.apply(lambda *plain: drives.append(plan(*plain)), *(t.detach() for t in tensors))
    plans = [np.array(drive.plan.of(0)) for drive in drives if drive.plan]
    sizes = np.max([s for drive in drives if (s := drive.accuracy.sizes) is not None], axis=0)
    if len(plans) == 1:
        return plans[0].tolist(), sizes
    ends = [np.abs(shares).cumsum() / np.abs(shares).sum() for shares in plans]
    joint = np.unique(np.concatenate(ends).round(14))
    inside = joint - np.diff(joint, prepend=0) / 2
    signs = np.min(
        [np.sign(s[e.searchsorted(inside)]) for s, e in zip(plans, ends, strict=True)], 0
    )
    return (signs * np.diff(joint, prepend=0))[joint > 0].tolist(), sizes


class _Planning(torch.autograd.Function):
    """Hands plain tensors to a function: only here are they free of `torch.func`'s wrappers."""

    @staticmethod
    def forward(function: Callable[..., None], *tensors: Tensor) -> Tensor:
        function(*tensors)
        return torch.zeros(())

    @staticmethod
    def setup_context(ctx: FunctionCtx, inputs: tuple[object, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(
        info: "VmapInfo",
        axes: Sequence[int | None],
        function: Callable[..., None],
        *tensors: Tensor,
    ) -> tuple[Tensor, None]:
        for i in range(info.batch_size):
            pairs = zip(tensors, axes[1:], strict=True)
            _Planning.apply(function, *(t if a is None else t.select(a, i) for t, a in pairs))
        return torch.zeros(()), None


def transformed() -> bool:
    """Whether this call is under `torch.vmap` or another transform of `torch.func`."""
    return torch._C._are_functorch_transforms_active()


def linearised(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the Jacobian, both detached."""
    if transformed():
        jacobian, value = torch.func.jacrev(lambda x: (function(x),) * 2, has_aux=True)(x)
        return value.detach(), jacobian.detach()
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        value = function(x)
        # The empty slice keeps it attached where it does not depend on x.
        entries = torch.cat([value, x[:0]])
        gradient = partial(torch.autograd.grad, retain_graph=True, materialize_grads=True)
        rows = [gradient(entry, x)[0] for entry in entries]
    return value.detach(), torch.stack(rows)


def _solve(
    field: Slope[Tensor],
    sizes: Tensor,
    known: Tensor,
    factor: float,
    position: float,
    guess: Tensor,
) -> Tensor:
    """The y with y = known + factor·field(y), by Newton's method."""
    y, batched = guess.detach(), transformed()
    for _ in range(_ITERATIONS):
        slope, jacobian = linearised(lambda x: field(x, position), y)
        matrix = torch.eye(len(y)).to(y) - factor * jacobian.nan_to_num(0, 0, 0)
        change = torch.linalg.solve_ex(matrix, known.detach() + factor * slope - y)[0]
        y = y + change
        # A little beyond the compiled test, since the matrix is to be that of the solution.
        room = _CONVERGED * 1e-3 * (y.abs().minimum(sizes) + 1e-5 * sizes) + 1e-14 * y.abs()
        if not batched and not (change.abs() > room).any():
            break
    # At the solution, each further correction makes one more order of derivative right.
    for _ in range(2):
        y = y + torch.linalg.solve_ex(matrix, known + factor * field(y, position) - y)[0]
    return y
