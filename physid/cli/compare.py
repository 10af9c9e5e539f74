"""`physid compare`: the runs in a folder, ranked by their validation error."""

import json
import math
from pathlib import Path
from typing import Any

from physid.errors import PhysidError
from physid.files import StrPath
from physid.report.summary import as_text, number

METRICS = "metrics.json"


def runs_in(folder: StrPath) -> list[tuple[str, dict[str, Any]]]:
    """Each run's name and metrics, best first. Test errors have no say in the order."""
    runs = []
    for path in sorted(Path(folder).rglob(METRICS)):
        try:
            metrics = json.loads(path.read_text("utf-8"))
            if metrics["status"] != "failed":
                float(metrics["objective"] or 0), dict(metrics["rmse"])
        except (ValueError, KeyError, TypeError) as error:
            metrics = {"status": "failed", "error": f"{METRICS} is unreadable ({error!r})."}
        runs.append((str(path.parent.relative_to(folder)), metrics))
    if not runs:
        raise PhysidError(f"{folder} holds no run: there is no {METRICS} in it or below it.")
    return sorted(
        runs, key=lambda run: math.inf if run[1].get("objective") is None else run[1]["objective"]
    )


def ranking(folder: StrPath) -> str:
    rows, failures = [["run", "validation", "train", "test", "terms", "status", "overrides"]], []
    for name, metrics in runs_in(folder):
        errors = metrics.get("rmse", {})
        figures = map(number, (metrics.get("objective"), errors.get("train"), errors.get("test")))
        rows.append(
            [
                name,
                *figures,
                str(metrics.get("active_terms", "-")),
                metrics["status"],
                " ".join(metrics.get("overrides", ())),
            ]
        )
        failures += [f"{name}: {metrics['error']}"] if "error" in metrics else []
    return "\n".join([as_text(rows), *failures])
