"""The user's choice of an optimiser."""

from dataclasses import KW_ONLY, dataclass

from physid.errors import require_number, unknown_name

OPTIMIZERS = ("lm", "lbfgs", "adam", "descent")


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


def rates_of(chosen: Optimizer) -> list[float]:
    """The learning rates of θ, ω and x0."""
    rates = chosen.learning_rate, chosen.residual_rate, chosen.state_rate
    return [chosen.learning_rate if rate is None else rate for rate in rates]
