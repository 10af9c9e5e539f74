"""Programs, numbers and names as C99 text."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

from physid.symbolic.program import Program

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


def helpers(prefix: str, programs: Iterable[Program]) -> list[str]:
    """What must come before the functions of these programs."""
    searches = any(node[0] == "cell" for program in programs for node in program.nodes)
    return [_CELL.format(prefix=prefix)] if searches else []


def identifiers(names: Sequence[str]) -> list[str]:
    """Names made of what C allows, and still all different."""
    result: list[str] = []
    for position, name in enumerate(names):
        safe = re.sub(r"[^A-Z0-9]+", "_", name.upper()).strip("_") or str(position)
        while safe in result:
            safe += f"_{position}"
        result.append(safe)
    return result


def number(value: float) -> str:
    text = repr(float(value))
    if not math.isfinite(value):
        text = text.replace("inf", "INFINITY").replace("nan", "NAN")
    return f"({text})" if value < 0 else text


def braced(values: Iterable[float]) -> str:
    return f"{{{', '.join(map(number, values))}}}"


def function(
    head: str,
    program: Program,
    prefix: str,
    targets: Mapping[str, int] | None = None,
    p: Sequence[str] = (),
) -> str:
    """`head` declares it, and `p` spells each p.

    Its values fill `result`, or else the arrays `targets`, each to its size.
    """
    arguments = re.findall(r"(\w+)[,)]", head)
    lines = [" ".join(f"(void){argument};" for argument in arguments)]

    def define(expression: str) -> str:
        lines.append(f"const double v{len(lines)} = {expression};")
        return f"v{len(lines) - 1}"

    def apply(operation: str, *values: str) -> str:
        if operation == "table":
            numbers = all(re.match(r"\(?-?\d", value) for value in values)
            qualifiers = "static const" if numbers else "const"
            lines.append(f"{qualifiers} double v{len(lines)}[] = {{{', '.join(values)}}};")
            return f"v{len(lines) - 1}"
        form = _FORMS.get(operation)
        return define(
            form.format(*values, prefix=prefix) if form else f"{operation}({', '.join(values)})"
        )

    # Reading the arguments first is what lets a result overwrite one of them.
    leaves = {
        kind: {i: define(f"{kind}[{i}]") for i in sorted(program.used(kind))} for kind in "xu"
    }
    values = program.interpret(apply, number, p=p, **leaves)
    for array, size in (targets or {"result": len(program)}).items():
        own, values = values[:size], values[size:]
        # Most of a large Jacobian is zero.
        if sparse := own.count(number(0)) > 2:
            lines.append(f"for (int i = 0; i < {size}; i++) {array}[i] = 0;")
        lines += [f"{array}[{i}] = {v};" for i, v in enumerate(own) if v != number(0) or not sparse]
    body = "".join(f"    {line}\n" for line in lines)
    return f"\n{head}\n{{\n{body}}}"
