"""Running a recipe: a generator that yields solvers to finish, or jobs to run side by side.

No job reads another's state, so results depend neither on the number of workers nor on where the
time slices end. To resume, the recipe is replayed, and each solver takes up its stored state.
"""

import time
from collections.abc import Generator, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from physid.training.solver import Solver

T = TypeVar("T")
Job = Generator["Solver | list[Job[Any]]", Any, T]

_SLICE_SECONDS = 0.05


@dataclass
class _Task:
    job: Job[Any]
    key: str
    yields: int = 0
    solver: Solver | None = None
    children: list["_Task"] | None = None
    done: bool = False
    result: Any = None

    def runnable(self) -> Iterator["_Task"]:
        waiting = [child for child in self.children or () if not child.done]
        for child in waiting:
            yield from child.runnable()
        if not waiting and not self.done:
            yield self


class Scheduler:
    def __init__(self, recipe: Job[Any], pool: Executor | None, states: dict[str, Any]) -> None:
        self._root, self._pool, self._states = _Task(recipe, "0"), pool, states
        self.stopping = False

    @property
    def done(self) -> bool:
        return self._root.done

    @property
    def result(self) -> Any:
        return self._root.result

    def advance(self) -> tuple[list[Solver], int]:
        """Give every job a time slice. Returns the solvers that ran, and their number of steps."""
        tasks = list(self._root.runnable())
        spread = self._pool.map if self._pool and len(tasks) > 1 else map
        outcomes = list(spread(self._advance, tasks))
        return [s for solvers, _ in outcomes for s in solvers], sum(n for _, n in outcomes)

    def states(self) -> dict[str, Any]:
        """Of every solver so far, finished or not."""
        running = {_key(t): t.solver.state() for t in self._root.runnable() if t.solver}
        return self._states | running

    def _advance(self, task: _Task) -> tuple[list[Solver], int]:
        deadline, ran, steps = time.perf_counter() + _SLICE_SECONDS, [], 0
        # A trial point may overflow; the solvers look at what comes out.
        with np.errstate(all="ignore"):
            while not (task.done or self.stopping):
                if solver := task.solver:
                    before = len(solver.history)
                    while not (solver.stop_reason or self.stopping):
                        solver.step()
                        if time.perf_counter() > deadline:
                            break
                    ran.append(solver)
                    steps += len(solver.history) - before
                    if not solver.stop_reason:
                        break
                self._resume(task)
                if task.children is not None or time.perf_counter() > deadline:
                    break
        return ran, steps

    def _resume(self, task: _Task) -> None:
        """Hand a job what it waited for, and take its next request."""
        answer: Any = None
        if task.solver:
            self._states[_key(task)], answer = task.solver.state(), task.solver.estimate()
        elif task.children is not None:
            answer = [child.result for child in task.children]
        task.solver, task.children, task.yields = None, None, task.yields + 1
        try:
            request = task.job.send(answer)
        except StopIteration as end:
            task.done, task.result = True, end.value
            return
        if isinstance(request, list):
            task.children = [_Task(job, f"{_key(task)}/{i}") for i, job in enumerate(request)]
            return
        if _key(task) in self._states:
            request.restore(self._states[_key(task)])
        task.solver = request


def _key(task: _Task) -> str:
    return f"{task.key}.{task.yields}"
