"""A model as one C99 file that needs only the maths library."""

import re
from collections.abc import Sequence

from physid.arrays import Array
from physid.errors import PhysidError
from physid.export.c_code import braced, function, helpers, identifiers
from physid.export.filter import Filter
from physid.export.step import Step
from physid.files import StrPath, write_atomically
from physid.rollout.derivatives import jacobian_program

_HEAD = """\
/* Exported by physid. C99; link with -lm.
 *
 * {prefix}_step advances the state by one sample, with the input held; {prefix}_output gives the
 * outputs. Their Jacobians A, B and C, D are stored row by row. x_next may be x itself.
 * Every step costs the same: {method}.
 */
#include <math.h>
"""
# The whole step from its substeps, which move n of all states. [A B] follows by the chain rule.
_STEP = """
{scope}void {prefix}_step(const double *x, const double *u, double *x_next)
{{
    double state[{all}];
    for (int i = 0; i < {all}; i++) state[i] = x[i];
    for (int k = 0; k < {count}; k++)
        {prefix}_substep(state, u, {prefix}_lengths[k], k, state);
    for (int i = 0; i < {n}; i++) x_next[i] = state[i];{shift}
}}"""
_STEP_JACOBIAN = """
void {prefix}_step_jacobian(const double *x, const double *u, double *A, double *B)
{{
    double state[{all}], own[{n} * {width}], total[{n} * {width}], column[{n}];
    for (int i = 0; i < {all}; i++) state[i] = x[i];
    for (int i = 0; i < {n}; i++)
        for (int j = 0; j < {width}; j++) total[i * {width} + j] = i == j;
    for (int k = 0; k < {count}; k++) {{
        {prefix}_substep_jacobian(state, u, {prefix}_lengths[k], k, own);
        {prefix}_substep(state, u, {prefix}_lengths[k], k, state);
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
    }}{shift}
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
_FILTER_HEAD = """
/* The fitted extended Kalman filter. Its memory is an array of {upper}_FILTER_SIZE doubles.
 * At each sample call _correct, read _state, choose the input, and call _advance.
 * Both return 0, or else 1 if the result is not finite, and then leave the filter as it was.
 * Every advance costs the same: {method}.
 */
enum {{ {upper}_FILTER_SIZE = {size} }};
const double {prefix}_x0_sd[] = {doubt};"""
_FILTER = """
/* Start from the state x, with the standard deviations sd. A null sd means that x is exact. */
void {prefix}_filter_init(double *filter, const double *x, const double *sd)
{{
    double *covariance = filter + {n};
    for (int i = 0; i < {all}; i++) filter[i < {n} ? i : i + {pairs}] = x[i];
    for (int i = 0; i < {n}; i++)
        for (int j = i; j < {n}; j++) *covariance++ = sd && i == j ? sd[i] * sd[i] : 0;
}}

/* The estimate, as {prefix}_step takes it. */
void {prefix}_filter_state(const double *filter, double *x)
{{
    for (int i = 0; i < {all}; i++) x[i] = filter[i < {n} ? i : i + {pairs}];
}}

static int {prefix}_filter_accept(double *filter, const double *next, int count)
{{
    for (int i = 0; i < count; i++)
        if (!isfinite(next[i])) return 1;
    for (int i = 0; i < count; i++) filter[i] = next[i];
    return 0;
}}

/* Take in the outputs y, measured under the input u. A NaN in y means "not measured".
 * sigma is null, or holds this sample's known deviations as a record's sigma does. */
int {prefix}_filter_correct(double *filter, const double *u, const double *y, const double *sigma)
{{
    static const double usual[] = {usual};
    double given[{m} + 3 * {k}], next[{n} + {pairs}];
    for (int i = 0; i < {m}; i++) given[i] = u[i];
    for (int j = 0; j < {k}; j++) {{
        given[{m} + j] = isnan(y[j]) ? 0 : y[j];
        given[{m} + {k} + j] = !isnan(y[j]);
        given[{m} + 2 * {k} + j] = sigma && !isnan(sigma[j]) ? sigma[j] : usual[j];
    }}
    {prefix}_filter_corrected(filter, given, next);
    return {prefix}_filter_accept(filter, next, {n} + {pairs});
}}

/* Go on to the next sample, with the input u held. */
int {prefix}_filter_advance(double *filter, const double *u)
{{
    double next[{size}];
    {prefix}_filter_step(filter, u, next);
    return {prefix}_filter_accept(filter, next, {size});
}}"""
_POINT = "const double *x, const double *u"


def write_c(
    step: Step,
    names: Sequence[Sequence[str]],
    x0: Array,
    path: StrPath,
    prefix: str,
    filter_: Filter | None = None,
) -> None:
    """`names` are those of the states, the inputs and the outputs."""
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", prefix):
        raise PhysidError(f"prefix must be a letter, then letters, digits or _, got {prefix!r}.")
    upper, n, m = prefix.upper(), len(x0), step.n_inputs
    parts = [_HEAD.format(prefix=prefix, method=step), f"#define {upper}_DT {float(step.dt)!r}"]
    for kind, own in zip(("STATE", "INPUT", "OUTPUT"), names, strict=True):
        entries = [f"{upper}_{kind}_{name}" for name in identifiers(own)]
        parts.append(f"enum {{ {', '.join([*entries, f'{upper}_N_{kind}S'])} }};")
    parts.append(f"const double {prefix}_x0[] = {braced(x0)};")
    parts += helpers(prefix, [step.substep, step.outputs])
    parts += _stepping(step, prefix, prefix)
    rows = range(len(step.outputs))
    head = f"void {prefix}_output({_POINT}, double *y)"
    parts.append(function(head, step.outputs, prefix, [f"y[{i}]" for i in rows]))
    targets = [
        f"{matrix}[{row * width + column}]"
        for row in rows
        for matrix, width in (("C", n), ("D", m))
        for column in range(width)
    ]
    head = f"void {prefix}_output_jacobian({_POINT}, double *C, double *D)"
    parts.append(function(head, jacobian_program(step.outputs, x=n, u=m), prefix, targets))
    if filter_:
        parts += _filtering(filter_, prefix, n)
    write_atomically(path, "\n".join(parts) + "\n")


def _stepping(step: Step, name: str, prefix: str) -> list[str]:
    """`name`_step. The file's own is public, and has a Jacobian."""
    public, m, n = name == prefix, step.n_inputs, len(step.substep) + len(step.shifts)
    parts = [f"\nstatic const double {name}_lengths[] = {braced(step.lengths)};"]
    if step.shifts:
        parts.append(f"static const int {name}_shifts[] = {{{', '.join(map(str, step.shifts))}}};")
    pieces = [("substep", step.substep, _STEP, _SHIFT)]
    if public:
        jacobian = jacobian_program(step.substep, x=n, u=m)
        pieces.append(("substep_jacobian", jacobian, _STEP_JACOBIAN, _SHIFT_JACOBIAN))
    sizes = {"n": len(step.substep), "all": n, "m": m, "width": n + m, "count": len(step.lengths)}
    for inner, program, whole, shift in pieces:
        head = f"static void {name}_{inner}({_POINT}, double h, int k, double *result)"
        parts.append(function(head, program, prefix, p=["h", "k"]))
        shift = shift.format(prefix=name, **sizes) * bool(step.shifts)
        parts.append(
            whole.format(prefix=name, shift=shift, scope="" if public else "static ", **sizes)
        )
    return parts


def _filtering(filter_: Filter, prefix: str, n_all: int) -> list[str]:
    step, n = filter_.step, len(filter_.doubt)
    pairs = n * (n + 1) // 2
    shared = {"prefix": prefix, "size": n_all + pairs}
    doubt = braced([*filter_.doubt, *[0] * (n_all - n)])
    head = f"static void {prefix}_filter_corrected({_POINT}, double *result)"
    sizes = {"n": n, "all": n_all, "pairs": pairs, "m": step.n_inputs, "k": len(filter_.sigma)}
    return [
        _FILTER_HEAD.format(upper=prefix.upper(), method=step, doubt=doubt, **shared),
        *_stepping(step, f"{prefix}_filter", prefix),
        function(head, filter_.correction, prefix),
        _FILTER.format(usual=braced(filter_.sigma), **shared, **sizes),
    ]
