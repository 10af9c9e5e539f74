"""`Identification` under a user's own Trainer, and `fit` with callbacks and loggers."""

import os
import runpy
import signal
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from scipy.optimize import least_squares

import physid
from physid import Identification, Optimizer, Param
from physid.solve.optimizers.solver import Solver
from physid.systems import Tanks
from tests.support.helpers import Lag, lag_outputs, lag_record

EXAMPLE = Path(__file__).parents[2] / "examples" / "tanks_lightning.py"
NOISY = lag_record(noise=0.1)
BEST = least_squares(lambda v: lag_outputs(NOISY.u[:, 0], *v) - NOISY.y[:, 0], [0.5, 1, 1]).x


def trained(module, ckpt_path=None, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    saves = any(isinstance(each, ModelCheckpoint) for each in options.get("callbacks", ()))
    trainer = lightning.Trainer(accelerator="cpu", enable_checkpointing=saves, **quiet | options)
    trainer.fit(module, ckpt_path=ckpt_path)
    return trainer


def values(module):
    return [*(p.item() for p in module.cell.physics.parameters()), module.x0.item()]


@pytest.mark.parametrize("optimizer", ["adam", "lm"])
def test_the_example_trains_the_tanks_with_early_stopping_checkpoints_and_a_log(
    optimizer, tmp_path
):
    trainer, best = runpy.run_path(str(EXAMPLE))["train"](optimizer, tmp_path, max_steps=120)
    log = pd.read_csv(Path(trainer.logger.log_dir) / "metrics.csv")
    costs, scores = log["train/cost"].dropna(), log["val/rmse"].dropna()
    assert len(costs) == trainer.global_step > 3
    assert costs.min() < costs.iloc[0] / 2
    held_out = physid.systems.simulate_cts()["train"][700:]
    assert best.result().model.rmse(held_out, warmup=50) == pytest.approx(scores.min(), rel=1e-5)
    hparams = yaml.safe_load((Path(trainer.logger.log_dir) / "hparams.yaml").read_text())
    assert hparams["optimizer"]["name"] == optimizer


def test_the_cost_is_the_documented_one_and_has_its_gradient():
    barrier = physid.Barrier("pole", max=0.55, sharpness=30)
    module = Identification(Lag(), NOISY, x0=[0.7], penalties=[barrier], optimizer="adam")

    def cost(v):
        errors = lag_outputs(NOISY.u[:, 0], *v) - NOISY.y[:, 0]
        return np.mean(errors**2) / NOISY.y.var() + np.exp(30 * (v[0] - 0.55))

    v = np.array(values(module))
    assert module.cost().item() == pytest.approx(cost(v), rel=1e-12)
    gradients = torch.autograd.grad(module.cost(), [*module.cell.parameters(), module.x0])
    differences = [(cost(v + d) - cost(v - d)) / 2e-6 for d in 1e-6 * np.eye(3)]
    np.testing.assert_allclose([g.item() for g in gradients], differences, rtol=1e-6)


def test_the_cost_with_priced_terms_and_several_records_passes_gradcheck(rig):
    records, residual = [rig["train"][:20], rig["test"][:15]], physid.SparseResidual("tanh")
    module = Identification(Tanks(integrator="auto"), records, residual, optimizer="adam")
    assert torch.autograd.gradcheck(
        lambda *_: module.cost(), tuple(module.parameters()), eps=1e-7, rtol=1e-4, fast_mode=True
    )


@pytest.mark.parametrize(
    ("optimizer", "steps", "tolerance"),
    [("lm", 100, 1e-6), ("lbfgs", 4, 1e-4), (Optimizer("adam", learning_rate=0.03), 250, 1e-3)],
)
def test_the_modules_own_parameters_reach_scipys_minimum(optimizer, steps, tolerance):
    physics = Lag()
    module = Identification(physics, NOISY, optimizer=optimizer)
    trained(module, max_steps=steps)
    np.testing.assert_allclose(values(module), BEST, rtol=tolerance)
    result = module.result()
    assert list(result.model.parameters.values()) == values(module)[:2]
    assert result.parameters["pole"].std_error > 0
    assert physics.pole.item() == 0.5


@pytest.mark.parametrize("optimizer", ["lbfgs", Optimizer("adam", learning_rate=0.05)])
def test_bounds_and_a_fixed_start_hold(optimizer):
    physics, x0 = Lag(pole=Param(0.5, max=0.7)), Param([1.0], fixed=True)
    module = Identification(physics, NOISY, x0=x0, optimizer=optimizer)
    trained(module, max_steps=8 if optimizer == "lbfgs" else 150)
    gain = least_squares(lambda v: lag_outputs(NOISY.u[:, 0], 0.7, v[0]) - NOISY.y[:, 0], [1]).x
    assert values(module) == [0.7, pytest.approx(gain[0], rel=2e-3), 1.0]


def test_a_subclass_brings_its_own_optimiser_and_schedule():
    class Own(Identification):
        def configure_optimizers(self):
            optimizer = torch.optim.SGD([self.cell.physics.gain], lr=0.01)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.0)]

    module = Own(Lag(), NOISY, optimizer="adam")
    before, (slope,) = values(module), torch.autograd.grad(module.cost(), module.cell.physics.gain)
    trained(module, max_steps=3)
    assert values(module) == pytest.approx([0.5, 1 - 0.01 * slope.item(), before[2]])
    with pytest.raises(physid.PhysidError, match='optimizer="adam"'):
        trained(Own(Lag(), NOISY), max_steps=1)


def test_a_step_that_blows_up_is_taken_back():
    module = Identification(Lag(), NOISY, optimizer=Optimizer("descent", learning_rate=1e3))
    trained(module, max_steps=9)
    assert module.result().rmse < 1
    assert any("taken back" in warning for warning in module.result().warnings)


@pytest.mark.parametrize("name", ["lm", "adam"])
def test_a_step_limit_holds_and_a_checkpoint_goes_on_to_the_same_end(name, rig, tmp_path):
    def module():
        residual = physid.SparseResidual("tanh", copies=1)
        options = {"starts": 2, "horizon": "full"} if name == "lm" else {}
        return Identification(
            Tanks(), rig["train"][:200], residual, sparsity_weight=1e-4, optimizer=name, **options
        )

    whole, first, second = module(), module(), module()
    trained(whole, max_steps=40)
    trainer = trained(first, max_steps=25)
    assert trainer.global_step == 25
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    assert trained(second, tmp_path / "half.ckpt", max_steps=40).global_step == 40
    assert second.result().model.equations(17) == whole.result().model.equations(17)
    assert second.result().model.equations(17) != first.result().model.equations(17)
    if name == "lm":
        assert first.result().stop_reason == "interrupted"
        with pytest.raises(physid.PhysidError, match="other physics, data or settings"):
            trained(Identification(Tanks(), rig["test"][:200]), tmp_path / "half.ckpt")


def test_a_trainer_of_ones_own_and_watching_change_nothing_in_a_search(rig):
    arguments = Tanks(), rig["train"][:150], physid.SparseResidual("tanh", copies=1)
    options = {"starts": 4, "sparsity_weight": 1e-4}
    trained(module := Identification(*arguments, **options), max_epochs=-1)
    assert module.result().model.equations(17) == physid.fit(*arguments, **options).model.equations(
        17
    )


def test_fit_takes_callbacks_and_a_logger(tmp_path):
    seen = []
    callbacks = [
        LambdaCallback(on_train_batch_end=lambda trainer, module, *_: seen.append(module)),
        EarlyStopping("val/rmse", stopping_threshold=0.2),
        ModelCheckpoint(tmp_path / "kept"),
    ]
    logger = CSVLogger(tmp_path, name="", version="")
    result = physid.fit(
        Lag(), NOISY, callbacks=callbacks, logger=logger, validation=lag_record(seed=1)
    )
    assert isinstance(seen[0], Identification)
    assert len(pd.read_csv(tmp_path / "metrics.csv")["train/cost"].dropna()) == len(seen)
    assert (result.stop_reason, len(list((tmp_path / "kept").iterdir()))) == ("interrupted", 1)
    with pytest.raises(physid.PhysidError, match="callbacks must be"):
        physid.fit(Lag(), NOISY, callbacks=[EarlyStopping])


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("optimizer", ["lm", "lbfgs"])
def test_fit_works_with_gradients_off_and_leaves_them_off(mode, optimizer):
    with mode():
        result = physid.fit(Lag(), NOISY, optimizer=optimizer)
        assert not torch.is_grad_enabled()
    assert result.model.parameters["pole"] == pytest.approx(BEST[0], rel=1e-4)


def test_a_second_interrupt_breaks_the_step_off_and_keeps_the_result(monkeypatch, tmp_path):
    step, handler = Solver.step, signal.getsignal(signal.SIGINT)

    def interrupted(solver):
        if len(solver.history) == 3:
            for _ in range(2):
                os.kill(os.getpid(), signal.SIGINT)
            pytest.fail("The step went on.")
        step(solver)

    monkeypatch.setattr(Solver, "step", interrupted)
    with pytest.raises(KeyboardInterrupt) as stop:
        physid.fit(Lag(), NOISY, folder=tmp_path)
    assert stop.value.result.stop_reason == "interrupted"
    assert stop.value.result.model.parameters["pole"] == pytest.approx(0.8, abs=0.1)
    assert signal.getsignal(signal.SIGINT) is handler
    monkeypatch.undo()
    assert physid.fit(Lag(), NOISY, folder=tmp_path, resume=True).stop_reason == "converged"


def test_any_task_of_a_cluster_job_logs_and_ignores_a_stray_checkpoint(tmp_path):
    torch.save({"state_dict": {"w": torch.ones(1)}, "epoch": 3}, tmp_path / "hpc_ckpt_1.ckpt")
    program = (
        "import physid\nfrom tests.support.helpers import *\n"
        "physid.fit(Lag(), lag_record())\nphysid.fit(Lag(), lag_record(), folder='run', seed=7)"
    )
    slurm = {"SLURM_NTASKS": "4", "SLURM_JOB_NAME": "job", "SLURM_PROCID": "1"}
    environment = os.environ | slurm | {"PYTHONPATH": str(EXAMPLE.parents[1])}
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, env=environment, check=True)
    assert list((tmp_path / "run").glob("events.*"))
    assert yaml.safe_load((tmp_path / "run" / "hparams.yaml").read_text())["seed"] == 7


def test_solves_are_stored_under_their_names(tmp_path):
    physid.fit(Lag(), NOISY, folder=tmp_path, folds=2)
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)["solvers"]
    assert list(stored) == ["physics/free run", *(f"objective/folds/{i}/refit" for i in (0, 1))]
