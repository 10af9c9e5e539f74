"""How figures look."""

from typing import Any

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # Users' names stay text, dollar signs and all.
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.use_mathtext": False,
    "axes.titlesize": 10,
    "figure.dpi": 110,
    "font.size": 9,
    "lines.linewidth": 1.2,
    "legend.frameon": False,
}
MEASURED, PHYSICS, MODEL, LIMITS = "#222222", "#0072b2", "#d55e00", "#777777"
WIDTH = 10
