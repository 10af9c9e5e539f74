"""The choices that a fit takes, checked once."""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

from physid.errors import PhysidError, require_number, unknown_name
from physid.solve.optimizers.options import Optimizer

HORIZONS = ("auto", "full", "growing", "shooting")
_MOST_FITS = 10_000  # side by side, which are all in memory at once


@dataclass(frozen=True)
class Settings:
    """All that steers the recipe. The same settings on the same problem give the same model."""

    optimizer: Optimizer
    horizon: str | int
    staged: bool
    sparsity_weight: float | None
    weight_decay: float | None
    max_terms: int | None
    starts: int | None
    folds: int
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.horizon, str):
            require_number("horizon, if it is no name,", self.horizon, 1, whole=True)
            object.__setattr__(self, "horizon", int(self.horizon))
        elif self.horizon not in HORIZONS:
            raise unknown_name("horizon", self.horizon, HORIZONS)
        for name, usual in (("starts", "a few dozen"), ("folds", "five")):
            if isinstance(count := getattr(self, name), Integral) and int(count) > _MOST_FITS:
                raise PhysidError(
                    f"{name} must be at most {_MOST_FITS}, got {count}. Each is a fit of its own, "
                    f"and {usual} are usually enough. Give fewer, or leave {name} out."
                )
        require_number("seed", self.seed, whole=True)
        require_number("folds", self.folds, 2 if self.folds else 0, whole=True)
        if (self.horizon == "shooting" or self.ahead) and not self.gauss_newton:
            horizon = self.ahead or '"shooting"'
            raise PhysidError(f'horizon={horizon} needs optimizer="lm". Try horizon="growing".')
        for name, least, whole in (
            ("sparsity_weight", 0, False),
            ("weight_decay", 0, False),
            ("max_terms", 0, True),
            ("starts", 1, True),
        ):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), least, whole=whole)

    @property
    def ahead(self) -> int | None:
        """The horizon, if it is a number of samples."""
        return self.horizon if isinstance(self.horizon, int) else None

    def allows(self, terms: int) -> bool:
        return self.max_terms is None or terms <= self.max_terms

    def with_optimizer(self, **changes: Any) -> "Settings":
        return replace(self, optimizer=replace(self.optimizer, **changes))

    def on_horizon(self, horizon: str) -> "Settings":
        return replace(self, horizon=horizon)

    def reseeded(self) -> "Settings":
        """For a second search, which should not repeat the first one's starts."""
        return replace(self, seed=self.seed + 2**32)

    @property
    def needs_search(self) -> bool:
        """Whether one descent on the whole records cannot do what is asked."""
        several = self.horizon == "growing" or (self.starts or 1) > 1 or self.folds > 0
        return self.gauss_newton or several

    @property
    def chooses_terms(self) -> bool:
        """Whether the search decides how many terms there are, rather than a given penalty."""
        return self.gauss_newton and self.staged and self.sparsity_weight is None

    @property
    def gauss_newton(self) -> bool:
        """Whether the optimiser uses the whole Jacobian, as segments and term selection do."""
        return self.optimizer.name == "lm"
