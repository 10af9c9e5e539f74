"""The three lines that open a summary."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from physid.analysis.findings.of_model import abridged, parameter_names, undetermined_parameters
from physid.analysis.linearized import Check
from physid.analysis.residuals import ResidualTests
from physid.analysis.sparsity.terms import TermCertificate
from physid.analysis.stability import Stability
from physid.analysis.uncertainty import Identifiability
from physid.findings import CODES, HARMLESS, Finding
from physid.model.fitted.core import Fitted

WARM_UP = "Score the test record with warmup=, and keep its inputs in the training range."
# A test error is a fault beyond this multiple of the training error, and this share of the spread.
# Where it is over half of the spread, a lesser multiple is one too.
_WORSE, _NOTICEABLE, _LARGE, _SOMEWHAT_WORSE = 3, 0.1, 0.5, 1.2


class Advice(NamedTuple):
    predictions: str
    parameters: str
    next: str


def advice(
    model: Fitted,
    findings: Sequence[Finding],
    misses: Mapping[str, float],
    checks: Mapping[str, Check],
    steps_ahead: int | None,
    searched: bool,
) -> Advice:
    """`misses` is each record's RMSE as a share of the spread, of its worst output, to print.

    `searched` is whether the fit had a residual.
    """
    train, tests = misses["train"], [share for name, share in misses.items() if name != "train"]
    doubts = sorted(
        (each for each in findings if each.code not in HARMLESS),
        key=lambda each: CODES.index(each.code),
    )
    codes, tested = {each.code for each in doubts}, checks["residual_tests"]
    unexplained = isinstance(tested, ResidualTests) and not found_nothing(tested)
    if doubts:
        step = doubts[0].remedy
    elif unexplained and not searched:
        step = "Look for missing physics with residual=SparseResidual.effects()."
    elif not tests:
        step = "Score the model on a record that the fit has not seen."
    elif unexplained:
        step = "Look at the errors in the fit figure for what the model still misses."
    else:
        step = "Nothing: no check asks for a change."
    if "fit_failed" in codes:
        return Advice("No: the fit failed.", "No: the fit failed.", step)
    if "poor_fit" in codes:
        return Advice(
            f"No: the training error is {train:.0%} of an output's spread.",
            "No: they belong to a model that does not follow the data.",
            step,
        )
    warned = bool(codes - {"undetermined", "worse_on_test"})
    return Advice(
        _predictions(model, train, tests, "worse_on_test" in codes, steps_ahead),
        _parameters(model, checks["identifiability"], unexplained, warned),
        step,
    )


def worse_on_test(misses: Mapping[str, float]) -> list[Finding]:
    """`misses` is as for `advice`. A test record that could not be run has its own finding."""
    train = misses["train"]
    limit = min(max(_WORSE * train, _NOTICEABLE), max(_LARGE, _SOMEWHAT_WORSE * train))
    return [
        Finding(
            "worse_on_test",
            f"The error on {name} is {_share(share)} of the spread, and {_share(train)} in "
            "training.",
            WARM_UP,
        )
        for name, share in misses.items()
        if limit < share < math.inf
    ]


def found_nothing(check: Check) -> bool:
    match check:
        case Identifiability():
            return not check.undetermined and not check.remarks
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
    ahead = f" {steps} step(s) ahead" if steps else ""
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
    if not (faulty := undetermined_parameters(model, found)):
        return f"Yes, {care}" if not (unexplained or warned) else care.capitalize()
    others = len(faulty) < len(parameter_names(model, found)) or found.products
    verdict = f"Not {abridged(faulty)}, which the data does not determine."
    return f"{verdict} The rest {care}" if others else verdict


def _share(value: float) -> str:
    return f"{float(f'{100 * value:.2g}'):g}%"
