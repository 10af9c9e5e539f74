"""The models of many starts, used together."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from physid.arrays import Array
from physid.data.record import Record
from physid.errors import PhysidError, warn
from physid.model.fitted.core import root_mean_square
from physid.model.fitted.model import Model, fitted_of
from physid.model.fitted.simulation import simulation


class Ensemble:
    """Models of the same signals. Their spread shows what the training data leaves open."""

    def __init__(self, models: Sequence[Model]) -> None:
        self.models = tuple(models)
        if len({model.outputs for model in self.models}) != 1:
            raise PhysidError(
                "An ensemble needs at least one model, and all with the same outputs."
            )

    def __repr__(self) -> str:
        return f"Ensemble({len(self.models)} models)"

    def simulate(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> Array:
        """The median of the models' free runs, (T, n_outputs)."""
        return np.median(self._runs(record, x0, warmup), axis=0)

    def band(
        self, record: Record, share: float = 0.8, *, x0: Any = None, warmup: int | None = None
    ) -> tuple[Array, Array]:
        """The limits between which this share of the runs lies. It is no confidence interval."""
        if not 0 < share <= 1:
            raise PhysidError(f"share must be above 0 and at most 1, got {share!r}.")
        lower, upper = np.quantile(
            self._runs(record, x0, warmup), [(1 - share) / 2, (1 + share) / 2], 0
        )
        return lower, upper

    def rmse(self, record: Record, *, x0: Any = None, warmup: int | None = None) -> float:
        errors = self.simulate(record, x0=x0, warmup=warmup) - fitted_of(
            self.models[0]
        ).signature.y(record)
        return root_mean_square(errors[warmup:])

    def _runs(self, record: Record, x0: Any, warmup: int | None) -> list[Array]:
        runs: list[Array] = []
        failures = []
        for model in self.models:
            try:
                run = simulation(fitted_of(model), record, x0, warmup)
                # One notice serves for all.
                runs.append((run if runs else run.announced()).outputs)
            except PhysidError as error:
                failures.append(error)
        if len(failures) >= len(runs):
            raise failures[0]
        if failures:
            warn(f"{len(failures)} of {len(self.models)} models are left out. {failures[0]}")
        return runs
