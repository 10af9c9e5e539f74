"""A model's functions, traced or not, and the choice of a back end for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive
from physid.rollout.engine import Engine
from physid.rollout.scheme import Scheme
from physid.rollout.time.delays import Delay
from physid.rollout.time.engine import TimedEngine, at_samples
from physid.rollout.x0_equations import X0Equation, X0Solver
from physid.symbolic.program import Graph, Program
from physid.symbolic.rewire import Function, rewired

if TYPE_CHECKING:
    import torch
    from torch import Tensor


@dataclass(frozen=True)
class Equations:
    """State i follows dynamics[i] plus the residual terms j with term_states[j] == i.

    If they are `timed`, the functions find the time after the inputs. The last states may be
    `carried`: entries of p that differ by record, and so are kept as states that never move.
    With `resets`, `outputs` ends with the state to go on from after each sample, as in a filter.
    """

    scheme: Scheme
    n_states: int
    n_inputs: int
    n_outputs: int
    dynamics: Function
    outputs: Function
    terms: Function = Program()  # noqa: RUF009 (immutable)
    term_states: tuple[int, ...] = ()
    timed: bool = False
    delays: tuple[Delay, ...] = ()
    carried: tuple[int, ...] = ()
    x0_equations: tuple[X0Equation, ...] = ()
    resets: bool = False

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
        from physid.symbolic.to_torch import in_torch

        dynamics, residual = in_torch(self.dynamics), in_torch(self.terms)

        def field(x: "Tensor", u: "Tensor", p: "Tensor") -> "Tensor":
            states = x.new_tensor(self.term_states).long()
            return dynamics(x, u, p).index_add(0, states, residual(x, u, p))

        return field

    def keeping(self, kept: Sequence[int]) -> "Equations":
        """With the listed residual terms alone, so that the others are not computed."""
        order, whole = list(kept), self.terms
        if not (order or self.term_states):
            return self
        terms: Function
        if isinstance(whole, Program):
            graph = Graph(printable=True)
            roots = graph.splice(whole)
            terms = graph.program([roots[j] for j in order])
        else:

            def terms(x: "Tensor", u: "Tensor", p: "Tensor") -> "Tensor":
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

            from physid.symbolic.to_torch import in_torch

            parts = in_torch(self.outputs), in_torch(more)

            def outputs(x: "Tensor", u: "Tensor", p: "Tensor") -> "Tensor":
                return torch.cat([part(x, u, p) for part in parts])

        return replace(self, outputs=outputs, n_outputs=self.n_outputs + count)

    def carrying(self, indices: Sequence[int]) -> "Equations":
        """With these entries of p as further states."""
        if not indices:
            return self
        n, count = self.n_states, len(indices)

        def moved(function: Function, size: int, still: bool = False) -> Function:
            g = Graph(printable=True)
            x, u = g.leaves("x", n + count), g.leaves("u", self.n_inputs + self.timed)
            results = g.leaves("seed", size)
            if still:
                results += [g.zero] * count if self.scheme.continuous else x[n:]
            return rewired(function, g, x[:n], u, dict(zip(indices, x[n:], strict=True)), results)

        return replace(
            self,
            n_states=n + count,
            dynamics=moved(self.dynamics, n, still=True),
            outputs=moved(self.outputs, self.n_outputs),
            terms=moved(self.terms, len(self.term_states)),
            carried=tuple(indices),
            x0_equations=tuple(
                t._replace(function=moved(t.function, len(t.given))) for t in self.x0_equations
            ),
        )

    def drive(
        self, u: Array, steps: Array | float, start: float = 0.0, x0_equation: int = -1
    ) -> Drive:
        """For one record, whose first sample is at the time `start`."""
        drive = self.scheme.drive(u, steps)
        if not (self.timed or self.delays or self.x0_equations):
            return drive
        since = np.append(0, np.cumsum(steps)) if np.ndim(steps) else np.arange(len(u)) * steps
        return drive.placed(start + since, x0_equation)

    def inputs_at(
        self, drive: Drive, p: Array, rows: Array | np.bool_ | slice | list[int] = slice(None)
    ) -> Array:
        """The u that the functions get at these samples: delayed, and followed by the time."""
        u = drive.u
        if self.delays:
            pieces = at_samples(drive, self.delays, p, self.scheme)
            u = pieces.coefficients[pieces.first[:-1], 0]
        return np.column_stack([u[rows], drive.times[rows]]) if self.timed else u[rows]

    def x0_solver(self, x0_equation: X0Equation) -> X0Solver:
        return X0Solver(x0_equation, self.field, self.scheme.continuous)

    def engine(
        self, free: Iterable[int] = (), device: "torch.device | str" = "cpu", eager: bool = False
    ) -> Engine:
        """The native back end if everything was traced, else (or if asked) the eager one."""
        columns = tuple(map(int, free))

        def build(
            field: Function, outputs: Function, scheme: Scheme, n_states: int, n_inputs: int
        ) -> Engine:
            if not eager and isinstance(field, Program) and isinstance(outputs, Program):
                from physid.rollout.native import NativeEngine

                return NativeEngine(field, outputs, scheme, n_inputs, columns, self.resets)
            from physid.rollout.eager import EagerEngine

            sizes = n_states, n_inputs, self.n_outputs
            return EagerEngine(field, outputs, scheme, *sizes, columns, device, self.resets)

        functions, sizes = (
            (self.field, self.outputs),
            (self.n_states, self.n_inputs, self.n_outputs),
        )
        if self.timed or self.delays:
            ways = self.timed, self.delays, self.resets
            engine: Engine = TimedEngine(build, functions, sizes, self.scheme, *ways)
        else:
            engine = build(*functions, self.scheme, *sizes[:2])
        engine.x0_equations = [self.x0_solver(x0_equation) for x0_equation in self.x0_equations]
        return engine
