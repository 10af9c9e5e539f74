"""The model file: JSON that holds data and no code. docs/model-file.md describes it."""

import hashlib
import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from physid.arrays import Array, as_json
from physid.errors import PhysidError
from physid.files import StrPath, write_atomically
from physid.model.fitted import Fitted, Start
from physid.model.signature import Parameter, Signature, Term
from physid.rollout.equations import Equations, Function
from physid.rollout.operations import ARITY
from physid.rollout.program import Program
from physid.rollout.scheme import Scheme

if TYPE_CHECKING:
    from physid.model.physics import Physics

FORMAT = "physid-model"
VERSION = 2
LARGEST_FILE = 64 * 2**20


def write_model(model: Fitted, path: StrPath) -> None:
    whole = model.unpruned or model
    signature, equations = whole.signature, whole.equations
    if not isinstance(equations.terms, Program):
        raise PhysidError(
            "A residual term could not be traced, so the file could not hold it. Mend the line "
            "that the fit's warning names, or move that term into the physics."
        )
    content = as_json(
        {
            **asdict(replace(signature, terms=())),
            "terms": [
                {**asdict(term), "state": state}
                for term, state in zip(signature.terms, equations.term_states, strict=True)
            ],
            "dt": model.dt,
            "scheme": asdict(equations.scheme),
            "values": model.values,
            "ranges": model.ranges,
            "weights": model.weights,
            "source": model.source,
            "starts": [asdict(start) for start in model.starts],
            "programs": {
                name: asdict(function) if isinstance(function, Program) else None
                for name in ("dynamics", "outputs", "terms")
                for function in [getattr(equations, name)]
            },
        },
        not_finite=str,
    )
    entries = {"format": FORMAT, "version": VERSION, "checksum": checksum(content), **content}
    text = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    if len(text) > LARGEST_FILE - 8:
        raise PhysidError(f"The model needs over {LARGEST_FILE >> 20} MiB, which load() refuses.")
    write_atomically(path, f"{{\n{text}\n}}\n")


def read_model(path: StrPath, physics: "Physics | type[Physics] | None" = None) -> Fitted:
    content = _read(Path(path))
    try:
        model = _model(content)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"the entry {error} is missing" if isinstance(error, KeyError) else str(error)
        raise _damaged(path, cause) from error
    if model.equations.traced:
        return model.pruned()
    if physics is None:
        name = model.signature.name
        raise PhysidError(
            f"{path} holds no equations for {name}, which could not be traced. Pass the class: "
            f"physid.load(path, physics={name}), or --physics on the command line."
        )
    return _with_physics(model, physics() if isinstance(physics, type) else physics).pruned()


def checksum(content: dict[str, Any]) -> str:
    # Other JSON tools write 1.0 as 1, and reorder keys.
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()


def _damaged(path: StrPath, cause: str) -> PhysidError:
    return PhysidError(
        f"{path} is damaged or is no physid model: {cause.rstrip('.')}. "
        "Restore it from a copy, or save the model again."
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise PhysidError(f"Cannot read the model {path}: {error.strerror}.") from error
    if len(data) > LARGEST_FILE:
        raise PhysidError(
            f"{path} is too large for a model file: the limit is {LARGEST_FILE >> 20} MiB."
        )
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise _damaged(path, f"it is not JSON ({error})") from error
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise _damaged(path, f'it lacks "format": "{FORMAT}"')
    version = content.pop("version", None)
    if type(version) is not int or version < 1:
        raise _damaged(path, f"its version is {version!r}")
    if version > VERSION:
        raise PhysidError(
            f"{path} has format version {version}, newer than this physid reads ({VERSION}). "
            "Upgrade physid."
        )
    if content.pop("checksum", None) != checksum(content):
        raise _damaged(path, "it was changed after it was saved, as its checksum shows")
    return content


def _model(content: dict[str, Any]) -> Fitted:
    """Every index is checked here, since native code will follow it unchecked."""
    states, inputs, outputs = (
        tuple(_typed(name, str) for name in _typed(content[key], list))
        for key in ("states", "inputs", "outputs")
    )
    if not states or not outputs:
        raise ValueError("it has no states or no outputs")
    n, values = len(states), _array(content["values"], -1)
    terms = tuple(
        Term(
            _typed(term["label"], str),
            _index(term["coefficient"], len(values)),
            tuple(_index(i, len(values)) for i in term["inner"]),
        )
        for term in content["terms"]
    )
    signature = Signature(
        _typed(content["name"], str),
        states,
        inputs,
        outputs,
        tuple(_parameter(entry, len(values)) for entry in content["parameters"]),
        terms,
        {key: _typed(unit, str) for key, unit in content["units"].items()},
    )
    limits = {"x": n, "u": len(inputs), "p": len(values)}
    dynamics, observe, residual = (
        _program(content["programs"][name], size, limits)
        for name, size in (("dynamics", n), ("outputs", len(outputs)), ("terms", len(terms)))
    )
    scheme = Scheme(**content["scheme"])
    if not _typed(scheme.continuous, bool) and scheme != Scheme():
        raise ValueError("a discrete model has an integrator")
    term_states = tuple(_index(term["state"], n) for term in content["terms"])
    functions = dynamics, observe, _typed(residual, Program)
    equations = Equations(scheme, n, len(inputs), len(outputs), *functions, term_states)
    dt = None if content["dt"] is None and scheme.continuous else float(_array(content["dt"]))
    starts = tuple(_start(entry, n) for entry in content["starts"])
    if not starts or (dt is not None and dt <= 0):
        raise ValueError("it has no initial state or no positive sample time")
    ranges = _array(content["ranges"], 2, n + len(inputs))
    source = _typed(content["source"], dict)
    weights = _array(content["weights"], len(outputs))
    return Fitted(signature, equations, values, dt, starts, ranges, weights, source)


def _typed(value: Any, kind: type) -> Any:
    if type(value) is not kind:
        raise ValueError(f"{str(value)[:40]!r} stands where a {kind.__name__} belongs")
    return value


def _index(value: Any, size: int) -> int:
    if not 0 <= _typed(value, int) < size:
        raise ValueError(f"the index {value} is out of range")
    return value


def _array(value: Any, *shape: int) -> Array:
    array = np.array(value, dtype=np.float64)
    fits = array.ndim == len(shape) and all(
        n in (-1, m) for n, m in zip(shape, array.shape, strict=True)
    )
    if not fits or not np.isfinite(array).all():
        raise ValueError(f"{str(value)[:40]!r} has the wrong shape or is not finite")
    return array


def _parameter(entry: dict[str, Any], size: int) -> Parameter:
    parameter = Parameter(
        _typed(entry["name"], str),
        _index(entry["start"], size),
        tuple(_index(length, size + 1) for length in entry["shape"]),
        tuple(map(float, entry["lower"])),
        tuple(map(float, entry["upper"])),
        _typed(entry["unit"], str),
        _typed(entry["fixed"], bool),
    )
    indices = parameter.indices
    if indices.stop > size or not len(indices) == len(parameter.lower) == len(parameter.upper):
        raise ValueError(f"the parameter {parameter.name!r} does not fit the values")
    return parameter


def _start(entry: dict[str, Any], n_states: int) -> Start:
    samples = np.array([_index(sample, 2**62) for sample in entry["samples"]], dtype=np.int64)
    if not len(samples) or samples[0] != 0 or (np.diff(samples) <= 0).any():
        raise ValueError("a record's segments are out of order")
    states, fixed = (
        _array(entry["states"], len(samples), n_states),
        _array(entry["fixed"], n_states),
    )
    return Start(_typed(entry["fingerprint"], str), samples, states, fixed != 0)


def _untraced(*_: Any) -> Any:
    raise PhysidError("This model needs its physics class.")


def _program(entry: dict[str, Any] | None, size: int, limits: dict[str, int]) -> Function:
    if entry is None:
        return _untraced
    nodes: list[tuple[Any, ...]] = []
    for operation, *arguments in entry["nodes"]:
        leaf = operation == "const" or operation in limits
        if len(arguments) != (1 if leaf else ARITY.get(operation)):
            raise ValueError(
                f"{str(operation)[:40]!r} is no operation of {len(arguments)} arguments"
            )
        if operation == "const":
            nodes.append((operation, float(arguments[0])))
        else:
            nodes.append(
                (operation, *(_index(i, limits.get(operation, len(nodes))) for i in arguments))
            )
    if len(entry["roots"]) != size:
        raise ValueError("a program has the wrong number of results")
    return Program(tuple(nodes), tuple(_index(root, len(nodes)) for root in entry["roots"]))


def _with_physics(model: Fitted, physics: "Physics") -> Fitted:
    from physid.model.binding import Binding

    binding = Binding(physics.double())

    def layout(signature: Signature) -> tuple[Any, ...]:
        parameters = [(parameter.name, parameter.shape) for parameter in signature.parameters]
        return signature.states, signature.inputs, signature.outputs, parameters

    if layout(binding.signature()) != layout(model.signature):
        raise PhysidError(
            f"{type(physics).__name__} is not the physics that was saved. That had the states, "
            f"inputs, outputs and parameters {layout(model.signature)}."
        )
    own = binding.untraced
    equations = replace(model.equations, dynamics=own.dynamics, outputs=own.outputs)
    return replace(model, equations=equations)
