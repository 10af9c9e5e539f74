"""The three lines that open a summary."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from physid.analysis.after_fit import POOR
from physid.analysis.drift import DRIFTS
from physid.analysis.linearized import Check
from physid.analysis.model_notes import SIMULATED
from physid.analysis.residuals import ResidualTests
from physid.analysis.stability import Stability
from physid.analysis.terms import TermCertificate
from physid.analysis.uncertainty import Identifiability
from physid.errors import listed
from physid.model.fitted import Fitted

# A test error is a fault beyond this multiple of the training error, and this share of the spread.
_WORSE, _NOTICEABLE = 3, 0.1
_CHECK_THE_PHYSICS = (
    "Check the physics, the units, the first guesses and x0 against the fit figure."
)


class Advice(NamedTuple):
    predictions: str
    parameters: str
    next: str


def advice(
    model: Fitted,
    failed: bool,
    misses: Mapping[str, float],
    checks: Mapping[str, Check],
    warnings: Sequence[str],
    steps_ahead: int | None,
    searched: bool,
) -> Advice:
    """`misses` is each record's RMSE as a share of the spread, of its worst output.

    `searched` is whether the fit had a residual.
    """
    train, tests = misses["train"], [share for name, share in misses.items() if name != "train"]
    found, tested = checks["identifiability"], checks["residual_tests"]
    notes = [note for note in warnings if note not in (SIMULATED, found.verdict)]
    if failed:
        return Advice("No: the fit failed.", "No: the fit failed.", _CHECK_THE_PHYSICS)
    noisy = isinstance(tested, ResidualTests) and tested.white and tested.independent_of_inputs
    if train > POOR and not noisy:
        causes = [note for note in notes if "numpy.unwrap" in note or note.startswith(DRIFTS)]
        return Advice(
            f"No: the training error is {train:.0%} of an output's spread.",
            "No: they belong to a model that does not follow the data.",
            _mend(causes[0]) if causes else _CHECK_THE_PHYSICS,
        )
    unexplained = isinstance(tested, ResidualTests) and not noisy
    worse = bool(tests) and max(tests) > min(
        max(_WORSE * train, _NOTICEABLE), max(POOR, 1.2 * train)
    )
    steps = [
        *_for_the_undetermined(model, found),
        *["Score the test record with warmup=, and keep its inputs in the training range."] * worse,
        *map(_mend, notes),
        *["Look for missing physics with residual=SparseResidual.effects()."]
        * (unexplained and not searched),
        *["Score the model on a record that the fit has not seen."] * (not tests),
        "Nothing: no check asks for a change."
        if not unexplained
        else "Look at the errors in the fit figure for what the model still misses.",
    ]
    return Advice(
        _predictions(model, train, tests, worse, steps_ahead),
        _parameters(model, found, unexplained, bool(notes)),
        steps[0],
    )


def found_nothing(check: Check) -> bool:
    match check:
        case Identifiability():
            return check.verdict.endswith("every unknown.")
        case Stability():
            return check.stable
        case ResidualTests():
            return check.white and check.independent_of_inputs
        case TermCertificate():
            return check.certified
    return False


def _predictions(
    model: Fitted, train: float, tests: list[float], worse: bool, steps: int | None
) -> str:
    ahead = f" {steps} step(s) ahead" * bool(steps)
    if not steps and any(len(start.samples) > 1 for start in model.starts):
        return "Only a short way ahead: no free run follows a whole record."
    if not tests:
        error = f"the error{ahead} is {_share(train)} of the outputs' spread."
        return f"Not tested yet. In training, {error}"
    if max(tests) == math.inf:
        return "No: a test record could not be simulated."
    error = f"the test error{ahead} is {_share(max(tests))} of the spread"
    error += f" ({_share(train)} in training)."
    return f"Not on new data: {error}" if worse else f"Yes, on inputs like these: {error}"


def _parameters(model: Fitted, found: Check, unexplained: bool, warned: bool) -> str:
    if not isinstance(found, Identifiability):
        return "No: they have no error bars."
    care = (
        "with care: the errors are more than white noise, and missing physics would move them "
        "beyond their error bars."
        if unexplained
        else "with care: see the warnings."
        if warned
        else "within their error bars, if the physics is right."
    )
    if not (faulty := _faulty(model, found)):
        return f"Yes, {care}" if not (unexplained or warned) else care.capitalize()
    others = len(faulty) < len(_parameter_names(model, found)) or found.products
    return f"Not {_some(faulty)}, which the data does not determine." + f" The rest {care}" * bool(
        others
    )


def _for_the_undetermined(model: Fitted, found: Check) -> list[str]:
    if not isinstance(found, Identifiability) or not (faulty := _faulty(model, found)):
        return []
    if found.fix:
        return [f"Fix {_some(found.fix)} at a known value (fixed=True)."]
    if found.at_bound:
        return [f"Check the bound of {_some(found.at_bound)}, and the physics that it belongs to."]
    return [f"Record data in which {_some(faulty)} matters more, or fix it, or give it a prior_sd."]


def _parameter_names(model: Fitted, found: Identifiability) -> list[str]:
    states = tuple(f"{name}(0)" for name in model.states)
    return [name for name in found.names if not name.startswith(states)]


def _faulty(model: Fitted, found: Identifiability) -> list[str]:
    return [name for name in _parameter_names(model, found) if name in found.undetermined]


def _some(names: Sequence[str]) -> str:
    return listed(names if len(names) < 6 else [*names[:4], f"{len(names) - 4} more"])


def _mend(note: str) -> str:
    """A note ends with what to do about it."""
    return note.rsplit(". ", 1)[-1]


def _share(value: float) -> str:
    return f"{float(f'{100 * value:.2g}'):g}%"
