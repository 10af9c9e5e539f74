"""`physid train`: Hydra's part, which is to compose the settings and launch each job."""

import argparse
import json
import math
import os
import sys
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from physid.cli.compare import METRICS, ranking, runs_in
from physid.errors import PhysidError, unknown_name
from physid.files import write_atomically

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the configs inside the package; a checkout has them beside it.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


class _Refusal(BaseException):
    """Carries a user's mistake past Hydra, which would print a line of its own for it."""


def launch(arguments: Sequence[str]) -> None:
    sys.argv = ["physid train", *arguments]
    # Hydra then raises its errors rather than printing them, so that all look alike.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with _help_as_text():
            hydra.main(str(CONFIGS), "train", version_base="1.3")(job)()
    except _Refusal as refusal:
        raise refusal.args[0] from None
    except (HydraException, OmegaConfBaseException) as error:
        culprit = (
            f"Cannot parse {error.override}: " if isinstance(error, OverrideParseException) else ""
        )
        cause = (
            f": {error.__cause__}" if isinstance(error.__cause__, OmegaConfBaseException) else ""
        )
        message = str(error).split("\nConfig search path")[0].strip()
        raise PhysidError(culprit + message + cause.split("\n")[0]) from error


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives --shell-completion an object as its help, which Python 3.14 refuses."""
    original = argparse.ArgumentParser.add_argument

    def add_argument(parser: Any, *flags: Any, **options: Any) -> Any:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "Install or uninstall shell completion: install=bash, zsh or fish"
        return original(parser, *flags, **options)

    with patch.object(argparse.ArgumentParser, "add_argument", add_argument):
        yield


def job(config: DictConfig) -> float:
    """One run. Returns its validation RMSE, which a sweeper minimises; infinity if it failed."""
    hydra_config = HydraConfig.get()
    folder, overrides = Path(hydra_config.runtime.output_dir), list(hydra_config.overrides.task)
    sweeping = hydra_config.mode == RunMode.MULTIRUN
    try:
        settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if hydra_config.job.chdir:
            raise PhysidError("hydra.job.chdir would break relative paths. Leave it out.")
        _refuse_unknown(settings)
        from physid.cli.run import run

        return run(
            settings, folder, overrides, _workers(hydra_config) if sweeping else None, sweeping
        )
    except Exception as error:
        if not sweeping:
            with suppress(OSError):
                folder.rmdir()  # Only if nothing was written.
            if isinstance(error, PhysidError):
                raise _Refusal(error) from None
            raise
        if not isinstance(error, PhysidError):
            traceback.print_exc()
        print(f"physid: job {folder} failed: {error}", file=sys.stderr)
        if not (folder / METRICS).exists():
            failure = {
                "status": "failed",
                "error": str(error),
                "objective": None,
                "overrides": overrides,
            }
            write_atomically(folder / METRICS, json.dumps(failure, indent=2) + "\n")
        return math.inf


def _refuse_unknown(settings: dict[str, Any]) -> None:
    """Hydra refuses a misspelt key, unless it comes with + or from a user's own file."""
    known: Any = OmegaConf.to_container(OmegaConf.load(CONFIGS / "train.yaml"))
    for group, name in (("residual", "none"), ("optimizer", "lm"), ("trainer", "default")):
        known[group] = OmegaConf.load(CONFIGS / group / f"{name}.yaml")
    del known["defaults"], known["hydra"]
    for key, value in settings.items():
        if key not in known:
            raise unknown_name("setting", key, known)
        if hasattr(known[key], "keys") and not isinstance(value, dict):
            raise PhysidError(f"{key} is a group of settings. Set one, as in {key}.name=value.")
        for inner in value if isinstance(value, dict) and known[key] else ():
            if inner not in known[key]:
                raise unknown_name(f"setting of {key}", inner, known[key])


def _workers(hydra_config: Any) -> int | None:
    """The threads for one job of a sweep, so that jobs side by side do not fight over cores."""
    launcher = hydra_config.launcher
    if "n_jobs" in launcher:
        from joblib import cpu_count, effective_n_jobs

        return max(1, cpu_count() // effective_n_jobs(launcher.n_jobs))
    return (launcher.cpus_per_task or 1) if "cpus_per_task" in launcher else None


class SweepSummary(Callback):
    """Ends a sweep with its ranking, and with an error if no job succeeded."""

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = config.hydra.sweep.dir
        print(f"\n{ranking(folder)}\n\nThe runs are in {folder}")
        if all(metrics["status"] == "failed" for _, metrics in runs_in(folder)):
            raise SystemExit("physid: every job of the sweep failed.")
