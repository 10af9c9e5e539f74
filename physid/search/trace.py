"""The record of a search: a row for each solve and for each candidate of a decision."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

from physid.solve.problem import Estimate

if TYPE_CHECKING:
    import pandas as pd

# In the name of a solve that only scores a fit, and cannot become the model.
FOLDS, FINER_STEPS = "folds", "finer steps"


class Option(NamedTuple):
    """One candidate of a decision."""

    name: str
    score: float
    kept: bool
    reason: str


class Row(NamedTuple):
    kind: Literal["solve", "decision"]
    stage: str  # the names of the jobs that lead here, with "/" between them
    name: str
    measure: str  # what `score` is
    score: float
    kept: bool
    reason: str
    iterations: int = 0


def solve_row(key: str, estimate: Estimate) -> Row:
    """Whether it is kept is known only at the end: see `with_fates`."""
    stage, _, name = key.rpartition("/")
    steps = len(estimate.history[-1])
    return Row("solve", stage, name, "cost", estimate.cost, False, estimate.stop_reason, steps)


def decision_rows(stage: str, measure: str, options: Sequence[Option]) -> list[Row]:
    return [Row("decision", stage, each.name, measure, *each[1:]) for each in options]


def with_fates(rows: Sequence[Row], answer: Estimate) -> list[Row]:
    """The solves from which the answer descends are the kept ones."""
    lineage = set(answer.lineage)

    def with_fate(row: Row) -> Row:
        kept = f"{row.stage}/{row.name}".lstrip("/") in lineage
        if kept:
            fate = "The model descends from this solve."
        elif row.score == math.inf:
            fate = "It found no finite run."
        elif {FOLDS, FINER_STEPS} & set(row.stage.split("/")):
            fate = "It served only to check a fit."
        else:
            fate = "The search went on from another solve."
        return row._replace(kept=kept, reason=f"Stopped: {row.reason}. {fate}")

    return [with_fate(row) if row.kind == "solve" else row for row in rows]


def as_frame(rows: Sequence[Row]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(rows, columns=Row._fields)
