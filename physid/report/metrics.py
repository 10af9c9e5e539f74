"""A result as plain values: the content of metrics.json, and the source of every table."""

from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.analysis.linearized import Linearized
from physid.arrays import as_json
from physid.data.record import Record
from physid.errors import PhysidError
from physid.model.fitted import root_mean_square, scores_by_output
from physid.model.text import term_texts

if TYPE_CHECKING:
    from physid.report.result import FitResult


def metrics(result: "FitResult", tests: Mapping[str, Record], warmup: int | None) -> dict[str, Any]:
    model, outcome, warnings = result.model, result._outcome, list(result.warnings)
    records = outcome.records
    scores: dict[str, dict[str, Any]] = {"rmse": {"train": result.rmse}}
    by_output = {"train": result._line.errors}
    rivals: dict[str, Any] = {"rmse": model}
    if result.active_terms and result.physics_only:
        errors = Linearized(result.physics_only, records).errors
        rivals["rmse_physics_only"] = result.physics_only
        scores["rmse_physics_only"] = {"train": root_mean_square(errors)}
    if result.ensemble:
        rivals["rmse_ensemble"], scores["rmse_ensemble"] = result.ensemble, {}
    scored = {"train": records[0]} if result.ensemble and len(records) == 1 else {}
    for name, record in {**scored, **tests}.items():
        measured, skip = model._signature.y(record), None if name == "train" else warmup
        for key, rival in rivals.items():
            if name in scores[key]:
                continue
            try:
                errors = (rival.simulate(record, warmup=skip) - measured)[skip:]
                scores[key][name] = root_mean_square(errors)
                if rival is model:
                    by_output[name] = errors
            except PhysidError as error:
                scores[key][name] = None
                warnings.append(f"{key}.{name} is missing. {error}")
    texts = term_texts(model._signature, model._equations, model._values, model._digits - 2)
    return as_json(
        {
            "physics": model._signature.name,
            "data_source": "simulated" if any(r.simulated for r in records) else "measured",
            "backend": "compiled" if result.compiled else "eager",
            **scores,
            "rmse_by_output": {k: scores_by_output(model, e) for k, e in by_output.items()},
            "warmup": warmup,
            "validation_rmse": result.validation_rmse,
            "active_terms": result.active_terms,
            "terms": [
                {"equation": model.states[state], "label": term.label, "term": text}
                for state, term, text in zip(
                    model._equations.term_states, model._signature.terms, texts, strict=True
                )
            ],
            "sparsity_weight": result.sparsity_weight,
            "path": [point._asdict() for point in result.path],
            "stop_reason": result.stop_reason,
            "parameters": {name: vars(entry) for name, entry in result.parameters.items()},
            "initial_state": dict(zip(model.states, model.x0, strict=True)),
            "checks": {
                name: {
                    f.name: v
                    for f in fields(check)
                    if not isinstance(v := getattr(check, f.name), np.ndarray)
                }
                for name, check in result.checks.items()
            },
            "seconds": {"fit": outcome.seconds, "lightning_and_logging": outcome.overhead_seconds},
            "warnings": warnings,
        },
        not_finite=lambda _: None,
    )
