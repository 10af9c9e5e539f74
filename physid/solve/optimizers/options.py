"""The user's choice of an optimiser."""

from dataclasses import KW_ONLY, dataclass

from physid.errors import require_number, unknown_name

OPTIMIZERS = ("lm", "lbfgs", "adam", "descent")


@dataclass(frozen=True)
class Optimizer:
    """An optimiser by name, with its settings, for `fit(optimizer=...)`.

    Args:
        name: "lm" is Levenberg-Marquardt (Marquardt 1963), which alone chooses terms and horizons
            by itself. "lbfgs" is L-BFGS (Liu and Nocedal 1989), "adam" is Adam (Kingma and Ba
            2015), and "descent" is plain gradient descent.
        max_iterations: Of each solve. By default each stage has its own limit. With
            `horizon="full"`, 0 scores the first guess.
        cost_tolerance: A solve stops once its cost is under this.
        gradient_tolerance: A solve stops once the norm of its gradient is under this.
        learning_rate: Of "adam" and "descent", for the physical parameters: in their own units,
            or of the logarithm for one with `log=True`.
        residual_rate: Their learning rate for the residual. The default is `learning_rate`.
        state_rate: Their learning rate for the initial states. The default is `learning_rate`.
        clip: Their largest gradient norm. None does not clip.
        sharpness: Of the smooth approximation to the ℓ1 penalty. Higher is closer to it.
        threshold: A term whose scaled coefficient is under this is dropped.

    Raises:
        PhysidError: If the name is unknown, or a setting is out of range.
    """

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
