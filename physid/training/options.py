"""The options that `fit` and `Identification` share, and their types. It imports no Lightning."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from numpy.typing import ArrayLike
from torch import Tensor

from physid.cost.likelihood import NoiseChoice
from physid.cost.losses import LossChoice
from physid.cost.penalties import Penalty
from physid.data.record import Record
from physid.files import StrPath
from physid.model.physics import Param
from physid.search.settings import Settings
from physid.solve.optimizers.options import Optimizer

# A guess, a Param, "rest", or an initial-state equation: a function of the user's physics.
_Entry: TypeAlias = ArrayLike | Param | str | Callable[..., Tensor | Sequence[Tensor | float]]
_OfRecord: TypeAlias = _Entry | Mapping[str, _Entry] | None
InitialStates: TypeAlias = _OfRecord | Sequence[_OfRecord]


class FitOptions(NamedTuple):
    """As the user gave them, not yet checked. `physid.fit` explains each."""

    x0: InitialStates
    loss: LossChoice
    weights: ArrayLike | Mapping[str, float] | None
    noise: NoiseChoice
    process_noise: bool | str | Sequence[str] | None
    penalties: Penalty | Sequence[Penalty]
    sparsity_weight: float | None
    weight_decay: float | None
    max_terms: int | None
    optimizer: str | Optimizer | Mapping[str, object]
    horizon: str | int
    staged: bool
    starts: int | None
    folds: int
    seed: int
    workers: int | None
    folder: StrPath | None
    resume: bool
    validation: Record | Sequence[Record] | None

    def settings(self) -> Settings:
        """Those that steer the search, checked."""
        return Settings(
            _optimizer(self.optimizer),
            self.horizon,
            self.staged,
            self.sparsity_weight,
            self.weight_decay,
            self.max_terms,
            self.starts,
            self.folds,
            self.seed,
        )


def _optimizer(choice: str | Optimizer | Mapping[str, Any]) -> Optimizer:
    """A mapping is an `Optimizer`'s fields, as Lightning's checkpoints store them."""
    if isinstance(choice, Optimizer):
        return choice
    return Optimizer(**choice) if isinstance(choice, Mapping) else Optimizer(choice)
