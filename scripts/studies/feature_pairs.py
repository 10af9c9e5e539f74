"""Every pair of features, from the fit to the exports, against truth from SciPy.

    python -m scripts.studies.feature_pairs                       # all pairs, and all refusals
    python -m scripts.studies.feature_pairs --seed 3 --rows 0 7   # two rows of another array
    python -m scripts.studies.feature_pairs --features "dead time" eager --shrink

The last rows are on the eager back end, and take minutes each.
The features are listed in tests/support/features.py. The exit status is 1 if there is any fault.
"""

import argparse
import tempfile
import time
from pathlib import Path

from tests.support.covering import Row, allowed_pairs, covering
from tests.support.features import FEATURES, GROUPS, QUICK_GROUPS, REFUSALS, SLOW
from tests.support.stages import faults_of, refusal_of


def all_rows(seed: int) -> list[Row]:
    """The slow features come last, in as few rows as they need."""
    slow = covering(GROUPS, REFUSALS, seed, lambda *pair: {pair} if SLOW & {*pair} else set())
    return covering(QUICK_GROUPS, REFUSALS, seed) + slow


def faults(row: Row, seed: int) -> dict[str, str]:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        return faults_of(row, seed, Path(folder))


def shrunk(row: Row, seed: int, stage: str) -> Row:
    """Without each feature that the fault in this stage does not need."""
    for name in row:
        fewer = tuple(other for other in row if other != name)
        if stage in faults(fewer, seed):
            row = fewer
    return row


def wrong_refusals() -> int:
    count = 0
    for pair, expected in REFUSALS.items():
        with tempfile.TemporaryDirectory() as folder:
            said = refusal_of(sorted(pair), Path(folder))
        if expected not in said:
            count += 1
            print(f"{sorted(pair)} should be refused with {expected!r}, but got {said!r}")
    print(f"{len(REFUSALS) - count} of {len(REFUSALS)} pairs are refused as listed", flush=True)
    return count


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0, help="of the array and of the data")
    parser.add_argument("--rows", type=int, nargs="+", help="run only these rows of the array")
    parser.add_argument("--features", nargs="*", choices=FEATURES, metavar="NAME", help="one row")
    parser.add_argument("--shrink", action="store_true", help="find the features a fault needs")
    given, count = parser.parse_args(), 0
    rows = [tuple(given.features or ())]
    if given.features is None:
        rows = all_rows(given.seed)
        pairs = len(allowed_pairs(GROUPS, REFUSALS))
        print(f"{len(rows)} rows cover {pairs} pairs of {len(FEATURES)} features")
        count = 0 if given.rows else wrong_refusals()
    for number in given.rows or range(len(rows)):
        began, row = time.process_time(), rows[number]
        found = faults(row, given.seed)
        print(f"row {number} ({time.process_time() - began:.1f} s): {', '.join(row)}", flush=True)
        for stage, fault in found.items():
            print(f"    {stage}: {fault}", flush=True)
        if found and given.shrink:
            print(f"    it needs: {', '.join(shrunk(row, given.seed, next(iter(found))))}")
        count += len(found)
    print(f"{count} faults")
    return int(count > 0)


if __name__ == "__main__":
    raise SystemExit(main())
