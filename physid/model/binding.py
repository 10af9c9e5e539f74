"""Users' PyTorch code as checked functions of (x, u, p), traced where that is possible."""

import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.errors import PhysidError, PhysidWarning
from physid.model.physics import Param, Physics
from physid.model.signature import Parameter, Signature
from physid.rollout.differences import differentiable
from physid.rollout.equations import Function
from physid.rollout.function import flatten
from physid.rollout.precision import DoublePrecision
from physid.rollout.scheme import Scheme
from physid.rollout.trace import TraceError, trace, users_line


def tensors_of(module: nn.Module) -> dict[str, Tensor]:
    """What a module contributes to p: its parameters, then its floating-point buffers."""
    buffers = {name: b for name, b in module.named_buffers() if b.is_floating_point()}
    return dict(module.named_parameters()) | buffers


class Bound(nn.Module):
    """`call(module, x, u)`, with the module's tensors read from p, starting at `start`.

    `names` are those of the values that it must return; None allows any number.
    """

    def __init__(
        self,
        module: nn.Module,
        call: Callable[[Any, Tensor, Tensor], Any],
        what: str,
        names: Sequence[str] | None = None,
        start: int = 0,
    ) -> None:
        super().__init__()
        self.module, self._call, self._what, self._names = module, call, what, names
        self._shapes = {f"module.{name}": t.shape for name, t in tensors_of(module).items()}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self._span = slice(start, start + sum(self._sizes))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        try:
            # Copies, so that the code may write into its arguments.
            with DoublePrecision():
                value = self._call(self.module, x.clone(), u.clone())
                if isinstance(value, list | tuple) and value:
                    value = torch.stack([torch.as_tensor(entry).reshape(()) for entry in value])
        except (TraceError, PhysidError):
            raise
        except Exception as error:
            place = users_line(traceback.extract_tb(error.__traceback__))
            raise PhysidError(
                f"{self._what} failed at {place}: {type(error).__name__}: {error} "
                f"(it gets one sample: 1-D tensors of {len(x)} and {len(u)} values)."
            ) from error
        names = self._names
        if (
            not isinstance(value, Tensor)
            or value.ndim > 1
            or (names and value.numel() != len(names))
        ):
            got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            wanted = f", one value for each of {list(names)}" if names else ""
            raise PhysidError(
                f"{self._what} must return a 1-D tensor{wanted}, got {got}. "
                "Build it with torch.stack([...])."
            )
        return value.reshape(-1).double()

    def function(
        self, n_first: int, n_inputs: int, traced: bool = True, p: Array | None = None
    ) -> Function:
        """The program; or, with a warning if tracing was asked for, the PyTorch function."""
        own = flatten(list(tensors_of(self.module).values())) if p is None else p[self._span]
        if traced:
            p = np.concatenate([np.zeros(self._span.start), own])
            try:
                return trace(lambda x, u, p: self._with(x, u, p[self._span]), n_first, n_inputs, p)
            except TraceError as error:
                warnings.warn(
                    f"{self._what} cannot be compiled, so it runs on the eager back end, hundreds "
                    f"of times slower: {error}",
                    PhysidWarning,
                    stacklevel=2,
                )
        function = differentiable(self._with, n_first, n_inputs, own)
        return lambda x, u, p: function(x, u, p[self._span])

    def _with(self, x: Tensor, u: Tensor, own: Tensor) -> Tensor:
        parts = zip(
            self._shapes.items(), own.split(self._sizes) if self._sizes else (), strict=True
        )
        tensors = {name: part.reshape(shape) for (name, shape), part in parts}
        # Autograd keeps copies, so that `x[0] = x[0].clamp(min=0)` still has a gradient.
        with torch.autograd.graph.saved_tensors_hooks(lambda t: t.detach().clone(), lambda t: t):
            return torch.func.functional_call(self, tensors, (x, u))


def signature_of(physics: Physics) -> Signature:
    """The checked names and parameters of a physics."""
    if not isinstance(physics, Physics):
        is_class = isinstance(physics, type) and issubclass(physics, Physics)
        mend = f"Pass {physics.__name__}(), with brackets." if is_class else "Subclass it."
        raise PhysidError(f"Expected an instance of physid.Physics, got {physics!r}. {mend}")
    name = type(physics).__name__
    if "_declared" not in vars(physics):
        raise PhysidError(f"{name}.__init__ must call super().__init__().")
    if type(physics).__hash__ is None:
        raise PhysidError(f"{name} must be hashable, as modules are: use @dataclass(eq=False).")
    for key, value in vars(physics).items():
        if isinstance(value, Tensor) and value.grad_fn is not None:
            raise PhysidError(
                f"{name}.{key} was computed from a parameter once, so it would not follow the fit. "
                "Compute it inside dynamics, or make it a property."
            )
    states, inputs, outputs = (_names(physics, kind) for kind in ("states", "inputs", "outputs"))
    if not states:
        raise PhysidError(f'{name} has no states. Name them, as in states = ("temperature",).')
    if shared := set(states) & set(inputs):
        raise PhysidError(f"{name} has {shared.pop()!r} as both a state and an input. Rename one.")
    if type(physics).observe is Physics.observe and outputs and len(outputs) != len(states):
        raise PhysidError(
            f"{name} has {len(states)} states but {len(outputs)} outputs. Add a method "
            "observe(self, x, u) that returns the outputs."
        )
    parameters, start = [], 0
    for key, tensor in physics.named_parameters():
        declared = physics._declared.get(key, Param(0.0))
        now = Param(tensor.tolist(), min=declared.min, max=declared.max)
        lower, upper = (tuple(bound.ravel().tolist()) for bound in now._arrays(key)[1:])
        fixed = not tensor.requires_grad
        parameters.append(
            Parameter(key, start, tuple(tensor.shape), lower, upper, str(declared.unit), fixed)
        )
        start += tensor.numel()
    units = {str(key): str(unit) for key, unit in physics.units.items()}
    return Signature(name, states, inputs, outputs or states, tuple(parameters), units=units)


def scheme_of(physics: Physics) -> Scheme:
    if not physics.continuous:
        return Scheme()
    # The instance, then its classes. Of two settings that disagree, the nearer one holds.
    owners = [vars(owner) for owner in (physics, *type(physics).__mro__) if owner is not Physics]
    integrator, substeps = (
        next((i for i, owner in enumerate(owners) if name in owner), len(owners))
        for name in ("integrator", "substeps")
    )
    scheme = Scheme(True, physics.integrator, physics.substeps, physics.interpolation)
    if scheme.integrator == "auto" and substeps < integrator:
        return replace(scheme, integrator="rk4", substeps=physics.substeps)
    if scheme.integrator == "implicit" and substeps > integrator:
        return replace(scheme, substeps=None)
    return scheme


def _names(physics: Physics, kind: str) -> tuple[str, ...]:
    names = getattr(physics, kind)
    is_list = isinstance(names, list | tuple) and all(isinstance(n, str) and n for n in names)
    if not is_list or len(set(names)) < len(names):
        raise PhysidError(
            f"{type(physics).__name__}.{kind} must be a tuple of different names, got {names!r}. "
            'One name needs its comma: ("level",).'
        )
    return tuple(names)
