"""The physics and the residual as one module, unrolled over a horizon."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array, as_floats
from physid.errors import PhysidError, PhysidWarning, require_number, unknown_name
from physid.model.binding import Bound, scheme_of, signature_of, tensors_of
from physid.model.escape import CHATTER, escape
from physid.model.physics import Physics
from physid.model.residual import SparseResidual
from physid.model.signature import Signature
from physid.model.terms import ResidualTerms
from physid.rollout.drive import Drive
from physid.rollout.engine import Engine, Rollout
from physid.rollout.equations import Equations
from physid.rollout.function import MemoryMatrix, Unrolling, flatten
from physid.rollout.program import Program
from physid.rollout.stepper import advance, in_torch, planned
from physid.rollout.switches import ramped

_BACKENDS = ("compiled", "eager")
_BOOKKEEPING = {*vars(nn.Module()), "_declared"} - {"training"}
_GRADIENTS = ("memory", "backward")


class PhysicsCell(nn.Module):
    """One step of x⁺ = f(x, u; θ) + δ(x, u; ω). In continuous time δ adds to dx/dt.

    The cell holds `physics` itself, cast to float64, so gradients arrive on its parameters.
    """

    def __init__(
        self, physics: Physics, residual: SparseResidual | None = None, dt: float | None = None
    ) -> None:
        super().__init__()
        self._names = names = signature_of(physics)
        if dt is not None:
            require_number("dt", dt, strict=True)
        if residual is not None and not isinstance(residual, SparseResidual):
            raise PhysidError(f"residual must be a SparseResidual or None, got {residual!r}.")
        self.physics, self.dt = physics.double(), dt
        self.residual: ResidualTerms | None = None
        if residual:
            candidates = residual._candidates(names.states, names.inputs)
            self.residual = ResidualTerms(candidates, len(names.states + names.inputs))
        self._cache: dict[Any, Any] = {}

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state in plain PyTorch, with the input held."""
        dynamics, _, terms = self._parts()

        def field(x: Tensor, u: Tensor) -> Tensor:
            if terms is None:
                return dynamics(x, u)
            states = x.new_tensor(self._term_states(), dtype=torch.long)
            return dynamics(x, u).index_add(0, states, terms(x, u))

        scheme, dt = scheme_of(self.physics), float(self._steps(None, 0))
        if not scheme.planned:
            return advance(scheme, field, x, [u], dt)
        p = torch.cat([x.new_zeros(0), *(tensor.reshape(-1) for tensor in self._tensors())])
        shares, sizes = planned(self._plan_step, x, u, p)
        if program := self._with_ramps():
            return advance(
                scheme, partial(in_torch(program), p=p, size=sizes), x, [u], dt, shares, sizes
            )
        return advance(scheme, field, x, [u], dt, shares, sizes)

    def unroll(
        self, x0: Any, u: Any, backend: str = "compiled", *, t: Any = None, gradient: str = "memory"
    ) -> tuple[Tensor, Tensor]:
        """States (T, n_states) and outputs (T, n_outputs); row k is step k, and row 0 is `x0`.

        `u` is (T, n_inputs), or the number T if there are no inputs. `t` gives uneven times.
        Both results are differentiable by the parameters, `x0` and `u`: through the memory matrix,
        or with gradient="backward" through a backward sweep, which is faster for many states.
        """
        if gradient not in _GRADIENTS:
            raise unknown_name("gradient", gradient, _GRADIENTS)
        x0, u, engine, p, drive, steps = self._prepare(x0, u, backend, t)
        unrolling = Unrolling(
            engine, p, self._run(engine, p, x0, drive), steps, gradient == "backward"
        )
        return MemoryMatrix.apply(
            unrolling, x0, u, *(t for t in self._tensors() if t.requires_grad)
        )

    def output_jacobian(
        self, x0: Any, u: Any, backend: str = "compiled", *, t: Any = None
    ) -> Tensor:
        """(T, n_outputs, unknowns): by each parameter that requires a gradient, then by `x0`.

        Parameters come flattened, in the order of `parameters()`.
        """
        x0, _, engine, p, drive, _ = self._prepare(x0, u, backend, t)
        drive = self._run(engine, p, x0, drive).drive if engine.scheme.planned else drive
        return torch.from_numpy(engine.jacobian_from(p, x0.numpy(force=True), drive)).to(x0.device)

    def cost_and_gradient(
        self, x0: Any, u: Any, y: Any, backend: str = "compiled", *, t: Any = None
    ) -> tuple[float, Array]:
        """The mean squared error against `y`, and its gradient in `output_jacobian`'s order.

        It bypasses autograd, whose bookkeeping costs more than a short rollout does.
        """
        x0, _, engine, p, drive, _ = self._prepare(x0, u, backend, t)
        drive = self._run(engine, p, x0, drive).drive if engine.scheme.planned else drive
        errors, shape = as_floats(y, "y"), (len(drive), engine.n_outputs)
        if errors.shape != shape:
            raise PhysidError(f"y must have shape {shape}, got {errors.shape}.")
        gradient = engine.error_gradient(p, x0.numpy(force=True), drive, errors)
        return float(np.vdot(errors, errors)) / errors.size, gradient * (2 / errors.size)

    def _run(self, engine: Engine, p: Array, x0: Tensor, drive: Drive) -> Rollout:
        run = engine.rollout(p, x0.numpy(force=True), drive)
        if run.failure:
            raise PhysidError(
                f"{self._names.name} cannot be integrated: {escape(run, self._names)}."
            )
        if run.drive.plan and run.drive.plan.chatters:
            warnings.warn(CHATTER, PhysidWarning, stacklevel=3)
        return run

    def _plan_step(self, x: Tensor, u: Tensor, p: Tensor) -> Drive:
        values = p.numpy(force=True)
        equations = self._quietly(values)
        drive = equations.scheme.drive(np.array([u.numpy(force=True)] * 2), self._steps(None, 0))
        return self._run(self._engine(equations, [], x.device), values, x, drive).drive

    def _quietly(self, p: Array | None = None) -> Equations:
        """The traced equations if there are any, with no warning if there are none."""
        with warnings.catch_warnings(action="ignore", category=PhysidWarning):
            return self._equations("if possible", p)

    def _with_ramps(self) -> Program | None:
        """The field as error control sees it, if that differs from the PyTorch code."""
        equations = self._quietly()
        if equations.scheme.controlled and isinstance(equations.field, Program):
            field = ramped(equations.field).field
            return None if field == equations.field else field
        return None

    def __getstate__(self) -> dict[str, Any]:
        # The cache refers to this cell's own tensors and functions.
        return {**super().__getstate__(), "_cache": {}}

    def _tensors(self) -> list[Tensor]:
        """The tensors that make up p. Where they live is kept: finding it outlasts a rollout."""
        if "places" not in self._cache:
            self._cache["places"] = [
                (owner._parameters if key in owner._parameters else owner._buffers, key)
                for module in filter(None, (self.physics, self.residual))
                for path, _, key in (name.rpartition(".") for name in tensors_of(module))
                for owner in [module.get_submodule(path)]
            ]
        return [place[key] for place, key in self._cache["places"]]

    def _values(self, tensors: list[Tensor]) -> Array:
        """p, through NumPy views of the tensors that are kept while those stay where they are."""
        addresses = [tensor.data_ptr() for tensor in tensors]
        if self._cache.get("addresses") != addresses:
            if not tensors or not all(tensor.is_cpu for tensor in tensors):
                return flatten(tensors)
            self._cache.update(addresses=addresses, views=[t.detach().numpy() for t in tensors])
        return np.concatenate(self._cache["views"], None)

    def _assign(self, p: Array) -> None:
        tensors = self._tensors()
        parts = np.split(p, np.cumsum([tensor.numel() for tensor in tensors]))
        for tensor, values in zip(tensors, parts, strict=False):
            tensor.detach().copy_(torch.tensor(values).reshape(tensor.shape))

    def _residual_start(self) -> int:
        return sum(tensor.numel() for tensor in tensors_of(self.physics).values())

    def _term_states(self) -> tuple[int, ...]:
        return tuple(term.state for term in self.residual.candidates) if self.residual else ()

    def _signature(self) -> Signature:
        names = self._names.states + self._names.inputs
        terms = self.residual.layout(self._residual_start(), names) if self.residual else ()
        return replace(signature_of(self.physics), terms=terms)

    def _parts(self) -> tuple[Bound, Bound, Bound | None]:
        """The dynamics, the outputs and the residual's terms."""
        names, kind = self._names, type(self.physics)
        terms, start = self.residual, self._residual_start()
        return (
            Bound(self.physics, kind.dynamics, f"{names.name}.dynamics", names.states),
            Bound(self.physics, kind.observe, f"{names.name}.observe", names.outputs),
            Bound(terms, ResidualTerms.forward, "The residual", start=start) if terms else None,
        )

    def _equations(self, traced: bool | str = True, p: Array | None = None) -> Equations:
        # Attributes of the physics are frozen into a trace, so a change needs a new one.
        if "modules" not in self._cache or _snapshot(self._cache["modules"]) != self._cache["seen"]:
            modules = list(self.physics.modules())
            self._cache = {"modules": modules, "seen": _snapshot(modules)}
        if traced not in self._cache:
            names = self._names
            sizes = len(names.states), len(names.inputs)
            parts = [part.function(*sizes, bool(traced), p) for part in self._parts() if part]
            equations = Equations(
                scheme_of(self.physics), *sizes, len(names.outputs), parts[0], parts[1]
            )
            if self.residual:
                equations = replace(equations, terms=parts[2], term_states=self._term_states())
            self._cache[traced] = equations
        return self._cache[traced]

    def _engine(
        self, equations: Equations, tensors: list[Tensor], device: Any, eager: bool = False
    ) -> Engine:
        key = id(equations), device, eager, *(tensor.requires_grad for tensor in tensors)
        if key not in self._cache:
            free = np.repeat(key[3:], [tensor.numel() for tensor in tensors])
            self._cache[key] = equations.engine(np.flatnonzero(free), device, eager)
        return self._cache[key]

    def _steps(self, t: Any, length: int) -> Array | float:
        if not self.physics.continuous:
            return 1.0
        if t is None:
            if self.dt is None:
                raise PhysidError(
                    f"{self._names.name} is continuous, so it needs PhysicsCell(..., dt=) or t=."
                )
            return float(self.dt)
        if getattr(t, "requires_grad", False):
            raise PhysidError("Sample times get no gradient. Pass t.detach().")
        times = as_floats(t, "t")
        if times.shape != (length,) or not (np.diff(times) > 0).all():
            raise PhysidError(f"t must hold {length} increasing times, one for each row of u.")
        return np.diff(times)

    def _prepare(
        self, x0: Any, u: Any, backend: str, t: Any
    ) -> tuple[Tensor, Tensor, Engine, Array, Drive, Array | float]:
        if backend not in _BACKENDS:
            raise unknown_name("backend", backend, _BACKENDS)
        names = self._names
        x0 = torch.as_tensor(x0, dtype=torch.float64)
        u = x0.new_zeros(max(u, 0), 0) if isinstance(u, int) else u
        if u is None:
            raise PhysidError("With no inputs, pass the number of steps as u.")
        u = torch.as_tensor(u, dtype=torch.float64)
        u = u[:, None] if u.ndim == 1 else u
        if x0.shape != (len(names.states),):
            raise PhysidError(
                f"x0 must hold one value for each of {list(names.states)}, got shape "
                f"{tuple(x0.shape)}."
            )
        if u.ndim != 2 or u.shape[1] != len(names.inputs) or not len(u):
            raise PhysidError(
                f"u must have shape (steps, {len(names.inputs)}), with a column for each of "
                f"{list(names.inputs)} and at least one step, got {tuple(u.shape)}."
            )
        eager, tensors, steps = backend == "eager", self._tensors(), self._steps(t, len(u))
        ramps = eager and scheme_of(self.physics).controlled and self._with_ramps()
        equations = self._quietly() if ramps else self._equations(not eager)
        engine = self._engine(equations, tensors, x0.device, eager)
        drive = equations.scheme.drive(u.numpy(force=True), steps)
        return x0, u, engine, self._values(tensors), drive, steps


def _snapshot(modules: list[nn.Module]) -> list[Any]:
    return [_frozen(vars(m)[name]) for m in modules for name in vars(m).keys() - _BOOKKEEPING]


def _frozen(value: Any, depth: int = 3) -> Any:
    """Something that compares unequal once the value has changed."""
    if isinstance(value, float | int | str):
        return repr(value)
    if isinstance(value, Tensor | np.ndarray):
        return repr(value.tolist())
    inside = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", {})
    parts = inside if isinstance(inside, list | tuple) else inside.values()
    return id(value), [_frozen(part, depth - 1) for part in parts] if depth else None
