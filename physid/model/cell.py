"""The physics and the residual as one module, unrolled over a horizon."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array, as_floats
from physid.errors import PhysidError, require_number, unknown_name
from physid.model.binding import Bound, scheme_of, signature_of, tensors_of
from physid.model.physics import Physics
from physid.model.residual import SparseResidual
from physid.model.signature import Signature
from physid.model.terms import ResidualTerms
from physid.rollout.engine import Engine
from physid.rollout.equations import Equations
from physid.rollout.function import MemoryMatrix, Unrolling, flatten
from physid.rollout.scheme import Drive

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

        return scheme_of(self.physics).step(field, x, [u], self._steps(None, 0))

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
        x0, u, free, unrolling = self._prepare(x0, u, backend, t, gradient == "backward")
        return MemoryMatrix.apply(unrolling, x0, u, *free)

    def output_jacobian(
        self, x0: Any, u: Any, backend: str = "compiled", *, t: Any = None
    ) -> Tensor:
        """(T, n_outputs, unknowns): by each parameter that requires a gradient, then by `x0`.

        Parameters come flattened, in the order of `parameters()`.
        """
        x0, _, _, (engine, p, drive, *_) = self._prepare(x0, u, backend, t)
        return torch.from_numpy(engine.jacobian_from(p, x0.numpy(force=True), drive)).to(x0.device)

    def cost_and_gradient(
        self, x0: Any, u: Any, y: Any, backend: str = "compiled", *, t: Any = None
    ) -> tuple[float, Array]:
        """The mean squared error against `y`, and its gradient in `output_jacobian`'s order.

        It bypasses autograd, whose bookkeeping costs more than a short rollout does.
        """
        x0, _, _, (engine, p, drive, *_) = self._prepare(x0, u, backend, t)
        errors, shape = as_floats(y, "y"), (len(drive), engine.n_outputs)
        if errors.shape != shape:
            raise PhysidError(f"y must have shape {shape}, got {errors.shape}.")
        gradient = engine.error_gradient(p, x0.numpy(force=True), drive, errors)
        return float(np.vdot(errors, errors)) / errors.size, gradient * (2 / errors.size)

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

    def _equations(self, traced: bool = True) -> Equations:
        # Attributes of the physics are frozen into a trace, so a change needs a new one.
        if "modules" not in self._cache or _snapshot(self._cache["modules"]) != self._cache["seen"]:
            modules = list(self.physics.modules())
            self._cache = {"modules": modules, "seen": _snapshot(modules)}
        if traced not in self._cache:
            names = self._names
            sizes = len(names.states), len(names.inputs)
            parts = [part.function(*sizes, traced) for part in self._parts() if part]
            equations = Equations(
                scheme_of(self.physics), *sizes, len(names.outputs), parts[0], parts[1]
            )
            if self.residual:
                equations = replace(equations, terms=parts[2], term_states=self._term_states())
            self._cache[traced] = equations
        return self._cache[traced]

    def _engine(self, equations: Equations, tensors: list[Tensor], device: Any) -> Engine:
        key = id(equations), device, *(tensor.requires_grad for tensor in tensors)
        if key not in self._cache:
            free = np.repeat(key[2:], [tensor.numel() for tensor in tensors])
            self._cache[key] = equations.engine(np.flatnonzero(free), device)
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
        self, x0: Any, u: Any, backend: str, t: Any, backward_sweep: bool = False
    ) -> tuple[Tensor, Tensor, list[Tensor], Unrolling]:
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
        equations, tensors = self._equations(backend == "compiled"), self._tensors()
        steps = self._steps(t, len(u))
        drive = Drive.of(u.numpy(force=True), steps, equations.scheme.degree)
        engine, p = self._engine(equations, tensors, x0.device), self._values(tensors)
        free = [tensor for tensor in tensors if tensor.requires_grad]
        return x0, u, free, Unrolling(engine, p, drive, steps, backward_sweep)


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
