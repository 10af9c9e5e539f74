"""An effect as one sentence."""

import math
from collections.abc import Sequence

from physid.errors import listed
from physid.model.residual.effects import GENERIC, Effect
from physid.model.signature import Signature


def sentence(
    names: Signature,
    effect: Effect,
    errors: Sequence[float | None],
    rmse: tuple[float, float],
    rivals: Sequence[Effect],
) -> str:
    """`errors` are the constants' standard errors, and `rmse` the fit's without it and with it."""
    text = (
        f"{_clause(names, effect, errors)}; without it the RMSE is {rmse[0]:.3g}, not {rmse[1]:.3g}"
    )
    if not math.isfinite(rmse[0]):
        text = f"{_clause(names, effect, errors)}; without it the run diverges"
    if rivals:
        text += (
            f"; the data cannot tell it from {listed([f'the {title(names, e)}' for e in rivals])}"
        )
    return f"{text}."


def title(names: Signature, effect: Effect) -> str:
    if effect.kind == "power" and not effect.form:
        return f"constant in {effect.signal(names)}"
    if effect.kind in GENERIC:
        return f"{effect.kind} of {effect.variable(names)} in {effect.signal(names)}"
    return f"{effect.kind} of {effect.signal(names)}"


def _clause(names: Signature, effect: Effect, errors: Sequence[float | None]) -> str:
    signal, variable = effect.signal(names), effect.variable(names)
    unit = names.units.get(variable, "")
    own = {c.name: (c.value, error) for c, error in zip(effect.constants, errors, strict=True)}

    def said(name: str, unit: str = "", factor: float = 1.0) -> str:
        value, error = own[name]
        bar = (
            "not determined" if error is None else f"+- {factor * error:.2g}{unit * (unit == '%')}"
        )
        return f"{factor * value:.4g}{' ' * (unit not in ('', '%'))}{unit} ({bar})"

    match effect.kind:
        case "dead time":
            return f"{signal} acts after a dead time of {said('dead_time', 's')}"
        case "input lag":
            return f"{signal} acts through a lag of {said('lag', 's')}"
        case "sensor lag":
            return f"the sensor of {signal} has a lag of {said('lag', 's')}"
        case "input offset":
            return f"{signal} acts with an offset of {said('offset', unit)}"
        case "sensor offset":
            return f"the sensor of {signal} has an offset of {said('offset', unit)}"
        case "sensor gain":
            return f"the sensor of {signal} has a gain of {said('gain')}"
        case "dead zone":
            return f"{signal} has a dead zone of {said('dead_zone', unit)} on each side of zero"
        case "exponent":
            return f"{signal} acts with an exponent of {said('exponent')}"
        case "input saturation" | "sensor saturation":
            ends = [f"{'below' if n == 'min' else 'above'} {said(n, unit)}" for n in own]
            sensor = "the sensor of " * (effect.kind == "sensor saturation")
            return f"{sensor}{signal} is in saturation {' and '.join(ends)}"
        case "ceiling" | "floor":
            text = f"{signal} stops at a {effect.kind} of {said(effect.kind, unit)}"
            if "spill" not in own:
                return text
            flows = "excess flows into" if effect.kind == "ceiling" else "shortfall is taken from"
            return (
                f"{text}, and {said('spill', '%', 100)} of the {flows} {names.states[effect.other]}"
            )
        case "dry friction":
            width = said("friction_width", unit)
            return f"{signal} meets dry friction of {said('friction')}, rounded off over {width}"
        case "drag":
            return f"{signal} meets a drag of {said('drag')} times its square"
        case "hinge":
            side = "above" if effect.form > 0 else "below"
            return (
                f"the equation of {signal} has a hinge that adds {said('slope')} for each unit by "
                f"which {variable} is {side} {said('knee', unit)}"
            )
    if not effect.form:
        return f"the equation of {signal} gains a constant of {said('coefficient')}"
    power = variable + f" to the power {effect.form:g}" * (effect.second < 0)
    return f"the equation of {signal} gains {said('coefficient')} times {power}"
