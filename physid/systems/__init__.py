"""Built-in systems. Each file uses public names only, and is an example to copy.

The `load_` and `simulate_` functions return records by name: "train", "test" and perhaps more.
"""

from physid.data.benchmarks import load_cts, load_emps, load_silverbox
from physid.systems.cts import Tanks, simulate_cts, step_rig
from physid.systems.cts_overflow import OverflowingTanks
from physid.systems.emps import FRICTION_TERMS, Emps
from physid.systems.logistic import Logistic, simulate_logistic
from physid.systems.satellite import INERTIA_LIMITS, Satellite, simulate_satellite
from physid.systems.silverbox import Silverbox

__all__ = [
    "FRICTION_TERMS",
    "INERTIA_LIMITS",
    "Emps",
    "Logistic",
    "OverflowingTanks",
    "Satellite",
    "Silverbox",
    "Tanks",
    "load_cts",
    "load_emps",
    "load_silverbox",
    "simulate_cts",
    "simulate_logistic",
    "simulate_satellite",
    "step_rig",
]
