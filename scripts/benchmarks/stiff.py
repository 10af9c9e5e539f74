"""Cost and gradient of stiff models, by physid and by CasADi with CVODES. The data is simulated.

The peer gets the loosest tolerance at which it errs no more than physid does, and the faster of
forward and adjoint sensitivities.
"""

import io
from contextlib import redirect_stderr, suppress
from typing import NamedTuple

import numpy as np
import torch

import physid
from scripts.benchmarks.timing import medians
from tests.support.field_problems import Boehm
from tests.support.hard_systems import SYSTEMS, robertson


def boehm_equations(ca, k, x, t):
    decay, exp_hetero, exp_homo, imp_hetero, imp_homo, k_phos = ca.vertsplit(k)
    a, b, r, shares = x[0], x[1], 0.45 / 1.4, ca.DM([0.107, 0.893])
    formed = 1.25e-7 * ca.exp(-decay * t) * k_phos * ca.vertcat(a * b, a * a, b * b)
    inward = ca.vertcat(imp_hetero, imp_homo, imp_homo) * x[2:5]
    outward = ca.vertcat(exp_hetero, exp_homo, exp_homo) * x[5:]
    freed, active = r * outward - formed, x[2] + 2 * shares * x[3:5]
    whole = active + shares * x[:2]
    rates = ca.vertcat(freed[0] + 2 * freed[1:], formed - inward, inward / r - outward)
    return rates, 100 * ca.vertcat(active / whole, whole[0] / ca.sum1(whole))


def robertson_equations(ca, k, x, _):
    return ca.vcat(robertson(ca, k, x, None)), x


class Stiff(NamedTuple):
    physics: physid.Physics
    equations: object
    x0: list
    t: np.ndarray


def boehm():
    """At its best known parameters, and the times of its measurements."""
    best = 0.02698, 1.0007e-5, 0.00617, 0.01637, 97749.0, 15766.5
    names = "decay", "exp_hetero", "exp_homo", "imp_hetero", "imp_homo", "k_phos"
    t = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])
    x0 = [207.6 * 0.693, 207.6 * 0.307, *[0.0] * 6]
    return Stiff(Boehm(**dict(zip(names, best, strict=True))), boehm_equations, x0, t)


def kinetics():
    system = SYSTEMS["Robertson, to t = 1e5"]
    return Stiff(system.physics(), robertson_equations, [1.0, 0.0, 0.0], system.t)


CASES = {"Boehm, 8 states": boehm, "Robertson, to t = 1e5": kinetics}


def _cvodes(case, k, y, tolerance, adjoint):
    import casadi as ca

    x, p, t = ca.SX.sym("x", len(case.x0)), ca.SX.sym("p", len(k)), ca.SX.sym("t")
    # By the logarithms, which spares CVODES sensitivities of very different sizes.
    rates, outputs = case.equations(ca, ca.exp(p), x, t)
    options = {"reltol": tolerance, "abstol": tolerance * 1e-3 * max(case.x0)}
    options |= {"max_num_steps": 100_000, "disable_internal_warnings": True}
    equations = {"x": x, "p": p, "t": t, "ode": rates}
    run, v = ca.integrator("run", "cvodes", equations, 0, case.t, options), ca.MX.sym("v", len(k))
    errors = ca.Function("observe", [x], [outputs])(run(x0=case.x0, p=v)["xf"]) - y.T
    cost = ca.sumsqr(errors) / y.size
    gradient = ca.gradient(cost, v) if adjoint else ca.jtimes(cost, v, ca.DM.eye(len(k)))
    function, point = ca.Function("both", [v], [cost, gradient]), ca.DM(np.log(k))
    return lambda: function(point)


def contestants(case):
    """physid's call and the peer's."""
    cell, x0 = physid.PhysicsCell(case.physics), torch.tensor(case.x0, dtype=torch.float64)
    k = np.concatenate([p.detach().numpy().ravel() for p in cell.parameters()])
    u, t = torch.zeros(len(case.t), 0, dtype=torch.float64), case.t
    y = cell.unroll(x0, u, t=t)[1].detach().numpy()
    y = y * (1 + 0.05 * np.random.default_rng(0).normal(size=y.shape))

    def ours():
        return cell.cost_and_gradient(x0, u, y, t=t)

    def error(cost, gradient):
        pairs = [
            [np.array(v).ravel() for v in ab] for ab in zip((cost, gradient), exact, strict=True)
        ]
        return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in pairs)

    exact, (cost, gradient) = _cvodes(case, k, y, 1e-13, False)(), ours()
    own, calls = error(cost, gradient[: len(k)] * k), {}
    for adjoint in (False, True):
        for tolerance in 10.0 ** -np.arange(4, 12.1, 0.5):
            # CVODES may give up, at great length.
            with suppress(RuntimeError), redirect_stderr(io.StringIO()):
                if error(*(call := _cvodes(case, k, y, tolerance, adjoint))()) <= own:
                    calls[adjoint] = call
                    break
    times = medians(calls, 0.2)
    return ours, calls[min(times, key=times.get)]
