# @package _global_
# physid train -m system=cts sweep=optuna   (needs the "optuna" extra)
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      cost.sparsity_weight: tag(log, interval(1e-6, 1e-2))
