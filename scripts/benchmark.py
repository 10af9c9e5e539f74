"""Time physid through its public API, beside any peers. It prints Markdown tables.

    python scripts/benchmark.py [--peers PYTHON ...] [--only PART ...]

Each PYTHON is the interpreter of an environment with JAX, CasADi or jax-sysid in it.
"""

import argparse
import json
import os
import platform
import statistics
import subprocess
import tempfile
from contextlib import contextmanager, nullcontext
from pathlib import Path

import numpy as np
import torch
from benchmarks import cases, fits
from benchmarks.timing import seconds

PEERS = Path(__file__).parent / "benchmarks" / "peers.py"


@contextmanager
def one_core():
    """Peers inherit this, so all run on the same single core. Only Linux can pin."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    if cores:
        os.sched_setaffinity(0, {min(cores)})
    yield
    if cores:
        os.sched_setaffinity(0, cores)


def ask_peers(interpreters, task, arrays):
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "case.npz"), **arrays)
        for python in interpreters:
            run = subprocess.run([python, PEERS, task, path], capture_output=True, text=True)
            if run.returncode:
                raise SystemExit(f"The peers in {python} failed:\n{run.stderr}")
            results |= json.loads(run.stdout.splitlines()[-1])
    return results


def figure(value):
    return f"{value:.3g}" if value < 999 else f"{value:.0f}"


def ms(value):
    return figure(1e3 * value)


def table(rows):
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [
        columns,
        ["---"] * len(columns),
        *([str(row.get(c, "")) for c in columns] for row in rows),
    ]
    print("".join(f"| {' | '.join(line)} |\n" for line in lines), flush=True)


def compared(name, peers, **ours):
    """A row of times in ms. Beside each of ours stands its speed against the fastest peer."""
    fastest = min((each[0] for each in peers.values()), default=None)
    cells = {k: ms(t) + (f" ({figure(fastest / t)}×)" if fastest else "") for k, t in ours.items()}
    return {"Case (ms)": name} | cells | {peer: ms(each[0]) for peer, each in peers.items()}


def gradients(interpreters):
    rows, cold = [], []
    for name, build in cases.CASES.items():
        case = build()
        _, first = fits.timed(case.cost_and_gradient)
        arrays = case.arrays()
        np.testing.assert_allclose(case.direct()[1], arrays["gradient"], rtol=1e-7, atol=1e-12)
        name += f", {len(arrays['unknowns'])} unknowns"
        ours = {"unroll": seconds(case.cost_and_gradient), "direct": seconds(case.direct)}
        peers = ask_peers(interpreters, "gradient", arrays)
        rows.append(compared(name, peers, **ours))
        theirs = {peer: f"{each[1]:.2f}" for peer, each in peers.items()}
        cold.append({"First call (s)": name, "physid": f"{first:.2f}"} | theirs)
    case = cases.tanks(residual=True)
    ours = seconds(case.jacobian)
    peers = ask_peers(
        interpreters, "jacobian", case.arrays() | {"jacobian": case.jacobian().numpy()}
    )
    rows.append(compared("whole Jacobian, tanks with residual", peers, direct=ours))
    table(rows)
    table(cold)


def python_loop(_):
    rows = []
    for name, case in (
        ("tanks", cases.tanks()),
        ("tanks with residual", cases.tanks(residual=True)),
    ):
        pairs = zip(case.cost_and_gradient()[1], case.python_loop()[1], strict=True)
        for ours, plain in pairs:
            torch.testing.assert_close(ours, plain, rtol=1e-9, atol=1e-12)
        ours = {"unroll": seconds(case.cost_and_gradient), "direct": seconds(case.direct)}
        rows.append(compared(name, {"Python loop": [seconds(case.python_loop)]}, **ours))
    table(rows)


def horizons(_):
    row = {"Satellite, steps": "ms"}
    for steps in (50, 100, 150, 200, 250, 1000, 10_000, 100_000):
        row[f"{steps:,}"] = ms(seconds(cases.satellite(steps).cost_and_gradient, 0.5))
    table([row])


def first_start(interpreters):
    record = fits.training_record()
    problem = fits.peer_problem(record)
    cold = fits.one_start(record, 0)
    times = {"physid": [fits.one_start(record, seed) for seed in range(3)]} | ask_peers(
        interpreters, "fit", problem
    )
    medians = {name: statistics.median(spent) for name, spent in times.items()}
    table(
        [
            {
                f"One start to {fits.TARGET} V": name,
                "Seeds 0 to 2 (s)": ", ".join(f"{each:.3g}" for each in spent),
                "Median over physid's": f"{medians[name] / medians['physid']:.0f}×",
            }
            for name, spent in times.items()
        ]
    )
    print(f"physid's first such fit, which compiles: {cold:.2f} s\n")


def whole_fits(_):
    processes = [fits.whole_process() for _ in range(3)]
    took, overhead = map(statistics.median, zip(*processes, strict=True))
    speed_up = fits.two_core_speed_up(fits.training_record())
    figures = {
        "Whole `system=cts` process": f"{took:.1f} s",
        "Lightning and logging, share of its fitting time": f"{overhead:.1%}",
        "Two workers against one, 48 starts": f"{speed_up:.2f}×",
    }
    table([{"Measure": name, "Median of 3": figure} for name, figure in figures.items()])


PARTS = {
    part.__name__: part for part in (gradients, python_loop, horizons, first_start, whole_fits)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", nargs="*", default=[], metavar="PYTHON")
    parser.add_argument("--only", nargs="*", default=list(PARTS), choices=list(PARTS))
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(f"{platform.platform()}, {os.cpu_count()} cores, torch {torch.__version__}, float64\n")
    for name in options.only:
        with nullcontext() if name == "whole_fits" else one_core():
            PARTS[name](options.peers)


if __name__ == "__main__":
    main()
