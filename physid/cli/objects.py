"""Finding a user's class or function from its name on the command line."""

import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

from physid.errors import PhysidError, unknown_name

if TYPE_CHECKING:
    from physid.model.physics import Physics

_T = TypeVar("_T")


def find(reference: str, kind: type | None = None) -> Any:
    """`file.py:Name` or `package.module:Name`. A file with one subclass of `kind` needs no name."""
    source, _, name = reference.rpartition(":")
    if not source or not name.isidentifier():
        source, name = reference, ""
    module = _guarded(lambda: _import(source), f"Importing {source}")
    own = {
        key: value
        for key, value in vars(module).items()
        if kind is None
        or (inspect.isclass(value) and issubclass(value, kind) and value is not kind)
    }
    if not name and kind is not None and len(own) == 1:
        return next(iter(own.values()))
    if not name or not hasattr(module, name):
        raise unknown_name(
            f"name in {source} (write it as {source}:Name):", name, [k for k in own if k[0] != "_"]
        )
    return getattr(module, name)


def physics_of(reference: str, parameters: Mapping[str, object]) -> "Physics":
    from physid.model.physics import Physics

    found = find(reference, Physics)
    if not callable(found) or isinstance(found, Physics):
        if parameters:
            raise PhysidError(f"parameters needs a class, but {reference} is an instance.")
        return found
    return _guarded(lambda: found(**parameters), f"Making {reference}")


def _import(source: str) -> ModuleType:
    if not source.endswith(".py"):
        sys.path.append(str(Path.cwd()))
        return importlib.import_module(source)
    path = Path(source).expanduser().resolve()
    if not path.is_file():
        raise PhysidError(f"There is no file {path}.")
    # Its neighbours can be imported, as they could if it were run as a script.
    sys.path.append(str(path.parent))
    specification = importlib.util.spec_from_file_location(f"physid_user_{path.stem}", path)
    assert specification is not None
    assert specification.loader is not None
    sys.modules[specification.name] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def _guarded(action: Callable[[], _T], what: str) -> _T:
    """A fault in the user's code is the user's to mend, so it gets one line and its place."""
    try:
        return action()
    except PhysidError:
        raise
    except Exception as error:
        # The first frames are ours and Python's import machinery; the next is the user's.
        frames = [f for f in traceback.extract_tb(error.__traceback__) if _is_users(f.filename)]
        place = f" at {frames[0].filename}, line {frames[0].lineno}" if frames else ""
        raise PhysidError(f"{what} failed{place}: {type(error).__name__}: {error}") from error


def _is_users(filename: str) -> bool:
    return not filename.startswith("<") and filename not in (__file__, importlib.__file__)
