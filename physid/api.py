"""`fit`, which runs an `Identification` to its end."""

from collections.abc import Sequence
from typing import Any

from physid.data.record import Record
from physid.files import StrPath
from physid.model.physics import Physics
from physid.model.residual.dictionary import SparseResidual
from physid.report.result import FitResult
from physid.solve.optimizers.options import Optimizer


def fit(
    physics: Physics,
    records: Record | Sequence[Record],
    residual: SparseResidual | None = None,
    *,
    x0: Any = None,
    loss: Any = "squared",
    weights: Any = None,
    noise: Any = None,
    process_noise: Any = None,
    penalties: Any = (),
    sparsity_weight: float | None = None,
    weight_decay: float | None = None,
    max_terms: int | None = None,
    optimizer: str | Optimizer = "lm",
    horizon: str | int = "auto",
    staged: bool = True,
    starts: int | None = None,
    folds: int = 0,
    seed: int = 0,
    workers: int | None = None,
    folder: StrPath | None = None,
    resume: bool = False,
    progress: bool | None = None,
    validation: Record | Sequence[Record] | None = None,
    callbacks: Any = (),
    logger: Any = None,
) -> FitResult:
    """Fit the parameters, the initial states and the residual on free-run simulation error.

    `physics` is left as it is. docs/api.md describes every argument. Ctrl-C raises
    KeyboardInterrupt and SIGTERM SystemExit, each with the best fit so far as its `result`.
    """
    arguments = dict(locals())
    # Lightning takes seconds to import, so it waits until there is something to train.
    from physid.identification import run_fit

    return run_fit(**arguments)
