"""The choices that a fit takes, checked once."""

import os
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from physid.errors import PhysidError, require_number, unknown_name

OPTIMIZERS = ("lm", "lbfgs", "adam", "descent")
HORIZONS = ("auto", "full", "growing", "shooting")
# The files that a fit keeps in its folder.
MODEL, CHECKPOINT = "model.json", "checkpoint.pt"


@dataclass(frozen=True)
class Optimizer:
    """An optimiser by name, with its settings. docs/api.md says what each one does."""

    name: str = "lm"
    _: KW_ONLY
    max_iterations: int | None = None
    cost_tolerance: float = 0.0
    gradient_tolerance: float = 0.0
    learning_rate: float = 1e-3
    residual_rate: float | None = None
    state_rate: float | None = None
    clip: float | None = None
    sharpness: float = 1e3
    threshold: float = 1e-2

    def __post_init__(self) -> None:
        if self.name not in OPTIMIZERS:
            raise unknown_name("optimizer", self.name, OPTIMIZERS)
        if self.max_iterations is not None:
            require_number("max_iterations", self.max_iterations, whole=True)
        for name in ("cost_tolerance", "gradient_tolerance", "learning_rate", "threshold"):
            require_number(name, getattr(self, name))
        for name in ("residual_rate", "state_rate", "clip"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), strict=name == "clip")
        require_number("sharpness", self.sharpness, strict=True)


@dataclass(frozen=True)
class Settings:
    """All that steers the recipe. The same settings on the same problem give the same model."""

    optimizer: Optimizer
    horizon: str
    staged: bool
    sparsity_weight: float | None
    weight_decay: float | None
    max_terms: int | None
    starts: int | None
    folds: int
    seed: int

    def __post_init__(self) -> None:
        if self.horizon not in HORIZONS:
            raise unknown_name("horizon", self.horizon, HORIZONS)
        require_number("seed", self.seed, whole=True)
        require_number("folds", self.folds, 2 if self.folds else 0, whole=True)
        if self.horizon == "shooting" and not self.second_order:
            raise PhysidError('horizon="shooting" needs optimizer="lm". Try horizon="growing".')
        for name, least, whole in (
            ("sparsity_weight", 0, False),
            ("weight_decay", 0, False),
            ("max_terms", 0, True),
            ("starts", 1, True),
        ):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), least, whole=whole)

    def allows(self, terms: int) -> bool:
        return self.max_terms is None or terms <= self.max_terms

    def with_optimizer(self, **changes: Any) -> "Settings":
        return replace(self, optimizer=replace(self.optimizer, **changes))

    @property
    def second_order(self) -> bool:
        return self.optimizer.name == "lm"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
