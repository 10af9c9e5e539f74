"""What a search has reached."""

from dataclasses import dataclass, field

from physid.analysis.integration import FinerSteps
from physid.search.criterion import PathPoint
from physid.solve.problem import Estimate

# In this stage the answer is known, and the solves only check it.
CHECKING = "validation"


@dataclass
class Progress:
    """It is whole enough to make a result from at any time."""

    best: Estimate
    stage: str = "physics"
    physics: Estimate | None = None
    members: list[Estimate] = field(default_factory=list)
    path: list[PathPoint] = field(default_factory=list)
    validation_rmse: float | None = None
    notes: list[str] = field(default_factory=list)
    finer: FinerSteps = field(default_factory=FinerSteps)
