"""Running jobs: generators that ask for a solve, or for other jobs side by side.

No job reads another's state, so results depend neither on the number of workers nor on where the
time slices end. To resume, the jobs are replayed, and each solver takes up the state stored under
its name. Worker processes report in the same way: they send states, and this process replays.
"""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from physid.search.jobs import Decision, Job, SideBySide, T
from physid.search.trace import Row, decision_rows, solve_row
from physid.solve.optimizers.solver import Solver
from physid.training.workers import CAN_FORK, Workers

State = dict[str, Any]  # of one solver, as a checkpoint stores it
_SLICE_SECONDS = 0.05
# Replaying a report takes this process's time away from the workers.
_REPORT_SECONDS = 0.25


class Worked(NamedTuple):
    solver: Solver
    steps: int


@dataclass
class _Task:
    job: Job[object]
    path: str  # the names that lead to this job
    # Version 1 checkpoints name a request by how many came before it, in each job on the way.
    count: str = "0"
    asked: set[str] = field(default_factory=set)
    key: str = ""  # of the present request, the same in every replay
    solver: Solver | None = None
    children: list["_Task"] | None = None
    long: bool = False
    done: bool = False
    result: object = None
    rows: list[Row] = field(default_factory=list)

    def trace(self) -> list[Row]:
        """Jobs side by side stand one after another, whichever ran first."""
        return self.rows + [row for child in self.children or () for row in child.trace()]

    def runnable(self) -> Iterator["_Task"]:
        waiting = [child for child in self.children or () if not child.done]
        for child in waiting:
            yield from child.runnable()
        if not waiting and not self.done:
            yield self


class Scheduler:
    """`forks` gives long jobs processes; `threads` gives the others threads."""

    def __init__(
        self,
        job: Job[object],
        workers: int,
        states: dict[str, State],
        *,
        forks: bool,
        threads: bool,
    ) -> None:
        self._threads = threads
        self._root, self._stored, self._workers = _Task(job, ""), states, workers
        self._states: dict[str, State] = {}
        self.untaken = set(states)  # the names of the stored states that no solve has taken up
        self._forks = forks and CAN_FORK and workers > 1
        self._pool: ThreadPoolExecutor | None = None
        self._forked: Workers | None = None
        self.stopping = False

    @property
    def done(self) -> bool:
        return self._root.done

    @property
    def result(self) -> Any:
        return self._root.result

    def trace(self) -> list[Row]:
        return self._root.trace()

    def rest(self) -> None:
        """End all threads and processes. The jobs can go on afterwards."""
        stopping, self.stopping = self.stopping, True
        if self._forked:
            self._forked.close()
        if self._pool:
            self._pool.shutdown()
        self._pool, self.stopping = None, stopping

    def replay(self) -> list[Worked]:
        return self._catch_up(self._root, {})

    def advance(self, in_slices: bool) -> list[Worked]:
        """Give every job a time slice, or else at most one iteration."""
        children = self._root.children or []
        if self._forked and self._forked.busy:
            return self._share(self._forked, children)
        if self._forks and self._root.long and len(children) > 1:
            # A brief start here, so that the workers inherit compiled kernels.
            self._root.long, last = False, children[-1]
            if last.solver is None and last.children is None and not last.done:
                self._resume(last)
            worked = self._advance(last, -1) if last.solver else []
            self._forked = Workers(
                lambda i: self._report_on(children[i]), len(children), self._workers
            )
            return worked
        tasks, seconds = list(self._root.runnable()), _SLICE_SECONDS if in_slices else -1
        spread: Any = map
        if (self._threads or (self._root.long and in_slices)) and min(
            self._workers, len(tasks)
        ) > 1:
            self._pool = self._pool or ThreadPoolExecutor(self._workers)
            spread = self._pool.map
        return [
            each for own in spread(self._advance, tasks, [seconds] * len(tasks)) for each in own
        ]

    def solvers(self) -> list[Solver]:
        """Those in progress."""
        return [task.solver for task in self._root.runnable() if task.solver]

    def states(self) -> dict[str, State]:
        """Of every solver so far, finished or not."""
        return self._states | {t.key: t.solver.state() for t in self._root.runnable() if t.solver}

    def _share(self, forked: Workers, children: list[_Task]) -> list[Worked]:
        """Work on this process's own job, and follow the workers on theirs."""
        while forked.own is not None and children[forked.own].done:
            forked.take()
        own = [] if forked.own is None else list(children[forked.own].runnable())
        worked = [w for task in own for w in self._advance(task, _SLICE_SECONDS)]
        messages = forked.collect(0 if own else _SLICE_SECONDS)
        return worked + [w for i, states in messages for w in self._catch_up(children[i], states)]

    def _report_on(self, task: _Task) -> Iterator[dict[str, State]]:
        while True:
            for leaf in list(task.runnable()):
                self._advance(leaf, _REPORT_SECONDS)
            yield {k: state for k, state in self.states().items() if k.startswith(task.path)}
            if task.done:
                return

    @np.errstate(all="ignore")
    def _catch_up(self, task: _Task, states: dict[str, State]) -> list[Worked]:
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
    def _advance(self, task: _Task, seconds: float) -> list[Worked]:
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
        answer: object = None
        if task.solver:
            self._states[task.key] = task.solver.state()
            answer = estimate = task.solver.estimate(task.key)
            task.rows.append(solve_row(task.key, estimate))
        elif task.children is not None:
            answer, task.rows = [child.result for child in task.children], task.trace()
        task.solver, task.children = None, None
        try:
            request = task.job.send(answer)
            while isinstance(request, Decision):
                task.rows += decision_rows(task.path + request.name, *request[1:])
                request = next(task.job)
        except StopIteration as end:
            task.done, task.result = True, end.value
            return
        assert request.name not in task.asked, f"{task.path}{request.name} is asked for twice"
        task.asked.add(request.name)
        task.key, count = task.path + request.name, f"{task.count}.{len(task.asked)}"
        task.long = isinstance(request, SideBySide) and request.long
        if isinstance(request, SideBySide):
            # Long jobs are named by their numbers, since some may be missing and others added.
            task.children = [
                _Task(job, f"{task.key}/{name}/", f"{count}/{name if request.long else i}")
                for i, (name, job) in enumerate(request.jobs.items())
            ]
            return
        if task.key in self._states:
            request.solver.restore(self._states[task.key])
        else:
            name = task.key if task.key in self._stored else count
            if name in self._stored and request.solver.restore(self._stored[name]):
                self.untaken.discard(name)
        task.solver = request.solver


def run_to_end(job: Job[T]) -> T:
    scheduler = Scheduler(job, 1, {}, forks=False, threads=False)
    while not scheduler.done:
        scheduler.advance(in_slices=True)
    return scheduler.result
