"""Effects on a state's equation: terms that are added to it, and limits at which it stops."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import ClassVar

import numpy as np

from physid.arrays import Array
from physid.model.residual.effects.base import (
    LIKE_THE_VARIABLE,
    TINY,
    AddedTerm,
    Curve,
    Effect,
    Nodes,
    OnState,
    Said,
    Wiring,
)
from physid.model.residual.effects.guesses import Constant, Site, knees, linear
from physid.model.signature import Signature
from physid.rollout.scheme import Scheme
from physid.symbolic.operations import NUMPY
from physid.symbolic.program import Graph


class DryFriction(AddedTerm):
    """Coulomb friction, with tanh in place of the sign."""

    kind = "dry friction"
    units = {"friction_width": LIKE_THE_VARIABLE}

    @classmethod
    def guesses(cls, site: Site) -> Iterator[list[Effect]]:
        size = site.size
        # Away from zero it would be a mere constant.
        if site.samples.min() < 0.02 * size and site.samples.max() > -0.02 * size:
            ends = 1e-3 * size, 0.1 * size
            widths = [Constant("friction_width", s * size, *ends, log=True) for s in (0.01, 0.05)]
            yield cls.grid(site, linear("friction", 1.0, lower=0.0), widths)

    def law(self, g: Graph, v: int, c: Nodes) -> int:
        return g("neg", g("mul", c["friction"], g("tanh", g("div", v, c["friction_width"]))))

    def clause(self, names: Signature, said: Said) -> str:
        return (
            f"{self.subject(names)} meets dry friction of {said('friction')}, "
            f"rounded off over {said('friction_width')}"
        )


class Drag(AddedTerm):
    kind = "drag"

    @classmethod
    def guesses(cls, site: Site) -> Iterator[list[Effect]]:
        yield cls.grid(site, linear("drag", 1.0, lower=0.0))

    def law(self, g: Graph, v: int, c: Nodes) -> int:
        return g("neg", g("mul", c["drag"], g("mul", v, g("abs", v))))

    def clause(self, names: Signature, said: Said) -> str:
        return f"{self.subject(names)} meets a drag of {said('drag')} times its square"


class GenericTerm(AddedTerm):
    """A term in any variable, or in the product of two.

    It can mimic anything, and so its variables are clamped to their training range, as those of
    residual terms are.
    """

    generic = True

    @property
    def factors(self) -> list[int]:
        return [i for i in (self.other, self.second) if i >= 0]

    def argument(self, wiring: Wiring) -> int:
        return wiring.g.reduce("mul", [wiring.clamped(i) for i in self.factors])

    def variables(self, names: Signature) -> list[str]:
        return [(*names.states, *names.inputs)[i] for i in self.factors]

    def watched(self, names: Signature) -> list[str]:
        return self.variables(names)

    def subject(self, names: Signature) -> str:
        return f"the equation of {self.signal(names)}"

    def title(self, names: Signature) -> str:
        return f"{self.kind} of {self.variable(names)} in {self.signal(names)}"


class Hinge(GenericTerm):
    """It acts above its knee if `form` is 1, and below it if that is -1."""

    kind = "hinge"
    units = {"knee": LIKE_THE_VARIABLE}

    @classmethod
    def guesses(cls, site: Site) -> Iterator[list[Effect]]:
        run = site.run
        for j, side in product(run.reads[site.at], (1, -1)):
            own = [Constant("knee", knee) for knee in knees(run.variables[:, j])]
            if j >= run.n_states:  # An input that is off does nothing.
                low, high = sorted((0.0, side * math.inf))
                own = [c._replace(lower=low, upper=high) for c in own if low < c.value < high]
            yield cls.grid(site, linear("slope", 1.0), own, other=j, form=side)

    @classmethod
    def untried(cls, guesses: list[Effect], present: Sequence[Effect]) -> list[Effect]:
        return guesses

    def law(self, g: Graph, v: int, c: Nodes) -> int:
        beyond = g("sub", v, c["knee"]) if self.form > 0 else g("sub", c["knee"], v)
        return g("mul", c["slope"], g("atleast", beyond, g.zero))

    def hardened(self) -> Effect | None:
        slope, knee = self.values
        if self.other != self.at or self.form * slope > 0:
            return None
        limit = Ceiling if self.form > 0 else Floor
        return limit(self.at, (Constant(limit.kind, knee),))

    def clause(self, names: Signature, said: Said) -> str:
        side = "above" if self.form > 0 else "below"
        return (
            f"{self.subject(names)} has a hinge that adds {said('slope')} for each unit by "
            f"which {self.variable(names)} is {side} {said('knee')}"
        )


class Power(GenericTerm):
    """`form` is the exponent. With zero, it is a constant."""

    kind = "power"

    @classmethod
    def guesses(cls, site: Site) -> Iterator[list[Effect]]:
        run, coefficient = site.run, linear("coefficient", 1.0)
        yield cls.grid(site, coefficient, other=site.at, form=0)
        for j, exponent in product(run.neighbours[site.at], (1, 2, 3, 0.5)):
            if exponent != 0.5 or run.variables[:, j].min() >= 0:
                yield cls.grid(site, coefficient, other=j, form=exponent)
        for j, k in combinations(run.reads[site.at], 2):
            yield cls.grid(site, coefficient, other=j, form=1, second=k)

    @classmethod
    def untried(cls, guesses: list[Effect], present: Sequence[Effect]) -> list[Effect]:
        return [] if any(effect.shape == guesses[0].shape for effect in present) else guesses

    def law(self, g: Graph, v: int, c: Nodes) -> int:
        factor = g("pow", v, g.constant(self.form))
        if self.form == 0.5:
            factor = g("sqrt", g("atleast", v, g.constant(TINY)))
        return g("mul", c["coefficient"], factor)

    def watched(self, names: Signature) -> list[str]:
        return super().watched(names) if self.form else []

    def title(self, names: Signature) -> str:
        return super().title(names) if self.form else f"constant in {self.signal(names)}"

    def clause(self, names: Signature, said: Said) -> str:
        if not self.form:
            return f"{self.subject(names)} gains a constant of {said('coefficient')}"
        text = f"{self.subject(names)} gains {said('coefficient')} times {self.variable(names)}"
        return f"{text} to the power {self.form:g}" if self.second < 0 else text


class _Limit(OnState):
    """The state stops there. A share of what it would have moved may spill into `other`."""

    acts_last = True
    stop: ClassVar[str]  # the operation that keeps a value on this side of the limit
    opposite: ClassVar[str]  # with which a state that is beyond the limit is not pulled back
    spill: ClassVar[str]  # in words

    @classmethod
    def guesses(cls, site: Site) -> Iterator[list[Effect]]:
        run, limits = site.run, [Constant(cls.kind, knee) for knee in knees(site.samples)]
        yield cls.grid(site, limits)
        for j in set(run.neighbours[site.at]) - {site.at}:
            if j < run.n_states:
                shares = sorted({1.0, *(run.spreads[j] / site.spread * np.array([0.3, 1]))})
                yield cls.grid(site, limits, [Constant("spill", s, 0.0) for s in shares], other=j)

    def write(self, wiring: Wiring, signals: list[int], c: Nodes) -> None:
        g, x, limit, free = wiring.g, wiring.x[self.at], c[self.kind], signals[self.at]
        if wiring.scheme.continuous:
            room = g(self.opposite, g("sub", limit, x), g.zero)
            bound = g("div", room, g.constant(_approach_time(wiring.scheme, wiring.step)))
        else:
            bound = g(self.opposite, limit, x)
        signals[self.at] = g(self.stop, free, bound)
        if "spill" in c:
            spilt = g("mul", c["spill"], g("sub", free, signals[self.at]))
            signals[self.other] = g("add", signals[self.other], spilt)

    def clause(self, names: Signature, said: Said) -> str:
        text = f"{self.subject(names)} stops at a {self.kind} of {said(self.kind)}"
        if self.other < 0:
            return text
        share = said("spill", percent=True)
        return f"{text}, and {share} of the {self.spill} {names.states[self.other]}"

    def curve(self, v: Array, label: str) -> Curve:
        return Curve(v, v, NUMPY[self.stop](v, self.values[0]), label, "becomes")


class Ceiling(_Limit):
    kind = "ceiling"
    units = {"ceiling": LIKE_THE_VARIABLE}
    stop, opposite, spill = "atmost", "atleast", "excess flows into"


class Floor(_Limit):
    kind = "floor"
    units = {"floor": LIKE_THE_VARIABLE}
    stop, opposite, spill = "atleast", "atmost", "shortfall is taken from"


def _approach_time(scheme: Scheme, step: float) -> float:
    """The time in which a state closes in on its limit: as short as the steps can follow."""
    if scheme.integrator == "euler":
        return step / (scheme.substeps or 1)
    return float(f"{step / (2 * scheme.substeps if scheme.substeps else 16):.2g}")
