"""Fit a two-state model to a long simulated log file, and print the time and peak memory.

python -m scripts.benchmarks.long_record ROWS
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv
from scipy import signal


def main(rows):
    rng = np.random.default_rng(0)
    force = rng.uniform(-1, 1, rows // 20 + 1).repeat(20)[:rows]
    numerator, denominator, _ = signal.cont2discrete(([1.0], [1.0, 0.7, 3.0]), 0.05)
    sensor = signal.lfilter(numerator[0], denominator, force) + 0.01 * rng.normal(size=rows)
    with tempfile.TemporaryDirectory() as folder:
        columns = {
            "t": (0.05 * np.arange(rows)).round(2),
            "force": force.round(6),
            "sensor": sensor.round(6),
        }
        csv.write_csv(pa.table(columns), Path(folder, "log.csv"))
        began = time.perf_counter()
        settings = [
            "physics=tests.support.simulated_systems:Spring",
            f"data.train={folder}/log.csv",
            "data.time=t",
        ]
        command = [
            sys.executable,
            "-m",
            "physid",
            "train",
            *settings,
            f"hydra.run.dir={folder}/run",
        ]
        print(
            subprocess.run(command, check=True, capture_output=True, text=True).stdout.split(
                "\n\n"
            )[1]
        )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(f"{rows:,} rows: {time.perf_counter() - began:.1f} s, {peak:.2f} GB. Truth: 3, 0.7, 1")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int)
    main(parser.parse_args().rows)
