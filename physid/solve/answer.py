"""The model that an estimate stands for."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from physid.data.record import Record
from physid.model.binding import Binding
from physid.model.fitted import Fitted, Start, fingerprint_of, ranges_of
from physid.model.signature import Signature
from physid.solve.objective import Objective
from physid.solve.problem import Estimate, Problem


def fitted_from(
    binding: Binding, problem: Problem, records: Sequence[Record], estimate: Estimate
) -> Fitted:
    """With the terms in use and the rest of the dictionary. An idle shaped term has no shape."""
    objective = Objective(problem, estimate, estimate.cut._replace(head=None))
    signature = binding.signature(estimate.p)
    # Weight decay leaves weights such as 1e-50, which only clutter the equations.
    p, inner = objective.p, signature.inner
    p[inner] = np.where(np.abs(p[inner]) < 1e-12, 0.0, p[inner])
    source = {
        key: list(names) for key in ("inputs", "outputs") if (names := getattr(records[0], key))
    }
    model = Fitted(
        replace(signature, units=_units(signature, records)),
        binding.traced,
        p,
        _shared_step(records),
        _starts(objective, records),
        ranges_of(estimate.states, problem.drive.u),
        problem.weights,
        source,
    )
    return model.keeping(
        [j for j, term in enumerate(signature.terms) if j in estimate.support or not term.inner]
    )


def _starts(objective: Objective, records: Sequence[Record]) -> tuple[Start, ...]:
    problem, states, segments = objective.problem, objective.start.states, objective.drive.bounds
    starts = []
    for i, (start, stop) in enumerate(pairwise(problem.drive.bounds)):
        firsts = segments[(start <= segments) & (segments < stop)]
        fixed = (problem.x0_bounds[:, i] == states[start]).any(axis=0)
        fingerprint = fingerprint_of(problem.signature, records[i])
        starts.append(Start(fingerprint, firsts - start, states[firsts], fixed))
    return tuple(starts)


def _units(signature: Signature, records: Sequence[Record]) -> dict[str, str]:
    """The physics' own, and the records' for the signals that it gives none."""
    units: dict[str, str] = {}
    for record in records:
        for given, own in ((record.inputs, signature.inputs), (record.outputs, signature.outputs)):
            aliases = own if not given or set(own) <= set(given) else given
            pairs = zip(own, aliases, strict=True)
            units |= {name: record.units[alias] for name, alias in pairs if alias in record.units}
    return units | dict(signature.units)


def _shared_step(records: Sequence[Record]) -> float | None:
    dt = records[0].dt
    even = dt and all(record.dt and math.isclose(record.dt, dt, rel_tol=1e-3) for record in records)
    return dt if even else None
