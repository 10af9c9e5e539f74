"""Effects hidden in simulated systems: how often the search names them, and no other.

python -m scripts.studies.effects [--first-seed 0] [--rounds 1]
"""

import argparse
import warnings

import physid
from tests.support.effects_study import (
    CASCADE,
    HIDDEN,
    SPRING,
    simulated,
)

PAIRS = [
    ("dead zone", "drag"),
    ("dead time", "dry friction"),
    ("input saturation", "power"),
    ("ceiling", "sensor offset"),
    ("exponent", "sensor lag"),
]


def found(system, kinds, seed):
    """Whether the sentences are those of these kinds and no other; and the sentences."""
    record, _ = simulated(system, kinds, seed)
    sentences = physid.fit(system[0](), record, physid.SparseResidual.effects()).effects
    named = all(any(HIDDEN[kind][2] in each for each in sentences) for kind in kinds)
    return named and len(sentences) == len(kinds), sentences


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--rounds", type=int, default=1)
    options = parser.parse_args()
    warnings.simplefilter("ignore", physid.PhysidWarning)
    cases = {
        "One effect": [(own[0], (kind,)) for kind, own in HIDDEN.items()],
        "Two effects": [(HIDDEN[pair[0]][0], pair) for pair in PAIRS],
        "Nothing": [(SPRING, ()), (CASCADE, ())] * 5,
    }
    seed, rows = options.first_seed, []
    for name, own in cases.items():
        rights = []
        for system, kinds in own * options.rounds:
            right, sentences = found(system, kinds, seed := seed + 1)
            rights.append(right)
            if not right:
                print(f"Seed {seed}, {kinds}: {sentences}", flush=True)
        rows.append(f"| {name} | {sum(rights)} of {len(rights)} |")
    print("| Hidden | Found, with no other |\n|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
