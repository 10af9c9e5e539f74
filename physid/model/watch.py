"""Noticing that something which a trace has frozen has changed since, as it does in a notebook."""

import os
import sys
import sysconfig
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import chain
from operator import is_
from pathlib import Path
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor, nn

from physid.model.code import tensors_of

if TYPE_CHECKING:
    import pandas as pd

_DEPTH = 5
_LIBRARIES = (
    *(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[1]) + os.sep,
)
_UNCHANGING = {"torch", "numpy", "scipy", "pandas", *sys.stdlib_module_names} - {"__main__"}
_OURS = "physid.model."  # Its classes stay as they are, and its plain objects are frozen.
_MODULES_OWN = {*vars(nn.Module()), "_declared"} - {"training", "_modules"}


class Watch:
    """Follows a module's attributes, submodules and classes, and what its functions refer to.

    The values of its parameters and floating-point buffers are not frozen, so they may change.
    Containers are followed to any depth, and other objects and functions for a few steps.
    """

    def __init__(self, *modules: nn.Module) -> None:
        self._in_p = {id(t) for module in modules for t in tensors_of(module).values()}
        self._seen = dict.fromkeys(self._in_p, _DEPTH)  # with the depth that was left
        self._names: set[str] = set()  # that the functions use
        self._spaces: list[ModuleType] = []
        # Every call asks, so these are live views: one pass compares them all with no Python call.
        self._views: list[Collection[object]] = []
        self._modules: list[nn.Module] = []
        self._stores: list[dict[str, Tensor | None]] = []
        self._same: list[tuple[Callable[[], Collection[object]], list[object]]] = []
        self._equal: list[tuple[Callable[[], object], object]] = []
        for module in modules:
            self._follow(module, _DEPTH)
        self._follow_names()
        self._lengths, self._held = list(map(len, self._views)), list(chain(*self._views))
        self._shapes = self._layout()

    def _follow_names(self) -> None:
        """Of a user's Python module, only what some function names. It may hold far more."""
        known = 0
        while known < (known := len(self._seen)):
            for name in list(self._names):
                self._follow(sys.modules.get(name), 0)  # It may be imported inside a function.
                for space in list(self._spaces):
                    self._follow(vars(space).get(name), _DEPTH - 1)

    def _layout(self) -> list[object]:
        """A tensor that is part of p counts by its shape alone."""
        shapes = [t is None or t.shape for store in self._stores for t in store.values()]
        return [*shapes, *chain(*self._stores), *map(type, self._modules)]

    def changed(self) -> bool:
        if (
            [*map(len, self._views)] != self._lengths
            or not all(map(is_, chain(*self._views), self._held))
            or self._layout() != self._shapes
        ):
            return True
        for read, before in self._same:
            if len(now := read()) != len(before) or not all(map(is_, now, before)):
                return True
        return bool(self._equal) and any(read() != before for read, before in self._equal)

    def _view(self, view: Collection[object], depth: int) -> None:
        # A tuple cannot change, though what it holds may.
        self._views += [] if isinstance(view, tuple) else [view]
        for entry in list(view):
            self._follow(entry, depth - 1)

    def _entries(self, read: Callable[[], Collection[object]], depth: int) -> None:
        self._same.append((read, entries := list(read())))
        for entry in entries:
            self._follow(entry, depth - 1)

    def _value(self, read: Callable[[], object]) -> None:
        self._equal.append((read, read()))

    def _follow(self, value: object, depth: int) -> None:
        if depth <= self._seen.get(id(value), -1) or isinstance(value, float | int | str):
            return
        self._seen[id(value)] = (
            _DEPTH if isinstance(value, nn.Module | Tensor | np.ndarray) else depth
        )
        if isinstance(value, nn.Module):
            self._module(value)
        elif isinstance(value, Tensor):
            self._value(partial(_contents, value))
        elif isinstance(value, np.ndarray):
            self._value(value.tobytes)
        elif isinstance(value, list | tuple | dict | set | deque):
            self._view(value.values() if isinstance(value, dict) else value, depth + 1)
        elif _is_table(value):
            self._value(partial(_cells, value))
        elif isinstance(value, FunctionType):
            self._function(value, depth)
        elif isinstance(value, MethodType | partial | property | staticmethod | classmethod):
            for name in ("__func__", "__self__", "func", "args", "keywords", "fget"):
                self._follow(getattr(value, name, None), depth)
        elif isinstance(value, type | ModuleType):
            self._namespace(value, depth)
        elif hasattr(value, "__dict__"):
            own = vars(value).values()
            self._view(tuple(own) if type(value).__module__.startswith(_OURS) else own, depth)
            self._follow(type(value), depth)
        elif slots := [n for kind in type(value).__mro__ for n in _slots(kind)]:
            self._entries(lambda: [getattr(value, name, None) for name in slots], depth)
            self._follow(type(value), depth)

    def _module(self, module: nn.Module) -> None:
        own = vars(module)
        stores = own["_parameters"], own["_buffers"]
        self._views.append(own.values())
        self._stores += stores
        self._modules.append(module)
        self._follow(type(module), _DEPTH - 1)
        for name in own.keys() - _MODULES_OWN:
            self._follow(own[name], _DEPTH - 1)
        for name, buffer in stores[1].items():
            if id(buffer) not in self._in_p:
                self._entries(partial(lambda name: [stores[1].get(name)], name), _DEPTH)

    def _namespace(self, space: type | ModuleType, depth: int) -> None:
        if isinstance(space, ModuleType):
            if _is_users(getattr(space, "__file__", None) or _LIBRARIES[0]):
                self._view(vars(space).values(), 0)
                self._spaces.append(space)
            return
        for owner in space.__mro__:
            # The class of a physics may well be installed, and be changed all the same.
            module = owner.__module__
            if module.partition(".")[0] not in _UNCHANGING and not module.startswith(_OURS):
                self._view(vars(owner).values(), depth)

    def _function(self, function: FunctionType, depth: int) -> None:
        if not _is_users(function.__code__.co_filename):
            return
        space, names, codes = function.__globals__, set(), [function.__code__]
        for code in codes:
            names |= set(code.co_names)
            codes += [inner for inner in code.co_consts if hasattr(inner, "co_names")]
        self._names |= names
        used, cells = [name for name in names if name in space], []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # It is still empty.
                if cell.cell_contents is not cell:
                    cells.append(cell)
        self._entries(
            lambda: [
                function.__code__,
                function.__defaults__,
                function.__kwdefaults__,
                *map(space.get, used),
                *[cell.cell_contents for cell in cells],
            ],
            depth,
        )


def _is_users(filename: str) -> bool:
    return not filename.startswith(_LIBRARIES)


def _contents(tensor: Tensor) -> bytes:
    with torch._C._DisableFuncTorch():
        return tensor.to_dense().numpy(force=True).tobytes()


def _slots(kind: type) -> list[str]:
    own = vars(kind).items() if "__slots__" in vars(kind) else ()
    return [name for name, member in own if isinstance(member, MemberDescriptorType)]


def _is_table(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # It is slow to import, and without it there is no table.
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _cells(table: "pd.Series | pd.DataFrame") -> tuple[object, ...]:
    values = table.to_numpy()
    cells = repr(values.tolist()) if values.dtype.hasobject else values.tobytes()
    return cells, *(axis.tolist() for axis in table.axes)
