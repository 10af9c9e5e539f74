"""What `fit` returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from physid import analysis
from physid.analysis.integration import coarse_steps
from physid.analysis.linearized import Check, Linearized
from physid.analysis.terms import takeovers
from physid.analysis.uncertainty import Identifiability
from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, listed
from physid.files import StrPath, write_atomically
from physid.model.ensemble import Ensemble
from physid.model.escape import CHATTER, escape
from physid.model.fitted import Model, root_mean_square

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from physid.training.train import Outcome

Tests = Record | Mapping[str, Record] | None
_POOR_FIT = 0.5


@dataclass(frozen=True, eq=False)
class FittedParameter:
    """`std_error` and the 95% `interval` are None where the data gives none.

    For an array parameter they are arrays, with infinity in such places.
    """

    value: Any
    std_error: Any
    interval: Any
    physics_only: Any  # its value in the fit without the residual
    unit: str
    fixed: bool


class FitResult:
    """The model, its parameters with their errors, and what to trust. Print it for a summary."""

    def __init__(self, outcome: "Outcome") -> None:
        self._outcome = outcome
        self.model: Model = outcome.model
        self.physics_only: Model | None = outcome.physics_only
        self.ensemble = Ensemble(outcome.members) if outcome.members else None
        self.active_terms = len(self.model._signature.terms)
        self.path = outcome.path
        self.sparsity_weight = outcome.sparsity_weight
        self.validation_rmse = outcome.validation_rmse
        self.compiled = self.model._equations.traced

    def __str__(self) -> str:
        from physid.report.summary import summary

        return summary(self, self.metrics())

    def __repr__(self) -> str:
        return f"FitResult({self.model!r}, stop_reason={self.stop_reason!r})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @cached_property
    def _line(self) -> Linearized:
        return Linearized(self.model, self._outcome.records)

    @cached_property
    def stop_reason(self) -> str:
        # A fit on loose steps may end at a model that cannot be simulated on tight ones.
        lost = self._outcome.signal is None and self.rmse == math.inf
        return "failed" if lost else self._outcome.stop_reason

    @property
    def rmse(self) -> float:
        """On the training records, in the outputs' own units."""
        finite = np.isfinite(self._line.run.outputs).all()
        return root_mean_square(self._line.errors) if finite else math.inf

    @property
    def history(self) -> dict[str, Array]:
        """For each step on the way to this model: cost, gradient_norm and each free parameter."""
        signature = self.model._signature
        cost, norm, *values = self._outcome.history.T
        own = {signature.labels[i]: v for i, v in zip(signature.physical, values, strict=True)}
        return own | {"cost": cost, "gradient_norm": norm}

    @cached_property
    def _identifiability(self) -> Check:
        return self._check(analysis.identifiability)

    @cached_property
    def checks(self) -> dict[str, Check]:
        """The checks of `physid.analysis` with their defaults; a refusal has only a verdict."""
        checks = {
            "identifiability": self._identifiability,
            "gradient_stability": self._check(analysis.gradient_stability),
            "error_bound": self._check(analysis.error_bound),
            "residual_tests": self._check(analysis.residual_tests),
        }
        if (self.model._unpruned or self.model)._signature.terms:
            checks["sparsity"] = self._check(analysis.certify_terms)
        return checks

    def _check(self, function: Callable[..., Check]) -> Check:
        if self.stop_reason == "failed":
            return Check("Withheld, because the fit failed.")
        try:
            return function(self.model, self._outcome.records)
        except PhysidError as refusal:
            return Check(str(refusal))

    @cached_property
    def parameters(self) -> dict[str, FittedParameter]:
        signature, values = self.model._signature, self.model._values
        table = np.array([[np.inf], [-np.inf], [np.inf]]).repeat(len(values), axis=1)
        if isinstance(found := self._identifiability, Identifiability):
            count = len(signature.physical)
            table[:, signature.physical] = np.vstack([found.std_errors, found.intervals.T])[
                :, :count
            ]
        before = self.physics_only.parameters if self.physics_only else {}
        parameters = {}
        for parameter in signature.parameters:
            error, lower, upper = map(parameter.of, table)
            known = np.isfinite(error).any()
            parameters[parameter.name] = FittedParameter(
                parameter.of(values),
                error if known else None,
                (lower, upper) if known else None,
                before.get(parameter.name),
                parameter.unit,
                parameter.fixed,
            )
        return parameters

    @cached_property
    def warnings(self) -> list[str]:
        """What a user should know before relying on this model, in plain words."""
        outcome, line, found = self._outcome, self._line, self._identifiability
        notes = list(outcome.notes)
        if any(record.simulated for record in outcome.records):
            notes.insert(0, "The data is simulated, not measured.")
        if outcome.signal is not None and self.stop_reason == "interrupted":
            notes.append("The fit was interrupted. This is the best model so far, not pruned.")
        failed, known = self.stop_reason == "failed", isinstance(found, Identifiability)
        if not failed and (not known or found.entangled or found.at_bound):  # type: ignore[attr-defined]
            notes.append(found.verdict)
        if self.rmse == math.inf:
            return notes + [f"The fit failed: {escape(line.run, self.model._signature)}."] * failed
        count = len(self.model._signature.physical)
        bars = found.std_errors[:count] if isinstance(found, Identifiability) else None
        notes += filter(None, [coarse_steps(self.model, outcome.finer, bars)])
        notes += [CHATTER] * bool(line.drive.plan and line.drive.plan.chatters)
        if failed:
            return notes
        for name, errors, y in zip(self.model.outputs, line.errors.T, line.y.T, strict=True):
            notes += _quality(name, errors, y)
        rows = np.linspace(0, len(line.y) - 1, 500 if self.compiled else 30).astype(int)
        if shared := takeovers(self.model, line.run.states[rows], line.drive.u[rows]):
            pairs = listed([f"{name} (by {term})" for name, term in shared.items()])
            notes.append(
                f"The residual is taking over the job of {pairs}. Compare the physics-only values, "
                "and bound or fix such a parameter, or narrow what the residual may see."
            )
        return notes

    def metrics(self, test: Tests = None, *, warmup: int | None = None) -> dict[str, Any]:
        """What metrics.json holds. `test` is a record, or several by name; see `Model.simulate`."""
        from physid.report.metrics import metrics

        return metrics(self, named_tests(test), warmup)

    def plot(self, test: Tests = None, *, warmup: int | None = None) -> dict[str, "Figure"]:
        """Matplotlib figures by name. As a notebook cell's last line, it shows them."""
        from physid.report.figures import figures

        return figures(self, named_tests(test), warmup)

    def save_report(self, path: StrPath, test: Tests = None, *, warmup: int | None = None) -> None:
        """Write one self-contained HTML page."""
        from physid.report.figures import as_png
        from physid.report.page import page

        images = {name: as_png(figure) for name, figure in self.plot(test, warmup=warmup).items()}
        write_atomically(path, page(self, self.metrics(test, warmup=warmup), images))


def _quality(name: str, errors: Array, y: Array) -> list[str]:
    missed, spread = np.sqrt(np.nanmean(errors**2)), np.nanstd(y)
    # Without the largest twentieth of the errors, so that spikes are told from a poor fit.
    usual = np.nanquantile(np.abs(errors), 0.95)
    if missed > max(2 * usual, 0.01 * spread) and spread > 0:
        return [
            f"A few errors of {name} dwarf the rest, the largest at sample "
            f"{np.nanargmax(np.abs(errors))}, and they inflate the RMSE and the error bars. "
            "If they are outliers, set them to NaN."
        ]
    if missed > _POOR_FIT * spread > 0:
        return [
            f"The fit of {name} is poor: its error is {missed / spread:.0%} of its spread. "
            "Check the physics, the units and the first guesses."
        ]
    return []


def named_tests(test: Tests) -> dict[str, Record]:
    """Under the keys "test" and "test_<name>"."""
    given = {} if test is None else test if isinstance(test, Mapping) else {"test": test}
    if not all(isinstance(record, Record) for record in given.values()):
        raise PhysidError("test must be a Record, or a mapping from names to records.")
    return {
        name if name == "test" or name.startswith("test_") else f"test_{name}": record
        for name, record in given.items()
    }
