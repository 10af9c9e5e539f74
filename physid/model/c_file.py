"""A fitted model as one C99 file that needs only the maths library."""

import math
import re
from collections.abc import Sequence

from physid.errors import PhysidError
from physid.files import StrPath, write_atomically
from physid.model.export import sample_time, step_programs
from physid.model.fitted import Model
from physid.rollout.derivatives import jacobian_program
from physid.rollout.program import Program

_FORMS = {
    "neg": "-{0}",
    "abs": "fabs({0})",
    "sign": "({0} > 0) - ({0} < 0)",
    "sigmoid": "1 / (1 + exp(-{0}))",
    "softplus": "({0} > 0 ? {0} : 0) + log1p(exp(-fabs({0})))",
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    **dict.fromkeys(("max", "atleast"), "{0} < {1} || isnan({1}) ? {1} : {0}"),
    **dict.fromkeys(("min", "atmost"), "{0} > {1} || isnan({1}) ? {1} : {0}"),
    "where": "{0} != 0 ? {1} : {2}",
}
_HEAD = """\
/* Exported by physid. C99; link with -lm.
 *
 * {prefix}_step advances the state by one sample, with the input held; {prefix}_output gives the
 * outputs. Their Jacobians A, B and C, D are stored row by row. x_next may be x itself.
 */
#include <math.h>
"""


def write_c(model: Model, path: StrPath, prefix: str, dt: float | None) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise PhysidError(f"prefix must be a letter, then letters, digits or _, got {prefix!r}.")
    step, output = step_programs(model, dt)
    upper = prefix.upper()
    parts = [_HEAD.format(prefix=prefix), f"#define {upper}_DT {sample_time(model, dt)!r}"]
    for kind, names in (
        ("STATE", model.states),
        ("INPUT", model.inputs),
        ("OUTPUT", model.outputs),
    ):
        entries = [f"{upper}_{kind}_{name}" for name in _identifiers(names)]
        parts.append(f"enum {{ {', '.join([*entries, f'{upper}_N_{kind}S'])} }};")
    parts.append(f"const double {prefix}_x0[] = {{{', '.join(map(_number, model.x0))}}};")
    for name, result, matrices, program in (
        ("step", "x_next", "AB", step),
        ("output", "y", "CD", output),
    ):
        n, m = len(model.states), len(model.inputs)
        targets = [f"{result}[{i}]" for i in range(len(program))]
        parts.append(_function(f"{prefix}_{name}", [result], targets, program))
        targets = [
            f"{matrix}[{row * width + column}]"
            for row in range(len(program))
            for matrix, width in zip(matrices, (n, m), strict=True)
            for column in range(width)
        ]
        jacobian = jacobian_program(program, x=n, u=m)
        parts.append(_function(f"{prefix}_{name}_jacobian", matrices, targets, jacobian))
    write_atomically(path, "\n".join(parts) + "\n")


def _identifiers(names: Sequence[str]) -> list[str]:
    """Names made of what C allows, and still all different."""
    result: list[str] = []
    for position, name in enumerate(names):
        safe = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_") or str(position)
        while safe in result:
            safe += f"_{position}"
        result.append(safe)
    return result


def _number(value: float) -> str:
    text = repr(float(value))
    if not math.isfinite(value):
        text = text.replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if value < 0 else text


def _function(name: str, results: Sequence[str], targets: Sequence[str], program: Program) -> str:
    lines = [" ".join(f"(void){argument};" for argument in ("x", "u", *results))]

    def define(expression: str) -> str:
        lines.append(f"const double v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def apply(operation: str, *values: str) -> str:
        form = _FORMS.get(operation)
        return define(form.format(*values) if form else f"{operation}({', '.join(values)})")

    # Reading the arguments first is what lets a result overwrite one of them.
    leaves = {
        kind: {i: define(f"{kind}[{i}]") for i in sorted(program.used(kind))} for kind in "xu"
    }
    values = program.interpret(apply, _number, **leaves)
    lines += [f"{target} = {value};" for target, value in zip(targets, values, strict=True)]
    outputs = ", ".join(f"double *{result}" for result in results)
    body = "".join(f"    {line}\n" for line in lines)
    return f"\nvoid {name}(const double *x, const double *u, {outputs})\n{{\n{body}}}"
