"""What each effect does to its signal."""

import math
from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
from matplotlib.figure import Figure

from physid.analysis.findings.effect_sentences import title
from physid.arrays import Array
from physid.model.fitted.core import Fitted
from physid.model.residual.effects import LAGS, LIMITS, ON_SENSORS, ON_STATES, Effect, memoryless
from physid.model.signature import Signature
from physid.report.style import MODEL, PHYSICS, WIDTH
from physid.symbolic.program import Graph

_COLUMNS = 3


def spans_of(model: Fitted, y: Array) -> list[dict[str, Array]]:
    """The ranges in training, of the states and inputs and then of the outputs."""
    own = dict(zip((*model.signature.all_states, *model.inputs), model.ranges.T, strict=False))
    measured = np.column_stack([np.nanmin(y, axis=0), np.nanmax(y, axis=0)])
    return [own, dict(zip(model.outputs, measured, strict=True))]


def effects_figure(
    names: Signature, effects: Sequence[Effect], spans: Sequence[Mapping[str, Array]]
) -> Figure:
    columns, rows = min(len(effects), _COLUMNS), -(-len(effects) // _COLUMNS)
    figure = Figure((WIDTH, 0.3 + 2.3 * rows), layout="constrained")
    for i, effect in enumerate(effects):
        axes, name = figure.add_subplot(rows, columns, i + 1), effect.variable(names)
        if effect.kind in (*LAGS, "dead time"):
            time = effect.values[0] or 1e-300
            v, labels = np.linspace(-0.5, 4, 200) * time, ("time (s)", "response to a step")
            before = 1.0 * (v >= 0)
            after = before * (-np.expm1(-v / time) if effect.kind in LAGS else v >= time)
        else:
            ends = [spans[effect.kind in ON_SENSORS][own] for own in effect.variables(names)]
            low, *_, high = sorted(map(math.prod, product(*ends)))
            v = np.linspace(low - (high - low) / 10, high + (high - low) / 10, 200)
            adds = effect.kind in ON_STATES and effect.kind not in LIMITS
            before, after = v * (not adds), _curve(effect, v)
            unit = f" ({names.units[name]})" if names.units.get(name) else ""
            labels = name + unit, "added to the equation" if adds else "becomes"
        axes.plot(v, before, "--", color=PHYSICS, label="physics")
        axes.plot(v, after, color=MODEL, label="with the effect")
        axes.set(title=title(names, effect), xlabel=labels[0], ylabel=labels[1])
    figure.axes[0].legend()
    return figure


def _curve(effect: Effect, v: Array) -> Array:
    if effect.kind in LIMITS:
        return (np.minimum if effect.kind == "ceiling" else np.maximum)(v, effect.values[0])
    g = Graph()
    constants = {c.name: g.constant(c.value) for c in effect.constants}
    program = g.program([memoryless(g, effect, g.leaves("x", 1)[0], constants)])
    return program.evaluate(v[:, None], np.empty(0), np.empty(0))[:, 0]
