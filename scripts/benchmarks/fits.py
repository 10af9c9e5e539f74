"""The speed of whole fits, on the measured tanks where they are at hand."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import physid
from physid.systems import Tanks, load_cts, simulate_cts

TARGET = 0.13  # V, the paper's training error


def training_record():
    try:
        return load_cts()["train"]
    except physid.PhysidError:
        print("The measured tanks are not here, so the fits below are on SIMULATED data.")
        return simulate_cts()["train"]


def timed(action):
    began = time.perf_counter()
    return action(), time.perf_counter() - began


def one_start(record, seed):
    """Seconds of a whole `fit` call that takes one start of 106 unknowns to the target."""
    stop = physid.Optimizer(cost_tolerance=TARGET**2, max_iterations=1000, threshold=0.0)
    options = {
        "weights": 1.0,
        "sparsity_weight": 1e-4,
        "horizon": "full",
        "starts": 1,
        "workers": 1,
    }
    result, took = timed(
        lambda: physid.fit(
            Tanks(), record, physid.SparseResidual(), optimizer=stop, seed=seed, **options
        )
    )
    return took if result.rmse <= TARGET else float("inf")


def peer_problem(record):
    """The peer starts where our residual stage does: at the fitted physics, with scaled terms."""
    model = physid.fit(Tanks(), record).model
    variables = np.hstack([model.simulate_states(record), record.u])
    low, high = variables.min(axis=0), variables.max(axis=0)
    start = {"theta": list(model.parameters.values()), "x0": model.x0, "target": TARGET}
    return {
        "u": record.u,
        "y": record.y,
        "middle": (low + high) / 2,
        "spread": (high - low) / 2,
        **start,
    }


def two_core_speed_up(record):
    def run(workers):
        residual = physid.SparseResidual()
        return timed(
            lambda: physid.fit(
                Tanks(),
                record,
                residual,
                sparsity_weight=2e-5,
                horizon="full",
                starts=48,
                workers=workers,
            )
        )[1]

    run(2)
    return statistics.median(run(1) / run(2) for _ in range(3))


def whole_process():
    """Seconds of the default command, and the share of its fit spent in Lightning and logging."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "physid", "train", "system=cts", f"hydra.run.dir={folder}"]
        _, took = timed(lambda: subprocess.run(command, check=True, capture_output=True))
        spent = json.loads(Path(folder, "metrics.json").read_text())["seconds"]
    return took, spent["lightning_and_logging"] / spent["fit"]
