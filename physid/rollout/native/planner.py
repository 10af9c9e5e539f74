"""Rollouts under error control, for both back ends: the kernel's passes and what they end in."""

import ctypes
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from physid.arrays import Array
from physid.rollout.drive import Drive, Plan
from physid.rollout.engine import Failure, Rollout
from physid.rollout.native.calls import Kernels, dense
from physid.rollout.native.control import Report, Settings, Status, control
from physid.rollout.native.error import SIZE_SLACK
from physid.rollout.native.field import Call
from physid.rollout.native.kernels import Specification
from physid.rollout.native.sizes import least_sizes
from physid.rollout.scheme import Scheme
from physid.symbolic.program import Program
from physid.symbolic.switches import Ramped

# (x, u, p, with_jacobian) to the slope, followed on request by its Jacobian by x, row by row.
Called = Callable[[Array, Array, Array, bool], Array]
# (x, u, p) to the state to go on from after a sample.
Reset = Callable[[Array, Array, Array], Array]

# The limit on a rollout's steps, and what each sample adds to it. Python gets fewer.
MOST_STEPS, STEPS_A_SAMPLE = 5_000_000, 2000
MOST_CALLED_STEPS, CALLED_STEPS_A_SAMPLE = 50_000, 500
# A plan is kept until a step's error is this many times the tolerance.
_SLACK = 16
# A plan's successor may take this many times its steps. More is the sign of wild parameters.
_MOST_GROWTH, _SPARE_STEPS = 30, 20_000
_MOST_PASSES = 5
_CALL = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


class Planner:
    """With a `called` field, the program of `field` only says how many states there are.

    `resets` is true if `outputs` ends with a reset, or else a function of (x, u, p) for one.
    """

    def __init__(
        self,
        field: Ramped,
        outputs: Program,
        scheme: Scheme,
        n_inputs: int,
        called: Called | None = None,
        resets: Reset | bool = False,
    ) -> None:
        self._scheme, self._called, program = scheme, called, field.field
        self._n, self._n_inputs, self._n_outputs = len(program), n_inputs, len(outputs)
        if resets is True:
            self._n_outputs -= self._n
        self._ramps = bool(program.used("size"))
        self._least_sizes = partial(least_sizes, program)
        self._options = called is not None, field
        self._reset = resets if callable(resets) else None
        specification = Specification(program, outputs, scheme, n_inputs, resets=bool(resets))
        self._kernels = Kernels(replace(specification, planned=True))

    def rollout(self, p: Array, x0: Array, drive: Drive) -> Rollout:
        """On the drive's plan while that is good enough, else on a new one.

        The result's drive has the plan that was followed.
        """
        x0 = np.array(x0, np.float64).reshape(len(drive.bounds) - 1, self._n)
        limits = (MOST_STEPS, STEPS_A_SAMPLE)
        if self._called:
            limits = (MOST_CALLED_STEPS, CALLED_STEPS_A_SAMPLE)
        if not self._scheme.controlled:
            counts = np.where(drive.steps > 0, self._scheme.substeps or 1, 0)
            drive = replace(drive, plan=drive.plan or Plan.even(counts, implicit=True))
        elif drive.plan is not None:
            run, report, _ = self._pass(p, x0, drive, limits)
            if report.status == Status.DONE:
                return run
            if np.isfinite(drive.plan.shares[-1:]).all():
                taken = int(drive.plan.first[-1] - drive.plan.first[0])
                limits = _MOST_GROWTH * taken + _SPARE_STEPS, 0
            drive = drive.stepped(drive.accuracy, None)
        sizes = drive.accuracy.sizes
        if sizes is None:
            sizes = _rounded(np.full(self._n, np.abs(x0).max()), 1.0)
            if self._ramps:
                sizes = _at_least(sizes, self._least_sizes(p, x0, drive, drive.bounds[:-1]))
        for _ in range(_MOST_PASSES):
            sized = drive.stepped(drive.accuracy._replace(sizes=sizes), drive.plan)
            run, report, (low, high) = self._pass(p, x0, sized, limits)
            # A state's offset must not swallow its size in rounding.
            found = _rounded(np.maximum(high - low, 1e-4 * np.maximum(-low, high)), sizes)
            if report.status != Status.DONE:
                found = np.minimum(found, sizes)
            if self._ramps and (sizes > SIZE_SLACK * found).any():
                reached = slice(None if report.status == Status.DONE else int(report.sample) + 1)
                found = _at_least(found, self._least_sizes(p, run.states[reached], drive, reached))
            # A size that is too small only costs steps, unless a ramp is as narrow as it.
            smaller = SIZE_SLACK if self._ramps else SIZE_SLACK**3
            wrong = (sizes > SIZE_SLACK * found) | (found > smaller * sizes)
            if not wrong.any() or report.status == Status.EXHAUSTED:
                break
            sizes = found
        return run if report.status == Status.DONE else self._failed(run, report, limits)

    def _pass(
        self, p: Array, x0: Array, drive: Drive, limits: tuple[int, int]
    ) -> tuple[Rollout, Report, Array]:
        length, plan, accuracy = len(drive), drive.plan, drive.accuracy
        implicit = plan.implicit if plan else self._scheme.integrator == "implicit"
        slack = 1 if plan is None else _SLACK if self._scheme.controlled else 1e100
        room = 4 * length + 8192
        states, outputs = np.empty((length, self._n)), np.empty((length, self._n_outputs))
        first = plan.first if plan else np.zeros(length + 1, dtype=np.int64)
        while True:
            shares = plan.shares if plan else np.empty(room)
            settings = Settings(
                accuracy.tolerance * slack,
                accuracy.longest,
                plan is not None,
                room,
                *limits,
                np.add.reduce(drive.steps) or 1.0,
            )
            ends, extremes = x0.copy(), np.empty((2, self._n))
            numbers = np.zeros(len(Report._fields))
            results = outputs, ends, extremes, numbers
            arrays = states, first, shares, dense(accuracy.sizes), *results, np.array(settings)
            self._run(implicit, p, drive, arrays)
            report = Report(*numbers.tolist())
            # Always from the explicit kernel on, so that no result depends on earlier calls.
            if report.status == Status.STIFF:
                implicit = True
            elif report.status == Status.FULL:
                room *= 16
            else:
                break
        if plan is None:
            taken = shares[: int(report.steps)].copy()
            plan = Plan(first, taken, bool(report.implicit), bool(report.chatters))
            drive = drive.stepped(accuracy, plan)
        return Rollout(states, outputs, ends, drive), report, extremes

    def _run(self, implicit: bool, p: Array, drive: Drive, arrays: tuple[Array, ...]) -> None:
        kernel, changes = (control, *self._options), (("implicit", implicit),)
        called, reset = self._called, self._reset
        if not (called or reset):
            self._kernels.run(kernel, changes, p, drive, drive.bounds, *arrays, p, p)
            return
        n, given = self._n, self._n + self._n_inputs
        exchange, raised = np.zeros(given + n + n * n), []

        def call(_: int, what: int) -> int:
            try:
                at = exchange[:n], exchange[n:given], p
                if what == Call.RESET:
                    assert reset is not None
                    values = reset(*at)
                else:
                    assert called is not None
                    values = called(*at, bool(what))
                exchange[given : given + len(values)] = values
            except BaseException as error:  # It cannot pass through machine code.
                raised.append(error)
            return len(raised)

        function = _CALL(call)
        more = exchange, np.array([ctypes.cast(function, ctypes.c_void_p).value], dtype=np.uintp)
        self._kernels.run(kernel, changes, p, drive, drive.bounds, *arrays, *more)
        if raised:
            raise raised[0]

    def _failed(self, run: Rollout, report: Report, limits: tuple[int, int]) -> Rollout:
        """With NaN for all that was not reached, in the plan too, and so in every derivative."""
        k, segment, drive = int(report.sample), int(report.segment), run.drive
        assert drive.plan is not None
        limit = limits[0] + limits[1] * (k + 1) if report.status == Status.EXHAUSTED else None
        state, fixed = run.ends[segment].copy(), not self._scheme.controlled
        failure = Failure(k, report.reached * drive.steps[k], state, limit, fixed)
        run.states[k + 1 :] = run.outputs[k + 1 :] = run.ends[segment:] = np.nan
        taken, left = int(drive.plan.first[k]), len(drive) - k
        plan = drive.plan._replace(
            first=np.append(drive.plan.first[:k], taken + np.arange(left + 1)),
            shares=np.append(drive.plan.shares[:taken], np.full(left, np.nan)),
        )
        return run._replace(drive=replace(drive, plan=plan), failure=failure)


def _at_least(sizes: Array, least: Array) -> Array:
    return np.maximum(sizes, _rounded(least, 0.0))


def _rounded(sizes: Array, otherwise: Array | float) -> Array:
    """To powers of two, so that a small change of the model leaves them as they are."""
    known = (sizes > 1e-200) & (sizes < 1e200)
    return np.where(known, np.ldexp(1.0, np.frexp(sizes)[1]), otherwise)
