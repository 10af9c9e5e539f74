"""The rules of `derivatives.py` for zero times infinity, on PyTorch's own autograd graph."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

Gradients = tuple[Tensor | None, ...]
_ROOTS = (
    "SqrtBackward",
    "PowBackward0",
    "PowBackward1",
    "AsinBackward",
    "AcosBackward",
    "AcoshBackward",
)


def guarded(result: Tensor, varying: Sequence[Tensor]) -> Tensor:
    """The same tensor, with the rules hooked into its graph. `varying` are the state and input.

    The hooks are slow, so they are for a second attempt after a gradient that is not finite.
    """
    sources = {get_gradient_edge(each).node for each in varying}
    moves: dict[Node, bool] = {}
    pending = [result.grad_fn] if result.grad_fn else []
    while pending:
        node = pending[-1]
        arguments = [argument for argument, _ in node.next_functions]
        if missing := [each for each in arguments if each and each not in moves]:
            pending += missing
        elif pending.pop() not in moves:
            own = [bool(each and moves[each]) for each in arguments]
            moves[node] = any(own) or node in sources
            root = node.name().startswith(_ROOTS) and own[0]
            if arguments:
                node.register_hook(partial(_without_nan, _at_end_of_domain(node) if root else None))
    return result


def _at_end_of_domain(node: Node) -> Tensor:
    if node.name().startswith("Sqrt"):
        return getattr(node, "_saved_result").detach() == 0  # noqa: B009 (set by PyTorch)
    argument = getattr(node, "_saved_self")  # noqa: B009
    return argument.detach().abs() == (0 if node.name().startswith("Pow") else 1)


def _without_nan(edge: Tensor | None, shares: Gradients, cotangents: Gradients) -> Gradients:
    if len(cotangents) != 1 or cotangents[0] is None:
        return shares
    unused, mended = cotangents[0] == 0, []
    for position, share in enumerate(shares):
        if share is not None:
            zero = unused if share.shape == unused.shape else unused.all()
            if edge is not None and position == 0:
                zero = zero | edge
            share = torch.where(zero & ~share.isfinite(), 0, share)
        mended.append(share)
    return tuple(mended)
