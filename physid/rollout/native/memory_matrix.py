"""The kernel that carries the memory matrix Λ forward in time, its columns in vector lanes."""

from collections.abc import Callable, Iterator, Sequence

from physid.rollout.derivatives import jacobian
from physid.rollout.native.implicit import RESULT, STAGES, Implicit
from physid.rollout.native.ir import LANES, Code, Value
from physid.rollout.native.kernels import Kernel, Specification, Step, Track, padded, read, write
from physid.rollout.native.lanes import Point, Writer

# Up to this many vector operations a stage, Λ is held in registers and its loops are written out.
_LARGEST_UNROLLED = 100
# Decaying columns are cut to zero before they reach the subnormal numbers, which are slow.
_NEGLIGIBLE = 1e-250
_FLUSH_PERIOD = 256


def scratch_size(n_states: int, n_outputs: int, width: int, implicit: bool) -> int:
    """The doubles of `scratch` that the kernel may use; they must start as zeros."""
    return ((5 + (RESULT + 3) * implicit) * n_states + n_outputs + 1) * width


def memory_matrix(
    specification: Specification, gradient: bool, by_state: bool, fused: bool
) -> Code:
    """Carries each segment's `memory` along the stored `states`.

    `result` receives the rows of the output Jacobian or, with `gradient`, one row a segment:
    their sum weighted by `by_output`, and Λ's weighted by `by_state`.

    A `fused` kernel runs the model itself from the first row of `states`. It takes `by_output` for
    measured outputs, and weights by the errors, which it leaves in their place.
    """
    return _MemoryKernel(specification, gradient, by_state, fused).write()


class _MemoryKernel(Kernel):
    def __init__(
        self, specification: Specification, gradient: bool, by_state: bool, fused: bool
    ) -> None:
        super().__init__(specification, "memory", "result", "scratch", "by_state", "by_output")
        graph, leaves = self.graph, self.x + self.free
        self.gradient, self.by_state, self.fused = gradient, by_state, fused
        self.width = len(leaves) + -len(leaves) % LANES
        self.field_rows = jacobian(graph, self.field, leaves)
        self.output_rows = jacobian(graph, self.outputs, leaves)
        self.reset_rows = jacobian(graph, self.reset, leaves)
        self.writer = Writer(graph, self.code)
        self.newton = Implicit(self.equations, self.writer) if self.implicit else None
        entries = sum(entry != graph.zero for row in self.field_rows for entry in row[: self.n])
        self.unrolled = (entries + 2 * self.n) * self.width // LANES <= _LARGEST_UNROLLED
        self.unrolled &= not self.implicit
        self._rows_used = 0
        self.memory = self.track(lambda: self._allocate(self.n))

    def write(self) -> Code:
        code, n, width = self.code, self.n, self.width
        x, total = self.track(lambda: code.local(n)), self._allocate(1)
        with self.segments() as (segment, start, stop):
            kept = self.row("memory", segment, n * width)
            for i in self._entries(n):
                self.put(self.memory, i, kept.load(i, LANES))
            for i in self._entries(1):
                total.store(i, code.constant(0, width=LANES))
            write(x.total, read(self.row("states", start, n), n))
            with code.loop(start, stop) as k:
                state = read(x.total if self.fused else self.row("states", k, n), n)
                self._observe(k, state, total)
                self._advance(k, self._reset(k, state) if self.reset else state, x)
                with code.when(k.binary("and", _FLUSH_PERIOD - 1).compare("eq", 0)):
                    self._flush()
            for i in self._entries(n):
                kept.store(i, self.memory.total.load(i, LANES))
            for i in self._entries(1) if self.gradient else ():
                self.row("result", segment, width).store(i, total.load(i, LANES))
        return code

    def _allocate(self, rows: int) -> Value:
        if self.unrolled:
            return self.code.local(rows * self.width)
        first, self._rows_used = self._rows_used, self._rows_used + rows
        with self.code.at_entry():
            return self.code["scratch"].at(first * self.width)

    def _entries(self, rows: int) -> Iterator[Value | int]:
        """The offset of each vector in so many rows: written out, or as a loop."""
        if self.unrolled:
            yield from range(0, rows * self.width, LANES)
        else:
            with self.code.loop(0, rows * self.width, LANES) as offset:
                yield offset

    def _flush(self) -> None:
        for i in self._entries(self.n):
            value = self.memory.total.load(i, LANES)
            tiny = value.call("llvm.fabs").compare("olt", _NEGLIGIBLE)
            self.put(self.memory, i, tiny.select(0, value))

    def _observe(self, k: Value, state: list[Value], total: Value) -> None:
        rows, width = self.output_rows, self.width
        point = self.writer.point([e for row in rows for e in row], x=state, u=self.inputs(k))
        product = self._product(point, rows)
        if not self.gradient:
            first = self.code["bounds"].load(element="i64")
            result = self.row("result", k - first, len(rows) * width)
            for column in self._entries(1):
                for i, value in enumerate(product(column)):
                    result.store(column + i * width, value)
            return
        weights = read(self.row("by_output", k, len(rows)), len(rows))
        if self.fused:
            weights = [a - b for a, b in zip(point.scalars(self.outputs), weights, strict=True)]
            write(self.row("by_output", k, len(rows)), weights)
        weights += read(self.row("by_state", k, self.n), self.n) if self.by_state else []
        weights = [weight.splat() for weight in weights]
        for column in self._entries(1):
            values = product(column) + (self._columns(column) if self.by_state else [])
            for weight, value in zip(weights, values, strict=True):
                total.accumulate(column, weight * value)

    def _reset(self, k: Value, state: list[Value]) -> list[Value]:
        roots = [*self.reset, *(entry for row in self.reset_rows for entry in row)]
        point = self.writer.point(roots, x=state, u=self.inputs(k))
        product = self._product(point, self.reset_rows)
        for column in self._entries(1):
            for i, value in enumerate(product(column)):
                self.put(self.memory, column + i * self.width, value)
        return point.scalars(self.reset)

    def _advance(self, k: Value, state: list[Value], x: Track) -> None:
        for i, value in enumerate(state):
            self.put(x, i, value)
        with self.steps(k) as step:
            with self.if_explicit(step):
                self._explicit_step(step, x)
            if self.newton and step.implicit:
                with self.code.when(step.implicit, rare=False):
                    self._implicit_step(self.newton, step, x)

    def _explicit_step(self, step: Step, x: Track) -> None:
        # With one stage and stored states, the field's value is not needed.
        values = self.field if self.fused or self.several else []
        with self.stages(step) as stage:
            roots = [*values, *(entry for row in self.field_rows for entry in row)]
            point = self.writer.point(roots, x=read(x.stage, self.n), u=stage.u)
            for i, slope in enumerate(point.scalars(values)):
                self.push(x, i, slope, stage)
            product = self._product(point, self.field_rows)
            for column in self._entries(1):
                for i, slope in enumerate(product(column)):
                    self.push(self.memory, column + i * self.width, slope, stage)
        self.settle(x, self.n)
        for j in self._entries(self.n) if self.staged else ():
            self.put(self.memory, j, self.memory.total.load(j, LANES))

    def _implicit_step(self, newton: Implicit, step: Step, x: Track) -> None:
        """By the implicit function theorem, a stage's slope in Λ takes a solve with its matrix."""
        code, n, width = self.code, self.n, self.width
        sums, slope = self._allocate((RESULT + 1) * n), self._allocate(n)
        self.take_implicit(newton, step, x)
        with code.loop(0, RESULT + 1) as row:
            for i in self._entries(n):
                sums.at(row * (n * width)).store(i, self.memory.total.load(i, LANES))
        with code.loop(0, STAGES) as stage:
            for i in self._entries(n):
                self.memory.stage.store(i, sums.at(stage * (n * width)).load(i, LANES))
            point = self.writer.point(
                [entry for row in self.field_rows for entry in row],
                x=read(newton.states.at(stage * n), n),
                u=self.inputs(step.k, step.time(newton.position(stage))),
            )
            product = self._product(point, self.field_rows)
            newton.factors.compute(point, step.h * newton.diagonal(stage))
            for column in self._entries(1):
                for i, value in enumerate(product(column)):
                    slope.store(column + i * width, value)
                newton.factors.solve(slope.at(column), width, LANES)
            newton.hand_on(stage, step.h, slope, sums, n * width, LANES)
        for i in self._entries(n):
            self.put(self.memory, i, sums.at(RESULT * n * width).load(i, LANES))

    def _columns(self, column: Value | int) -> list[Value]:
        return [self.memory.stage.load(column + j * self.width, LANES) for j in range(self.n)]

    def _direct(self, point: Point, rows: Sequence[Sequence[int]]) -> Iterator[tuple[int, Value]]:
        """The vectors of B that are not zero, with their offsets."""
        by_row = [padded(row[self.n :], self.graph.zero) for row in rows]
        for chunk, groups in enumerate(zip(*by_row, strict=True)):
            columns = [[entry for entry in column if entry] for column in zip(*groups, strict=True)]
            # A term's unknowns touch one row each, and alike terms of different rows share lanes.
            shared = all(len(column) == 1 for column in columns)
            for i, group in enumerate(groups):
                if any(group):
                    value = point.vector([column[0] for column in columns] if shared else group)
                    yield i * self.width + chunk * LANES, value.masked(group) if shared else value

    def _product(
        self, point: Point, rows: Sequence[Sequence[int]]
    ) -> Callable[[Value | int], list[Value]]:
        """Given rows [A B], a function from a column's offset to that vector of A·Λ + B."""
        zero, n, width = self.graph.zero, self.n, self.width
        direct = dict(self._direct(point, rows))
        factors = [
            {j: value.splat() for j, value in enumerate(point.scalars(row[:n])) if row[j] != zero}
            for row in rows
        ]
        buffer = None if self.unrolled else self._allocate(len(rows))
        for offset, value in direct.items():
            if buffer:
                buffer.store(offset, value)

        def product(column: Value | int) -> list[Value]:
            memory, results = self._columns(column), []
            for i, row in enumerate(rows):
                if isinstance(column, int):
                    total = direct.get(column + i * width)
                else:
                    total = (
                        buffer.load(column + i * width, LANES) if buffer and any(row[n:]) else None
                    )
                for j, factor in factors[i].items():
                    total = factor * memory[j] if total is None else factor * memory[j] + total
                results.append(total or self.code.constant(0, width=LANES))
            return results

        return product
