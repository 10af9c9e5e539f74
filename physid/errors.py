"""The exception and the warning that physid raises on a user's behalf."""

import difflib
import inspect
import math
import numbers
import os
import threading
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from physid.findings import Finding

_PACKAGE = os.path.dirname(__file__) + os.sep
_NOTICES: ContextVar[list[str | Finding] | None] = ContextVar("notices", default=None)


class PhysidError(ValueError):
    """Bad input, or something else that the user can put right. It is a `ValueError`.

    The message names the cause and the remedy.
    """


class PhysidWarning(UserWarning):
    """Work went on, but not in the way that the user may expect.

    `warnings.simplefilter("error", physid.PhysidWarning)` makes each one an exception.
    """


def warn(message: str | Finding) -> None:
    """Give a notice at the user's own line, however deep in physid it arises."""
    if (collected := _NOTICES.get()) is not None:
        collected.append(message)
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), PhysidWarning, stacklevel=level)


@contextmanager
def notices() -> Iterator[list[str | Finding]]:
    """Collects what this thread gives to `warn`, in place of showing it.

    `warnings.catch_warnings` swaps the state of the whole process, which threads then mix up.
    """
    collected: list[str | Finding] = []
    token = _NOTICES.set(collected)
    try:
        yield collected
    finally:
        _NOTICES.reset(token)


@contextmanager
def ignoring(
    category: type[Warning] = Warning, message: str = "", module: str = ""
) -> Iterator[None]:
    """Hides other libraries' warnings in this thread alone. The arguments are those of a filter."""
    threads = {threading.get_ident()}

    class InThisThread(type):
        def __subclasscheck__(cls, kind: type) -> bool:
            here = threading.get_ident() in threads
            return here and issubclass(kind, category) and kind is not PhysidWarning

    class Ignored(Warning, metaclass=InThisThread):
        pass

    warnings.filterwarnings("ignore", message, Ignored, module)
    try:
        yield
    finally:
        # Someone else's `catch_warnings` may bring the filter back, so it is also switched off.
        threads.clear()
        with suppress(StopIteration, ValueError):
            own = next(each for each in list(warnings.filters) if each[2] is Ignored)
            warnings.filters.remove(own)  # type: ignore[attr-defined]


def unknown_name(kind: str, name: object, known: Iterable[str]) -> PhysidError:
    """The error for a name outside a known set, with the nearest match if there is one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return PhysidError(f"Unknown {kind} {name!r}. Choose from: {', '.join(names) or 'none'}.{hint}")


def require_number(
    name: str, value: object, least: float = 0, *, whole: bool = False, strict: bool = False
) -> None:
    """Refuse anything but a finite number of at least `least` (above it, if `strict`)."""
    kind = numbers.Integral if whole else numbers.Real
    number = float(value) if isinstance(value, kind) and not isinstance(value, bool) else math.nan
    if not (least <= number < math.inf) or (strict and number == least):
        noun, bound = "whole number" if whole else "number", "above" if strict else "of at least"
        raise PhysidError(f"{name} must be a {noun} {bound} {least:g}, got {value!r}.")


def listed(names: Sequence[str]) -> str:
    """As in "a, b and c"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
