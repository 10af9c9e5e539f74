"""A model as one C99 file that needs only the maths library."""

import math
import re
from collections.abc import Sequence

from physid.arrays import Array
from physid.errors import PhysidError
from physid.export.step import Step
from physid.files import StrPath, write_atomically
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
    "cell": "{prefix}_cell({0}, sizeof {0} / sizeof *{0}, {1})",
    "at": "{0}[(int){1}]",
}
_HEAD = """\
/* Exported by physid. C99; link with -lm.
 *
 * {prefix}_step advances the state by one sample, with the input held; {prefix}_output gives the
 * outputs. Their Jacobians A, B and C, D are stored row by row. x_next may be x itself.
 * Every step costs the same: {method}.
 */
#include <math.h>
"""
_CELL = """
static int {prefix}_cell(const double *knots, int count, double x)
{{
    int low = 0, high = count - 1;
    while (high - low > 1) {{
        const int middle = (low + high) / 2;
        if (knots[middle] <= x) low = middle; else high = middle;
    }}
    return low;
}}"""
# The whole step from its substeps, which move n of all states. [A B] follows by the chain rule.
_STEP = """
void {prefix}_step(const double *x, const double *u, double *x_next)
{{
    double state[{all}];
    for (int i = 0; i < {all}; i++) state[i] = x[i];
    for (int k = 0; k < {count}; k++) {prefix}_substep(state, u, k, state);
    for (int i = 0; i < {n}; i++) x_next[i] = state[i];{shift}
}}

void {prefix}_step_jacobian(const double *x, const double *u, double *A, double *B)
{{
    double state[{all}], own[{n} * {width}], total[{n} * {width}], column[{n}];
    for (int i = 0; i < {all}; i++) state[i] = x[i];
    for (int i = 0; i < {n}; i++)
        for (int j = 0; j < {width}; j++) total[i * {width} + j] = i == j;
    for (int k = 0; k < {count}; k++) {{
        {prefix}_substep_jacobian(state, u, k, own);
        {prefix}_substep(state, u, k, state);
        for (int j = 0; j < {width}; j++) {{
            for (int i = 0; i < {n}; i++) {{
                column[i] = j < {n} ? 0 : own[i * {width} + j];
                for (int l = 0; l < {n}; l++)
                    column[i] += own[i * {width} + l] * total[l * {width} + j];
            }}
            for (int i = 0; i < {n}; i++) total[i * {width} + j] = column[i];
        }}
    }}
    for (int i = 0; i < {n}; i++) {{
        for (int j = 0; j < {all}; j++) A[i * {all} + j] = total[i * {width} + j];
        for (int j = 0; j < {m}; j++) B[i * {m} + j] = total[i * {width} + {all} + j];
    }}{shift_jacobian}
}}"""
_SHIFT = """
    for (int i = {n}; i < {all}; i++) {{
        const int from = {prefix}_shifts[i - {n}];
        x_next[i] = from < {all} ? state[from] : u[from - {all}];
    }}"""
_SHIFT_JACOBIAN = """
    for (int i = {n}; i < {all}; i++) {{
        const int from = {prefix}_shifts[i - {n}];
        for (int j = 0; j < {all}; j++) A[i * {all} + j] = j == from;
        for (int j = 0; j < {m}; j++) B[i * {m} + j] = {all} + j == from;
    }}"""


def write_c(
    step: Step, names: Sequence[Sequence[str]], x0: Array, path: StrPath, prefix: str
) -> None:
    """`names` are those of the states, the inputs and the outputs."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise PhysidError(f"prefix must be a letter, then letters, digits or _, got {prefix!r}.")
    upper, n, m = prefix.upper(), len(x0), step.n_inputs
    parts = [_HEAD.format(prefix=prefix, method=step), f"#define {upper}_DT {float(step.dt)!r}"]
    for kind, own in zip(("STATE", "INPUT", "OUTPUT"), names, strict=True):
        entries = [f"{upper}_{kind}_{name}" for name in _identifiers(own)]
        parts.append(f"enum {{ {', '.join([*entries, f'{upper}_N_{kind}S'])} }};")
    parts.append(f"const double {prefix}_x0[] = {{{', '.join(map(_number, x0))}}};")
    lengths = ", ".join(map(_number, step.lengths))
    parts.append(f"static const double {prefix}_lengths[] = {{{lengths}}};")
    sizes = {"n": len(step.substep), "all": n, "m": m, "width": n + m, "count": len(step.lengths)}
    shift, shift_jacobian = (
        text.format(prefix=prefix, **sizes) * bool(step.shifts)
        for text in (_SHIFT, _SHIFT_JACOBIAN)
    )
    if step.shifts:
        parts.append(
            f"static const int {prefix}_shifts[] = {{{', '.join(map(str, step.shifts))}}};"
        )
    if any(node[0] == "cell" for node in step.substep.nodes + step.outputs.nodes):
        parts.append(_CELL.format(prefix=prefix))
    for name, program in (
        ("substep", step.substep),
        ("substep_jacobian", jacobian_program(step.substep, x=n, u=m)),
    ):
        targets = [f"result[{i}]" for i in range(len(program))]
        parts.append(_function(prefix, name, ["result"], targets, program, inner=True))
    parts.append(_STEP.format(prefix=prefix, shift=shift, shift_jacobian=shift_jacobian, **sizes))
    rows = range(len(step.outputs))
    parts.append(_function(prefix, "output", "y", [f"y[{i}]" for i in rows], step.outputs))
    targets = [
        f"{matrix}[{row * width + column}]"
        for row in rows
        for matrix, width in (("C", n), ("D", m))
        for column in range(width)
    ]
    jacobian = jacobian_program(step.outputs, x=n, u=m)
    parts.append(_function(prefix, "output_jacobian", "CD", targets, jacobian))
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


def _function(
    prefix: str,
    name: str,
    results: Sequence[str],
    targets: Sequence[str],
    program: Program,
    inner: bool = False,
) -> str:
    """An `inner` function is private to the file, and also takes the substep's number."""
    unused = "x", "u", *["k", f"{prefix}_lengths"] * inner, *results
    lines = [" ".join(f"(void){argument};" for argument in unused)]

    def define(expression: str) -> str:
        lines.append(f"const double v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def apply(operation: str, *values: str) -> str:
        if operation == "table":
            numbers = all(re.match(r"\(?-?\d", value) for value in values)
            lines.append(
                f"{'static ' * numbers}const double v{len(lines)}[] = {{{', '.join(values)}}};"
            )
            return f"v{len(lines) - 1}"
        form = _FORMS.get(operation)
        return define(
            form.format(*values, prefix=prefix) if form else f"{operation}({', '.join(values)})"
        )

    # Reading the arguments first is what lets a result overwrite one of them.
    leaves = {
        kind: {i: define(f"{kind}[{i}]") for i in sorted(program.used(kind))} for kind in "xu"
    }
    values = program.interpret(apply, _number, p=[f"{prefix}_lengths[k]", "k"], **leaves)
    lines += [f"{target} = {value};" for target, value in zip(targets, values, strict=True)]
    outputs = ", ".join(f"double *{result}" for result in results)
    body = "".join(f"    {line}\n" for line in lines)
    arguments = f"const double *x, const double *u, {'int k, ' * inner}{outputs}"
    return f"\n{'static ' * inner}void {prefix}_{name}({arguments})\n{{\n{body}}}"
