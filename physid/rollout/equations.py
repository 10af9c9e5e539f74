"""A model's functions, traced or not, and the choice of a back end for them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.rollout.engine import Engine
from physid.rollout.program import Graph, Program
from physid.rollout.scheme import Scheme

# A function of (x, u, p): a program, or PyTorch code that could not be traced.
Function = Program | Callable[..., Any]


@dataclass(frozen=True)
class Equations:
    """State i follows dynamics[i] plus the residual terms j with term_states[j] == i."""

    scheme: Scheme
    n_states: int
    n_inputs: int
    n_outputs: int
    dynamics: Function
    outputs: Function
    terms: Function = Program()  # noqa: RUF009 (immutable)
    term_states: tuple[int, ...] = ()

    @property
    def traced(self) -> bool:
        return all(isinstance(f, Program) for f in (self.dynamics, self.outputs, self.terms))

    @cached_property
    def field(self) -> Function:
        """The physics and the residual together: dx/dt, or the next state."""
        owners = [
            [j for j, state in enumerate(self.term_states) if state == i]
            for i in range(self.n_states)
        ]
        if not self.term_states:
            return self.dynamics
        if isinstance(self.dynamics, Program) and isinstance(self.terms, Program):
            g = Graph()
            terms = g.splice(self.terms)
            sums = [g.reduce("add", [terms[j] for j in own]) for own in owners]
            return g.program(
                [g("add", *pair) for pair in zip(g.splice(self.dynamics), sums, strict=True)]
            )
        from physid.rollout.stepper import in_torch

        dynamics, residual = in_torch(self.dynamics), in_torch(self.terms)

        def field(x: Any, u: Any, p: Any) -> Any:
            states = x.new_tensor(self.term_states).long()
            return dynamics(x, u, p).index_add(0, states, residual(x, u, p))

        return field

    def keeping(self, kept: Sequence[int]) -> "Equations":
        """With the listed residual terms alone, so that the others are not computed."""
        order, whole = list(kept), self.terms
        terms: Function
        if isinstance(whole, Program):
            graph = Graph()
            roots = graph.splice(whole)
            terms = graph.program([roots[j] for j in order])
        else:

            def terms(x: Any, u: Any, p: Any) -> Any:
                return whole(x, u, p)[order]

        return replace(self, terms=terms, term_states=tuple(self.term_states[j] for j in order))

    def observing(self, more: Function, count: int) -> "Equations":
        """With `count` further outputs, such as the values of constraints."""
        outputs: Function
        if isinstance(self.outputs, Program) and isinstance(more, Program):
            graph = Graph()
            outputs = graph.program(graph.splice(self.outputs) + graph.splice(more))
        else:
            import torch

            from physid.rollout.stepper import in_torch

            parts = in_torch(self.outputs), in_torch(more)

            def outputs(x: Any, u: Any, p: Any) -> Any:
                return torch.cat([part(x, u, p) for part in parts])

        return replace(self, outputs=outputs, n_outputs=self.n_outputs + count)

    def engine(self, free: Iterable[int] = (), device: Any = "cpu", eager: bool = False) -> Engine:
        """The native back end if everything was traced, else (or if asked) the eager one."""
        columns = tuple(map(int, free))
        if not eager and isinstance(self.field, Program) and isinstance(self.outputs, Program):
            from physid.rollout.native import NativeEngine

            return NativeEngine(self.field, self.outputs, self.scheme, self.n_inputs, columns)
        from physid.rollout.eager import EagerEngine

        sizes = self.n_states, self.n_inputs, self.n_outputs
        return EagerEngine(self.field, self.outputs, self.scheme, *sizes, columns, device)


def evaluate(function: Function, x: Array, u: Array, p: Array) -> Array:
    """A function's values at each row of x and u."""
    if isinstance(function, Program):
        return function.evaluate(x, u, p)
    import torch

    with torch.no_grad():
        rows = [function(*map(torch.tensor, (*point, p))) for point in zip(x, u, strict=True)]
    return torch.stack(rows).numpy()


def slopes(function: Function, x: Array, u: Array, p: Array) -> Array:
    """A function's Jacobian by (x, u, p) at each row of x and u: (rows, values, variables)."""
    width = x.shape[1] + u.shape[1] + len(p)
    if isinstance(function, Program):
        from physid.rollout.derivatives import jacobian_program

        program = jacobian_program(function, x=x.shape[1], u=u.shape[1], p=len(p))
        return program.evaluate(x, u, p).reshape(len(x), len(function), width)
    import torch

    points = [tuple(map(torch.tensor, (*point, p))) for point in zip(x, u, strict=True)]
    return np.array([np.hstack(torch.autograd.functional.jacobian(function, at)) for at in points])
