"""Whether the sweeps' objective ranks models as new data does, on the measured tanks.

python -m scripts.studies.objective [--first-seed 0] [--seeds 4]
"""

import argparse
import warnings

import numpy as np
from scipy.stats import spearmanr

import physid

WEIGHTS = np.geomspace(1e-5, 1e-2, 6)


def run(data, weight, seed):
    """The objective and the test error of `system=cts` under this sparsity weight."""
    residual = physid.SparseResidual(
        ["sigmoid", "softplus", "tanh"], copies=4, variables={"upper": ["upper", "pump"]}
    )
    result = physid.fit(
        physid.systems.Tanks(), data["train"], residual, sparsity_weight=weight, seed=seed, folds=5
    )
    return result.validation_rmse, result.model.rmse(data["test"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seeds", type=int, default=4)
    options, data, runs = parser.parse_args(), physid.systems.load_cts(), []
    warnings.simplefilter("ignore", physid.PhysidWarning)
    print("| Sparsity weight | Objective (V) | Largest over least | Test RMSE (V) |")
    print("|---|---|---|---|")
    for weight in WEIGHTS:
        own = np.array([run(data, weight, options.first_seed + i) for i in range(options.seeds)])
        (least, best), (most, worst) = own.min(axis=0), own.max(axis=0)
        cells = f"{least:.3f} to {most:.3f} | {most / least:.2f} | {best:.3f} to {worst:.3f}"
        print(f"| {weight:.1e} | {cells} |", flush=True)
        runs += own.tolist()
    print(f"\nRank correlation over {len(runs)} runs: {spearmanr(runs).statistic:.2f}.")


if __name__ == "__main__":
    main()
