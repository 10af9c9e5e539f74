"""Pickles and copies of objects that hold users' lambdas and classes."""

import copyreg
import io
import pickle
from collections.abc import Callable
from typing import SupportsIndex

import cloudpickle


class ByValue:
    """Pickles with the functions and classes that cannot be imported by name, as cloudpickle does.

    So a plain `pickle`, `copy.deepcopy` and any process pool take it.
    """

    def __reduce_ex__(self, _: SupportsIndex) -> tuple[Callable[[bytes], object], tuple[bytes]]:
        _Pickler(buffer := io.BytesIO(), self).dump(self)
        return pickle.loads, (buffer.getvalue(),)


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, root: ByValue) -> None:
        super().__init__(file)
        self._root = root

    def reducer_override(self, value: object) -> object:
        if value is self._root:
            return copyreg.__newobj__, (type(value),), value.__getstate__()  # type: ignore[attr-defined]
        return super().reducer_override(value)
