"""The time loops, written as LLVM IR around a model's scalar programs.

The integrator's stages are a loop at run time, so a kernel holds the model's equations once
whatever the integrator, and compiles in the same short time.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from physid.rollout.derivatives import pull_back
from physid.rollout.native.ir import LANES, Code, Value
from physid.rollout.native.lanes import Writer
from physid.rollout.program import Graph, Program
from physid.rollout.scheme import Scheme, horner


@dataclass(frozen=True)
class Specification:
    """All that a kernel depends on."""

    field: Program
    outputs: Program
    scheme: Scheme
    n_inputs: int
    free: tuple[int, ...] = ()


class Stage(NamedTuple):
    """One evaluation of the field within a step."""

    number: Value  # counted over the whole step
    time: Value  # as a share of the step
    u: list[Value]
    weight: Value  # of this stage's slope in the substep's end
    reach: Value  # of this stage's slope in the next stage's state


class Track(NamedTuple):
    """Where a quantity under integration is kept. With one stage the three places are one."""

    stage: Value
    start: Value
    total: Value


class Kernel:
    """What the kernels share: the model's graph, the loops over time, and the integrator."""

    def __init__(self, specification: Specification, *pointers: str) -> None:
        self.code = Code(
            ("p", "steps", "coefficients", "bounds", "states", *pointers), ["segments"]
        )
        self.scheme, self.n_inputs = specification.scheme, specification.n_inputs
        self.graph = graph = Graph()
        self.field = graph.splice(specification.field)
        self.outputs = graph.splice(specification.outputs)
        self.n = len(self.field)
        self.x, self.u = graph.leaves("x", self.n), graph.leaves("u", self.n_inputs)
        parameters = graph.leaves("p", max(specification.free, default=-1) + 1)
        self.free = [parameters[i] for i in specification.free]
        self.staged = len(self.scheme.stages) > 1

    @contextmanager
    def segments(self) -> Iterator[tuple[Value, Value, Value]]:
        """Each segment's number, first sample and end."""
        with self.code.loop(0, self.code["segments"]) as segment:
            start, stop = (self.code["bounds"].load(segment + i, element="i64") for i in (0, 1))
            yield segment, start, stop

    def row(self, array: str, k: Value, size: int) -> Value:
        return self.code[array].at(k * size)

    def inputs(self, k: Value, time: Value | None = None) -> list[Value]:
        """The input at sample k, or `time` of the way to the next."""
        size, n = self.scheme.degree + 1, self.n_inputs
        row = self.row("coefficients", k, size * n)
        powers = range(1 if time is None else size)
        return [horner([row.load(power * n + i) for power in powers], time) for i in range(n)]

    def track(self, allocate: Callable[[], Value]) -> Track:
        place = allocate()
        return Track(place, allocate(), allocate()) if self.staged else Track(place, place, place)

    def put(self, track: Track, index: Value | int, value: Value) -> None:
        for place in dict.fromkeys(track):
            place.store(index, value)

    def push(self, track: Track, index: Value | int, slope: Value, stage: Stage) -> None:
        """Take one stage's slope into a track."""
        if not self.scheme.continuous:
            track.total.store(index, slope)
            return
        weight, reach = (v.splat() if slope.width > 1 else v for v in (stage.weight, stage.reach))
        track.total.accumulate(index, slope * weight)
        if self.staged:
            track.stage.store(index, slope * reach + track.start.load(index, slope.width))

    def settle(self, track: Track, size: int) -> None:
        """End a substep: the next one starts from the total."""
        for i in range(size):
            self.put(track, i, track.total.load(i))

    @contextmanager
    def stages(
        self, k: Value, between: Callable[[], None], backward: bool = False
    ) -> Iterator[Stage]:
        """The stages of the step from sample k, calling `between` after each substep."""
        code, substeps = self.code, self.scheme.substeps
        positions, weights = zip(*self.scheme.stages, strict=True)
        h = code["steps"].load(k) * (1 / substeps)
        with code.loop(0, substeps) as outer:
            substep = outer * -1 + (substeps - 1) if backward else outer
            with code.loop(0, len(weights)) as inner:
                index = inner * -1 + (len(weights) - 1) if backward else inner
                time = (substep.cast("sitofp", "double") + code.lookup(index, positions)) * (
                    1 / substeps
                )
                weight, reach = (code.lookup(index, v) for v in (weights, (*positions[1:], 0.0)))
                number = substep * len(weights) + index
                yield Stage(number, time, self.inputs(k, time), h * weight, h * reach)
            if self.staged:
                between()


def read(place: Value, size: int) -> list[Value]:
    return [place.load(i) for i in range(size)]


def write(place: Value, values: Sequence[Value]) -> None:
    for i, value in enumerate(values):
        place.store(i, value)


def padded(nodes: Sequence[int], filler: int) -> list[list[int]]:
    """The nodes in groups that fill the vector lanes."""
    whole = [*nodes, *[filler] * (-len(nodes) % LANES)]
    return [whole[i : i + LANES] for i in range(0, len(whole), LANES)]


def _advance_state(
    kernel: Kernel, writer: Writer, x: Track, k: Value, visited: Value | None = None
) -> None:
    """One step of the state, noting each stage's state in `visited` if that is given."""
    with kernel.stages(k, lambda: kernel.settle(x, kernel.n)) as stage:
        state = read(x.stage, kernel.n)
        if visited:
            write(visited.at(stage.number * kernel.n), state)
        point = writer.point(kernel.field, x=state, u=stage.u)
        for i, slope in enumerate(point.scalars(kernel.field)):
            kernel.push(x, i, slope, stage)


def rollout(specification: Specification) -> Code:
    """Fills `states` and `outputs`, and turns each segment's row of `ends` from first to last."""
    kernel = Kernel(specification, "outputs", "ends")
    code, n = kernel.code, kernel.n
    writer = Writer(kernel.graph, code)
    x = kernel.track(lambda: code.local(n))
    with kernel.segments() as (segment, start, stop):
        end = kernel.row("ends", segment, n)
        for i, value in enumerate(read(end, n)):
            kernel.put(x, i, value)
        with code.loop(start, stop) as k:
            state = read(x.total, n)
            write(kernel.row("states", k, n), state)
            point = writer.point(kernel.outputs, x=state, u=kernel.inputs(k))
            write(kernel.row("outputs", k, len(kernel.outputs)), point.scalars(kernel.outputs))
            _advance_state(kernel, writer, x, k)
        write(end, read(x.total, n))
    return code


def sweep(specification: Specification, by_state: bool) -> Code:
    """The backward sweep: adds to `gradient` and `by_coefficient`, and fills `costates`."""
    kernel = Kernel(
        specification, "by_state", "by_output", "gradient", "costates", "by_coefficient", "visited"
    )
    code, graph, n, n_inputs = kernel.code, kernel.graph, kernel.n, kernel.n_inputs
    size = kernel.scheme.degree + 1
    leaves = kernel.x + kernel.u + kernel.free
    of_field, of_outputs = (
        pull_back(graph, roots, graph.leaves("seed", len(roots)), leaves)
        for roots in (kernel.field, kernel.outputs)
    )
    writer = Writer(graph, code)

    def pull(nodes: list[int], k: Value, time: Value | None, **at: list[Value]) -> list[Value]:
        """Add the parameters' and inputs' shares to their totals, and return the state's."""
        point = writer.point(nodes, **at)
        for chunk, group in enumerate(padded(nodes[n + n_inputs :], graph.zero)):
            if any(group):
                code["gradient"].accumulate(chunk * LANES, point.vector(group))
        row = kernel.row("by_coefficient", k, size * n_inputs)
        for i, share in enumerate(point.scalars(nodes[n : n + n_inputs])):
            for power in range(1 if time is None else size):
                row.accumulate(power * n_inputs + i, share)
                share = share if time is None else share * time
        return point.scalars(nodes[:n])

    x, costate = (kernel.track(lambda: code.local(n)) for _ in range(2))
    several = kernel.staged or kernel.scheme.substeps > 1
    with kernel.segments() as (_, start, stop):
        for i in range(n):
            kernel.put(costate, i, code.constant(0))
        with code.loop(start, stop) as forward:
            k = start + stop - forward - 1
            state = read(kernel.row("states", k, n), n)
            # Nothing depends on the step that leaves a segment's last sample.
            with code.loop(0, forward.compare("ne", start).cast("zext", "i64")):
                if several:
                    for i, value in enumerate(state):
                        kernel.put(x, i, value)
                    _advance_state(kernel, writer, x, k, code["visited"])
                with kernel.stages(k, lambda: kernel.settle(costate, n), backward=True) as stage:
                    at = read(code["visited"].at(stage.number * n), n) if several else state
                    seeds = _stage_seeds(kernel, costate, stage)
                    shares = pull(of_field, k, stage.time, x=at, u=stage.u, seed=seeds)
                    for i, share in enumerate(shares):
                        if kernel.scheme.continuous:
                            costate.total.accumulate(i, share)
                        if kernel.staged or not kernel.scheme.continuous:
                            costate.stage.store(i, share)
            seeds = read(kernel.row("by_output", k, len(kernel.outputs)), len(kernel.outputs))
            shares = pull(of_outputs, k, None, x=state, u=kernel.inputs(k), seed=seeds)
            for i, share in enumerate(shares):
                share = share + kernel.row("by_state", k, n).load(i) if by_state else share
                kernel.put(costate, i, costate.total.load(i) + share)
            write(kernel.row("costates", k, n), read(costate.total, n))
    return code


def _stage_seeds(kernel: Kernel, costate: Track, stage: Stage) -> list[Value]:
    """The cotangent of a stage's slope: `Kernel.push`, transposed."""
    seeds = read(costate.start, kernel.n)
    if kernel.scheme.continuous:
        seeds = [seed * stage.weight for seed in seeds]
    if kernel.staged:
        seeds = [costate.stage.load(i) * stage.reach + seed for i, seed in enumerate(seeds)]
    return seeds
