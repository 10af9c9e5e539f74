"""Running a recipe: a generator that yields solvers to finish, or jobs to run side by side.

No job reads another's state, so results depend neither on the number of workers nor on where the
time slices end. To resume, the recipe is replayed, and each solver takes up its stored state.
Worker processes report in the same way: they send states, and this process replays.
"""

import time
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from physid.training.crew import CAN_FORK, Crew
from physid.training.solver import Solver

T = TypeVar("T")
Job = Generator["Solver | list[Job[Any]]", Any, T]

_SLICE_SECONDS = 0.05
# Replaying a report takes this process's time away from the workers.
_REPORT_SECONDS = 0.25


class Apart(list["Job[Any]"]):
    """Jobs of the recipe itself that run long enough to be worth a process for each worker."""


class Worked(NamedTuple):
    solver: Solver
    steps: int


@dataclass
class _Task:
    job: Job[Any]
    name: str
    yields: int = 0
    solver: Solver | None = None
    children: list["_Task"] | None = None
    apart: bool = False
    done: bool = False
    result: Any = None

    @property
    def key(self) -> str:
        """Names the present request, the same in every replay."""
        return f"{self.name}.{self.yields}"

    def runnable(self) -> Iterator["_Task"]:
        waiting = [child for child in self.children or () if not child.done]
        for child in waiting:
            yield from child.runnable()
        if not waiting and not self.done:
            yield self


class Scheduler:
    """Close it after use. `forks` gives `Apart` jobs processes; `threads` gives others threads."""

    def __init__(
        self, recipe: Job[None], workers: int, states: dict[str, Any], *, forks: bool, threads: bool
    ) -> None:
        self._threads = threads
        self._root, self._states, self._workers = _Task(recipe, "0"), states, workers
        self._forks = forks and CAN_FORK and workers > 1
        self._pool = ThreadPoolExecutor(workers)
        self._crew: Crew | None = None
        self.stopping = False

    @property
    def done(self) -> bool:
        return self._root.done

    def close(self) -> None:
        self.stopping = True
        if self._crew:
            self._crew.close()
        self._pool.shutdown()

    def advance(self) -> list[Worked]:
        """Give every job a time slice."""
        children = self._root.children or []
        if self._crew and self._crew.busy:
            messages = self._crew.collect(_SLICE_SECONDS)
            return [w for i, states in messages for w in self._catch_up(children[i], states)]
        if self._forks and self._root.apart and len(children) > 1:
            # A brief start here, so that the workers inherit compiled kernels.
            self._root.apart = False
            self._resume(children[0])
            worked = self._advance(children[0], 0) if children[0].solver else []
            self._crew = Crew(lambda i: self._report_on(children[i]), len(children), self._workers)
            return worked
        tasks = list(self._root.runnable())
        side_by_side = (self._threads or self._root.apart) and min(self._workers, len(tasks)) > 1
        spread = self._pool.map if side_by_side else map
        return [each for worked in spread(self._advance, tasks) for each in worked]

    def states(self) -> dict[str, Any]:
        """Of every solver so far, finished or not."""
        return self._states | {t.key: t.solver.state() for t in self._root.runnable() if t.solver}

    def _report_on(self, task: _Task) -> Iterator[dict[str, Any]]:
        while True:
            for leaf in list(task.runnable()):
                self._advance(leaf, _REPORT_SECONDS)
            yield {k: state for k, state in self.states().items() if k.startswith(f"{task.name}.")}
            if task.done:
                return

    @np.errstate(all="ignore")
    def _catch_up(self, task: _Task, states: dict[str, Any]) -> list[Worked]:
        self._states |= states
        worked, leaves = [], list(task.runnable())
        for leaf in leaves:
            if leaf.solver and leaf.key in states:
                before = len(leaf.solver.history)
                leaf.solver.restore(states[leaf.key])
                worked.append(Worked(leaf.solver, len(leaf.solver.history) - before))
        while ready := [t for t in task.runnable() if not t.solver or t.solver.stop_reason]:
            for leaf in ready:
                self._resume(leaf)
                worked += [Worked(leaf.solver, len(leaf.solver.history))] if leaf.solver else []
        return worked

    # A trial point may overflow; the solvers look at what comes out.
    @np.errstate(all="ignore")
    def _advance(self, task: _Task, seconds: float = _SLICE_SECONDS) -> list[Worked]:
        deadline, worked = time.perf_counter() + seconds, []
        while not (task.done or self.stopping):
            if solver := task.solver:
                before = len(solver.history)
                while not (solver.stop_reason or self.stopping):
                    solver.step()
                    if time.perf_counter() > deadline:
                        break
                worked.append(Worked(solver, len(solver.history) - before))
                if not solver.stop_reason:
                    break
            self._resume(task)
            if task.children is not None or time.perf_counter() > deadline:
                break
        return worked

    @np.errstate(all="ignore")
    def _resume(self, task: _Task) -> None:
        """Hand a job what it waited for, and take its next request."""
        answer: Any = None
        if task.solver:
            self._states[task.key], answer = task.solver.state(), task.solver.estimate()
        elif task.children is not None:
            answer = [child.result for child in task.children]
        task.solver, task.children, task.yields = None, None, task.yields + 1
        try:
            request = task.job.send(answer)
        except StopIteration as end:
            task.done, task.result = True, end.value
            return
        task.apart = isinstance(request, Apart)
        if isinstance(request, list):
            task.children = [_Task(job, f"{task.key}/{i}") for i, job in enumerate(request)]
            return
        if task.key in self._states:
            request.restore(self._states[task.key])
        task.solver = request
