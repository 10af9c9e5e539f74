"""Compare sparsity certificates with brute-force search on small seeded problems.

    python -m scripts.studies.certificates --problems 1000 --seeds 100

The exit status is 1 if a certificate or an excess bound is wrong, or too few are certified.
"""

import argparse

from tests.support.certificates_study import (
    EXAMPLE_SUPPORT,
    REQUIRED_SHARE,
    certified_examples,
    compare_with_brute_force,
)

COUNTS = ("problems", "unique", "certified", "false", "not sparsest", "excess violated")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", type=int, default=1000, help="random problems")
    parser.add_argument("--seeds", type=int, default=100, help="runs of the example")
    arguments = parser.parse_args()
    if min(arguments.problems, arguments.seeds) < 1:
        parser.error("--problems and --seeds must be at least 1")

    counts = compare_with_brute_force(arguments.problems)
    print(f"{'':14}  " + "  ".join(COUNTS) + "  certified/unique")
    for kind, count in counts.items():
        cells = "  ".join(f"{count[name]:{len(name)}}" for name in COUNTS)
        share = f"{count['certified'] / count['unique']:.1%}" if count["unique"] else "-"
        print(f"{kind:14}  {cells}  {share:>16}")

    right = certified_examples(arguments.seeds, duplicate=False).count(EXAMPLE_SUPPORT)
    wrong = len(certified_examples(arguments.seeds, duplicate=True))
    print(f"\nExample: true terms certified in {right} of {arguments.seeds} runs.")
    print(f"With sin 3u listed twice: certified in {wrong} of {arguments.seeds} runs.")

    total = counts["all"]
    sound = not (total["false"] or total["excess violated"] or wrong)
    useful = total["certified"] >= REQUIRED_SHARE * total["unique"] and right == arguments.seeds
    return 0 if sound and useful else 1


if __name__ == "__main__":
    raise SystemExit(main())
