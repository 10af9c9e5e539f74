"""Error control against SciPy on simulated systems: solutions, gradients and the fit's bias.

python -m scripts.studies.integration [--seeds 5]
"""

import argparse

from tests.support.hard_systems import SYSTEMS
from tests.support.integration_study import gradient_error, solution_error


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(100, 100 + parser.parse_args().seeds)
    print("| System | Solution | Gradient | Worst bias (standard errors) |\n" + "|---" * 4 + "|")
    for name, system in SYSTEMS.items():
        bias = max(system.bias(seed) for seed in seeds)
        errors = f"{solution_error(system):.0e} | {gradient_error(system):.0e}"
        print(f"| {name} | {errors} | {bias:.1g} |", flush=True)


if __name__ == "__main__":
    main()
