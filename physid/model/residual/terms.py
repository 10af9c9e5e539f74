"""The residual δ as a module, bound to the states and inputs of one physics."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor, nn

from physid.arrays import Array
from physid.errors import PhysidError
from physid.model.layout import Term
from physid.model.residual.dictionary import Candidate, Monomial


class ResidualTerms(nn.Module):
    """Term j is gain[j] · coefficients[j] · φ_j; the buffers hold the scaling that a fit sets.

    `coefficients`, `weights` and `biases` are the paper's Ω, W and B. W acts on the standardised
    variables (x, u), and holds only the entries that the terms may see. Monomials are taken
    about `origin`.
    """

    origin: Tensor
    center: Tensor
    inverse_spread: Tensor
    gain: Tensor

    def __init__(self, candidates: Sequence[Candidate], n_variables: int) -> None:
        super().__init__()
        self.candidates = tuple(candidates)
        self._shaped = [term for term in candidates if term.variables is not None]
        # Variable by variable, so that alike terms are neighbours and fill vector lanes.
        self._entries = sorted(
            (i, j) for j, term in enumerate(self._shaped) for i in term.variables or ()
        )
        generator = torch.Generator().manual_seed(0)

        def draw(size: int, spread: float) -> nn.Parameter:
            values = torch.randn(size, generator=generator, dtype=torch.float64)
            return nn.Parameter(spread * values)

        self.coefficients = draw(len(candidates), 0.01)
        self.weights = draw(len(self._entries), 1.0)
        self.biases = draw(len(self._shaped), 1.0)
        self.register_buffer("origin", torch.zeros(n_variables, dtype=torch.float64))
        self.register_buffer("center", torch.zeros(n_variables, dtype=torch.float64))
        self.register_buffer("inverse_spread", torch.ones(n_variables, dtype=torch.float64))
        self.register_buffer("gain", torch.ones(len(candidates), dtype=torch.float64))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """The value of each term."""
        values, variables = [], torch.cat([x, u])
        shifted = variables - self.origin
        if self._shaped:
            standard = (variables - self.center) * self.inverse_spread
            places = x.new_tensor(self._entries, dtype=torch.long).reshape(-1, 2).unbind(1)
            weights = x.new_zeros(len(standard), len(self._shaped)).index_put(places, self.weights)
            sums, start = standard @ weights + self.biases, 0
            for function, run in groupby(term.function for term in self._shaped):
                count = len(list(run))
                values.append(_sized(function(sums[start : start + count]), count, function))
                start += count
        monomials: dict[Monomial, Tensor] = {}  # Each equation has the same ones.
        for term in self.candidates[len(self._shaped) :]:
            if not isinstance(function := term.function, Monomial):
                values.append(_sized(function(x, u), 1, term.label))
                continue
            if function not in monomials:
                monomials[function] = function(shifted).reshape(1)
            values.append(monomials[function])
        return self.gain * self.coefficients * torch.cat(values)

    def layout(self, start: int, names: Sequence[str], p: Array) -> tuple[Term, ...]:
        """Each term's label, and its unknowns in p, which has this module's from `start`."""
        origin = start + sum(tensor.numel() for tensor in self.parameters())
        pairs = zip(names, p[origin:].tolist(), strict=False)
        names = [_shifted(name, at) for name, at in pairs]
        labels = [
            term.function.label(names) if isinstance(term.function, Monomial) else term.label
            for term in self.candidates
        ]
        weights = start + len(self.coefficients)
        biases = weights + len(self.weights)
        inner: list[list[int]] = [[] for _ in self.candidates]
        for position, (_, j) in enumerate(self._entries):
            inner[j].append(weights + position)
        for j in range(len(self._shaped)):
            inner[j].append(biases + j)
        return tuple(
            Term(labels[j], start + j, tuple(inner[j]), term.clamped, term.spare)
            for j, term in enumerate(self.candidates)
        )


def _shifted(name: str, origin: float) -> str:
    return f"({name} {'+' if origin < 0 else '-'} {abs(origin):.15g})" if origin else name


def _sized(value: object, count: int, name: object) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != count:
        got = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise PhysidError(
            f"The residual term {getattr(name, '__name__', name)!r} must return a tensor of "
            f"{count} value(s), got {got}."
        )
    return value.reshape(count)
