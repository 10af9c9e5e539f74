"""The analysis of a fit's outcome. Each part is computed once, when it is first read."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from physid import analysis
from physid.analysis.after_fit import FAILED, INTERRUPTED
from physid.analysis.linearized import Check, Linearized
from physid.analysis.model_notes import SIMULATED, WITHHELD, model_notes
from physid.analysis.uncertainty import Identifiability
from physid.arrays import Array
from physid.errors import PhysidError
from physid.model.ensemble import Ensemble
from physid.model.fitted import root_mean_square
from physid.model.model import Model
from physid.training.outcome import Outcome


@dataclass(frozen=True, eq=False)
class FittedParameter:
    """`std_error` and the 95% `interval` are None where the data gives none.

    For an array parameter, or one by record, they are arrays, with infinity in such places.
    """

    value: Any
    std_error: Any
    interval: Any
    physics_only: Any  # its value in the fit without the residual
    unit: str
    fixed: bool


class Findings:
    def __init__(self, outcome: Outcome) -> None:
        self.outcome, self.model = outcome, outcome.model
        self.ensemble = Ensemble(list(map(Model, outcome.members))) if outcome.members else None
        self.active_terms = len(self.model.signature.terms)

    @cached_property
    def line(self) -> Linearized:
        return Linearized(self.model, self.outcome.records)

    @cached_property
    def stop_reason(self) -> str:
        # A fit on loose steps may end at a model that cannot be simulated on tight ones.
        lost = self.outcome.stop_reason != INTERRUPTED and self.rmse == math.inf
        return FAILED if lost else self.outcome.stop_reason

    @property
    def rmse(self) -> float:
        finite = np.isfinite(self.line.run.outputs).all()
        return root_mean_square(self.line.errors) if finite else math.inf

    @property
    def history(self) -> dict[str, Array]:
        signature = self.model.signature
        cost, norm, *values = self.outcome.history.T
        own = {signature.labels[i]: v for i, v in zip(signature.physical, values, strict=True)}
        return own | {"cost": cost, "gradient_norm": norm}

    @cached_property
    def _identifiability(self) -> Check:
        return self._check(analysis.identifiability)

    @cached_property
    def checks(self) -> dict[str, Check]:
        checks = {
            "identifiability": self._identifiability,
            "gradient_stability": self._check(analysis.gradient_stability),
            "error_bound": self._check(analysis.error_bound),
            "residual_tests": self._check(analysis.residual_tests),
        }
        if (self.model.unpruned or self.model).signature.terms:
            checks["sparsity"] = self._check(analysis.certify_terms)
        return checks

    def _check(self, function: Callable[..., Check]) -> Check:
        if self.stop_reason == FAILED:
            return Check(WITHHELD)
        try:
            return function(Model(self.model), self.outcome.records)
        except PhysidError as refusal:
            return Check(str(refusal))

    @cached_property
    def by_record(self) -> Array:
        """The standard error and the interval's ends of each record's states, carried ones too."""
        table = np.multiply.outer(
            [np.inf, -np.inf, np.inf], np.ones_like(self.model.initial_states)
        )
        if isinstance(found := self._identifiability, Identifiability):
            rows = np.column_stack([found.std_errors, found.intervals])
            own = rows[len(self.model.signature.physical) :]
            for (record, state), row in zip(self.line.origins, own, strict=True):
                table[:, record, state] = row
        return table

    @cached_property
    def parameters(self) -> dict[str, FittedParameter]:
        signature, values = self.model.signature, self.model.values
        table = np.array([[np.inf], [-np.inf], [np.inf]]).repeat(len(values), axis=1)
        if isinstance(found := self._identifiability, Identifiability):
            count = len(signature.physical)
            table[:, signature.physical] = np.vstack([found.std_errors, found.intervals.T])[
                :, :count
            ]
        before = self.outcome.physics_only.parameters if self.outcome.physics_only else {}
        parameters, fitted = {}, self.model.parameters
        for parameter in signature.parameters:
            error, lower, upper = map(parameter.of, table)
            if parameter.per_record:
                error, lower, upper = self.by_record[
                    :, :, signature.all_states.index(parameter.name, len(signature.states))
                ]
            known = np.isfinite(error).any()
            parameters[parameter.name] = FittedParameter(
                fitted[parameter.name],
                error if known else None,
                (lower, upper) if known else None,
                before.get(parameter.name),
                parameter.unit,
                parameter.fixed,
            )
        return parameters

    @cached_property
    def warnings(self) -> list[str]:
        outcome = self.outcome
        simulated = any(record.simulated for record in outcome.records)
        found = model_notes(self.line, self.stop_reason, self._identifiability, outcome.finer)
        return [SIMULATED] * simulated + outcome.notes + found
