"""The same equations in JAX, CasADi and jax-sysid. benchmark.py runs this in the peers' Python.

It answers requests, a line of JSON each. ["gradient" | "jacobian" | "fit", CASE.npz] sets a case
up, and ["turn", PEER, SECONDS] times it. A peer whose answer differs from physid's stops it.
"""

import json
import os
import sys
import time
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
from timing import turn

STATES = {"tanks": 2, "tanks_residual": 2, "satellite": 3, "silverbox": 2, "chain": 20}


def equations(system, m):
    """(field, output, substeps) on the operations `m`. No substeps stands for one Euler step."""

    def tanks(x, u, p):
        root = m.sqrt(m.maximum(x, 1e-6))
        return m.stack([p[3] * u[0] - p[0] * root[0], p[1] * root[0] - p[2] * root[1]])

    def tanks_residual(x, u, p):
        a = m.matrix(p[24:84], 3, 20).T @ m.join([x, u]) + p[84:104]
        shapes = (m.sigmoid, m.softplus, m.tanh, m.sin, m.cos)
        terms = p[4:24] * m.join([shape(a[4 * i : 4 * i + 4]) for i, shape in enumerate(shapes)])
        return tanks(x, u, p) + np.tile(np.eye(2).repeat(2, axis=1), 5) @ terms

    def satellite(x, u, p):
        h = p * x
        turn = [x[1] * h[2] - x[2] * h[1], x[2] * h[0] - x[0] * h[2], x[0] * h[1] - x[1] * h[0]]
        return (u - m.stack(turn)) / p

    def silverbox(x, u, p):
        force = p[3] * (u[0] - p[4]) - p[2] * x[1] - p[0] * x[0] - p[1] * x[0] ** 3
        return m.stack([x[1] - p[5] * p[3] * u[0], force])

    def chain(x, u, p):
        q, v = x[:10], x[10:]
        pull = p[:10] * (m.join([q[1:], np.zeros(1)]) - q)
        terms = p[20:40] * m.tanh(m.matrix(p[40:460], 21, 20).T @ m.join([x, u]) + p[460:480])
        return m.join([v, pull - m.join([-u, pull[:9]]) - p[10:20] * v + terms[0::2] + terms[1::2]])

    return {
        "tanks": (tanks, lambda x, u, p: x[1:], 0),
        "tanks_residual": (tanks_residual, lambda x, u, p: x[1:], 0),
        "satellite": (satellite, lambda x, u, p: x, 1),
        "silverbox": (silverbox, lambda x, u, p: x[:1] + p[6] * x[1] + p[7] * u + p[8], 4),
        "chain": (chain, lambda x, u, p: x[:10], 1),
    }[system]


def stepper(case, m):
    """(x, a row of `drive`, p) to (next x, output), and the drive, which is not timed."""
    field, output, substeps = equations(str(case["system"]), m)
    u, dt = case["u"], float(case["dt"])
    width, cubic = u.shape[1], substeps > 1

    def step(x, row, p):
        def at(half_steps):
            return row[half_steps * width * cubic :][:width]

        y = output(x, at(0), p)
        if not substeps:
            return x + dt * field(x, at(0), p), y
        h = dt / substeps
        for i in range(substeps):
            k1 = field(x, at(2 * i), p)
            k2 = field(x + h / 2 * k1, at(2 * i + 1), p)
            k3 = field(x + h / 2 * k2, at(2 * i + 1), p)
            k4 = field(x + h * k3, at(2 * i + 2), p)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        return x, y

    if not cubic:
        return step, u
    # The cubic through the four nearest samples, at every half substep.
    first = np.clip(np.arange(len(u)) - 1, 0, len(u) - 4)
    times = (np.arange(len(u)) - first)[:, None] + np.linspace(0, 1, 2 * substeps + 1)
    drive = sum(
        u[first + j] * np.prod([(times - i) / (j - i) for i in range(4) if i != j], axis=0)
        for j in range(4)
    )
    return step, drive


def jax_operations():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    names = ("sqrt", "maximum", "stack", "tanh", "sin", "cos")
    return SimpleNamespace(
        **{name: getattr(jnp, name) for name in names},
        join=jnp.concatenate,
        matrix=lambda values, rows, columns: values.reshape(rows, columns),
        sigmoid=jax.nn.sigmoid,
        softplus=jax.nn.softplus,
    )


def with_jax(case, task):
    import jax

    (step, drive), n = stepper(case, jax_operations()), STATES[str(case["system"])]
    arguments = [jax.numpy.asarray(a) for a in (case["unknowns"], drive, case["y"])]

    def outputs(v, drive, _):
        return jax.lax.scan(lambda x, row: step(x, row, v[:-n]), v[-n:], drive)[1]

    def cost(v, drive, y):
        return ((outputs(v, drive, y) - y) ** 2).mean()

    function = jax.jit(jax.jacfwd(outputs) if task == "jacobian" else jax.value_and_grad(cost))
    return f"JAX {jax.__version__}", lambda: jax.block_until_ready(function(*arguments))


def with_casadi(case, task):
    import casadi as ca

    m = SimpleNamespace(
        **{name: getattr(ca, name) for name in ("sqrt", "tanh", "sin", "cos")},
        maximum=ca.fmax,
        stack=ca.vcat,
        join=ca.vcat,
        matrix=lambda values, rows, columns: ca.reshape(values, columns, rows).T,
        sigmoid=lambda a: 1 / (1 + ca.exp(-a)),
        softplus=lambda a: ca.log1p(ca.exp(a)),
    )
    (step, drive), n = stepper(case, m), STATES[str(case["system"])]
    values, steps = case["unknowns"], len(drive)
    symbols = [ca.SX.sym("s", size) for size in (n, drive.shape[1], len(values) - n)]
    one = ca.Function("step", symbols, step(*symbols))
    v = ca.MX.sym("v", len(values))
    outputs = one.mapaccum(steps)(v[-n:], drive.T, v[:-n])[1]
    cost = ca.sumsqr(outputs - case["y"].T) / case["y"].size
    # The whole horizon is expanded where it fits in memory; elsewhere each step is.
    if one.n_instructions() * steps < 1e6:
        whole, v = ca.Function("whole", [v], [outputs, cost]).expand(), ca.SX.sym("v", len(values))
        outputs, cost = whole(v)
    results = (
        [ca.jacobian(ca.vec(outputs), v)] if task == "jacobian" else [cost, ca.gradient(cost, v)]
    )
    function, point = ca.Function("results", [v], results), ca.DM(values)
    return f"CasADi {ca.__version__}", lambda: function(point)


def fit_with_jax_sysid(case):
    """Seconds from a random start to the target training error, for each of several seeds.

    Its fit cannot stop at a target, so the L-BFGS-B budget grows until a run reaches it, and only
    that run is counted. Every run compiles anew, as jax-sysid does.
    """
    from jax_sysid.models import Model

    m, (u, y) = jax_operations(), (case["u"], case["y"])
    field = equations("tanks_residual", m)[0]
    middle, spread = case["middle"], case["spread"]

    def state(x, u, params):
        theta, coefficients, weights, biases = params
        weights = weights / spread[:, None]
        p = m.join([theta, 0.03 * coefficients, weights.ravel(), biases - middle @ weights])
        return x + 4.0 * field(x, u, p)

    times = []
    for seed in range(3):
        rng, took = np.random.default_rng(seed), float("inf")
        start = [
            case["theta"],
            0.01 * rng.normal(size=20),
            rng.normal(size=(3, 20)),
            rng.normal(size=20),
        ]
        for epochs in (250, 500, 1000, 2000, 4000, 8000):
            model = Model(2, 1, 1, state_fcn=state, output_fcn=lambda x, u, params: x[1:])
            model.init(params=start, x0=case["x0"])
            model.loss(rho_x0=0.0, rho_th=1e-6, xsat=100.0)
            model.optimization(adam_epochs=0, lbfgs_epochs=epochs, iprint=-1, memory=20)
            began = time.perf_counter()
            model.fit(y, u)
            spent = time.perf_counter() - began
            if np.sqrt(np.mean((model.predict(model.x0, u)[0] - y) ** 2)) <= case["target"]:
                took = spent
                break
        times.append(took)
    return times


def checked(case, task):
    """Each installed peer's call, and the seconds of its first."""
    calls, firsts = {}, {}
    for module, build in (("jax", with_jax), ("casadi", with_casadi)):
        if find_spec(module):
            __import__(module)
            began = time.perf_counter()
            name, call = build(case, task)
            answer = call()
            calls[name], firsts[name] = call, time.perf_counter() - began
            keys = (
                {"jacobian": answer}
                if task == "jacobian"
                else {"cost": answer[0], "gradient": answer[1]}
            )
            for key, value in keys.items():
                ours = case[key].ravel()
                gap = np.linalg.norm(np.array(value).ravel() - ours) / np.linalg.norm(ours)
                if not gap < 1e-9:
                    raise SystemExit(f"The {key} of {name} differs from physid's by {gap:.1e}.")
    return calls, firsts


def main():
    # Whatever a peer prints must not pass for an answer.
    answers, calls = os.fdopen(os.dup(1), "w"), {}
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    for line in sys.stdin:
        task, *arguments = json.loads(line)
        if task == "turn":
            answer = turn(calls[arguments[0]], arguments[1])
        elif task == "fit":
            case = dict(np.load(arguments[0]))
            answer = {"jax-sysid": fit_with_jax_sysid(case)} if find_spec("jax_sysid") else {}
        else:
            calls, answer = checked(dict(np.load(arguments[0])), task)
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    main()
