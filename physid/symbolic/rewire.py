"""Changing what a function of (x, u, p) reads and returns, whether it was traced or not."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING

from physid.symbolic.program import Graph, Program

if TYPE_CHECKING:
    from torch import Tensor

# A function of (x, u, p): a program, or PyTorch code that could not be traced.
Function = Program | Callable[..., "Tensor"]


def rewired(
    function: Function,
    graph: Graph,
    x: Sequence[int],
    u: Sequence[int],
    p: Mapping[int, int],
    results: Sequence[int],
) -> Function:
    """The function on these nodes of `graph`. In `results`, the seeds stand for its values."""
    if isinstance(function, Program):
        values = graph.splice(function, x=x, u=u, p=p)
        return graph.program(graph.splice(graph.program(results), seed=values))
    from physid.symbolic.to_torch import in_torch

    new_x, new_u, new_p, finish = (
        in_torch(graph.program(nodes)) for nodes in (x, u, list(p.values()), results)
    )

    def run(x: "Tensor", u: "Tensor", own: "Tensor") -> "Tensor":
        changed = own.index_put((own.new_tensor(list(p)).long(),), new_p(x, u, own)) if p else own
        return finish(x, u, own, seed=function(new_x(x, u, own), new_u(x, u, own), changed))

    return run
