"""The exception and the warning that physid raises on a user's behalf."""

import difflib
from collections.abc import Iterable


class PhysidError(ValueError):
    """Something that the user can mend. The message names the cause and the mend."""


class PhysidWarning(UserWarning):
    """Work went on, but not in the way that the user may expect."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> PhysidError:
    """The error for a name outside a known set, with the nearest match if there is one."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return PhysidError(f"Unknown {kind} {name!r}. Choose from: {', '.join(names) or 'none'}.{hint}")
