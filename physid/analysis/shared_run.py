"""A model's run and its Jacobian, which checks share for as long as one of them holds it."""

from collections.abc import Iterable
from typing import ClassVar
from weakref import WeakValueDictionary

import numpy as np

from physid.arrays import Array
from physid.model.fitted.core import Fitted
from physid.rollout.drive import Drive
from physid.rollout.engine import Engine

_MOST_KEPT = 2_000_000  # entries of Jacobians


class SharedRun:
    _latest: ClassVar[WeakValueDictionary[int, "SharedRun"]] = WeakValueDictionary()

    def __init__(self, model: Fitted, engine: Engine, x0: Array, drive: Drive) -> None:
        # Holding the model keeps its id from being used again.
        self._model, self._given = model, _given(model, x0, drive)
        self.run = engine.rollout(model.values, x0, drive)
        self._jacobians: dict[tuple[tuple[int, ...], int, bytes], list[tuple[slice, Array]]] = {}
        self._room = _MOST_KEPT

    @classmethod
    def of(cls, model: Fitted, engine: Engine, x0: Array, drive: Drive) -> "SharedRun":
        if (known := cls._latest.get(id(model))) and known._holds(_given(model, x0, drive)):
            return known
        cls._latest[id(model)] = known = cls(model, engine, x0, drive)
        return known

    def _holds(self, given: list[Array]) -> bool:
        pairs = zip(self._given, given, strict=False)
        return len(given) == len(self._given) and all(np.array_equal(*ab, True) for ab in pairs)

    def jacobian_blocks(
        self, engine: Engine, start: int, moving: Array, p: Array, states: Array, drive: Drive
    ) -> Iterable[tuple[slice, Array]]:
        """`Engine.jacobian_blocks` of the segment that begins at `start`."""
        if (key := (engine.free, start, moving.tobytes())) not in self._jacobians:
            blocks = engine.jacobian_blocks(p, states, drive, None, moving)
            size = len(drive) * engine.n_outputs * (len(engine.free) + len(moving))
            if size > self._room:
                return blocks
            self._jacobians[key] = [(rows, block.copy()) for rows, block in blocks]
            self._room -= size
        return self._jacobians[key]


def _given(model: Fitted, x0: Array, drive: Drive) -> list[Array]:
    """All that the run depends on but the equations."""
    measured = [each for each in drive.measured or () if each is not None]
    arrays = drive.steps, drive.coefficients, drive.bounds, *measured, *(drive.source or ())
    return [model.values.copy(), x0.copy(), np.array(drive.accuracy.tolerance), *arrays]
