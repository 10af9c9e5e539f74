"""Fit the field problems with the defaults, and print each beside its reference as a table.

python -m scripts.studies.field [--problems battery ...]
"""

import argparse
import os
import time
from pathlib import Path

from tests.support.field_problems import PROBLEMS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    names = parser.parse_args().problems
    folder = Path(os.environ.get("PHYSID_DATA_DIR", ""))
    if not (folder / "field").is_dir():
        raise SystemExit("Set PHYSID_DATA_DIR to the folder that holds field/.")
    print(
        "| Problem | Quantity | physid | Reference | Seconds, once compiled |\n" + "|---" * 5 + "|"
    )
    for name in names:
        PROBLEMS[name](folder)
        began = time.perf_counter()
        rows = PROBLEMS[name](folder)
        took = f"{time.perf_counter() - began:.2f}"
        for i, (quantity, ours, reference) in enumerate(rows):
            theirs = "" if reference is None else f"{reference:g}"
            cells = name * (i == 0), quantity, f"{ours:.6g}", theirs, took * (i == 0)
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
