"""What users' code runs under. Each mode costs time at every call, so there is only ever one."""

import traceback
from collections.abc import Callable, Mapping, Sequence
from types import EllipsisType, NoneType

import numpy as np
import torch
from torch import Tensor

from physid.symbolic.precision import DoublePrecision
from physid.symbolic.trace import tree_leaves, tree_map, users_line

_PLAIN = {int, bool, str, NoneType, EllipsisType, torch.dtype, torch.device, torch.layout}


class Swap(DoublePrecision):
    """Puts a tensor's stand-in wherever the code reaches it: through a closure or a list too."""

    stand_ins: Mapping[int, Tensor] = {}

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        named = tree_map(self._swapped, kwargs) if kwargs else {}
        return self.call(function, tuple(map(self._swapped, args)), named)

    def _swapped(self, value: object) -> object:
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self._swapped, value))
        return self.stand_ins.get(id(value), value)


class Strays(Swap):
    """In a call whose own tensors ask for no gradient, finds those that do."""

    def __init__(self) -> None:
        super().__init__()
        self.found: dict[str, Tensor] = {}

    def call(
        self, function: Callable[..., object], args: Sequence[object], kwargs: dict[str, object]
    ) -> object:
        for value in tree_leaves((args, kwargs)):
            if isinstance(value, Tensor) and value.requires_grad:
                self.found.setdefault(users_line(traceback.extract_stack()), value)
        return super().call(function, args, kwargs)


class Transcript(Swap):
    """Notes the calls to PyTorch. Code that makes the same ones has the same program.

    Tensors that are `given`, or made by a call, stand as numbers, and all others by their values.
    An argument of an unknown kind equals nothing, not even itself in another transcript.
    """

    def __init__(self, given: Sequence[Tensor]) -> None:
        super().__init__()
        self.calls: list[object] = [tuple(tensor.shape for tensor in given)]
        # Holding a tensor keeps its id from being used again.
        self._tensors = {id(tensor): (i, tensor) for i, tensor in enumerate(given)}

    def call(
        self, function: Callable[..., object], args: Sequence[object], kwargs: dict[str, object]
    ) -> object:
        self.calls.append((function, *map(self._described, (*args, *kwargs.items())), len(args)))
        result = super().call(function, args, kwargs)
        for each in result if isinstance(result, tuple | list) else (result,):
            if isinstance(each, Tensor):
                self._tensors.setdefault(id(each), (len(self._tensors), each))
        return result

    def _described(self, value: object) -> object:
        if known := self._tensors.get(id(value)):
            return known[0]
        kind = type(value)
        if kind in _PLAIN:
            return kind, value
        if isinstance(value, float | np.generic):
            return kind, repr(value)
        if isinstance(value, tuple | list):
            return kind, *map(self._described, value)
        if isinstance(value, slice):
            return kind, *map(self._described, (value.start, value.stop, value.step))
        if isinstance(value, Tensor) and value.layout is torch.strided and not value.requires_grad:
            value = value.numpy(force=True)
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return kind, value.dtype, value.shape, value.tobytes()
        return object()
