"""How often intervals and bands cover the truth, by the kind of noise. Simulated data.

python -m scripts.studies.noise [--fits 400] [--first-seed 0] [--samples 25 1000]
"""

import argparse

from tests.support.noise_study import KINDS, coverage


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--samples", type=int, nargs="+", default=[25, 1000])
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.fits)
    print("| Noise | Samples | Interval, given | Band, given | Interval, default | Band, default |")
    print("|---" * 6 + "|")
    for kind in KINDS:
        for samples in options.samples:
            shares = [share for given in (1, 0) for share in coverage(kind, samples, given, seeds)]
            print(f"| {kind} | {samples} | {' | '.join(f'{s:.1%}' for s in shares)} |", flush=True)


if __name__ == "__main__":
    main()
