import llvmlite.binding as llvm
import numpy as np
import pytest
from scipy import special

from physid.rollout.drive import Drive
from physid.rollout.native import NativeEngine, control, jit, kernels
from physid.rollout.native.memory_matrix import memory_matrix
from physid.rollout.scheme import Scheme
from physid.symbolic.program import Graph
from physid.symbolic.switches import Ramped

REFERENCES = {
    "exp": np.exp,
    "tanh": np.tanh,
    "sin": np.sin,
    "cos": np.cos,
    "sigmoid": special.expit,
    "softplus": lambda a: np.logaddexp(0, a),
}
SIZES = np.concatenate(
    [np.logspace(-300, 300, 601), np.linspace(0, 800, 8001), np.pi / 2 * np.arange(2000)]
)
POINTS = np.concatenate([SIZES, -SIZES, [np.nan, np.inf, -np.inf, 1e6 - 1, 1e6 + 1, 709.7, -745.0]])


def engine_of(operation, lanes):
    graph = Graph()
    outputs = graph.program([graph(operation, u) for u in graph.leaves("u", lanes)])
    return NativeEngine(graph.program(graph.leaves("x", 1)), outputs, Scheme(), lanes, ())


def assert_accurate(operation, lanes):
    u = np.column_stack([np.roll(POINTS, 1001 * lane) for lane in range(lanes)])
    run = engine_of(operation, lanes).rollout(np.zeros(0), np.zeros((1, 1)), Drive.of(u, 1.0, 0))
    with np.errstate(all="ignore"):
        expected = REFERENCES[operation](u)
    # Angles beyond a million are reduced to rounding in absolute terms.
    atol = 1e-15 if operation in ("sin", "cos") else 1e-306
    np.testing.assert_allclose(run.outputs, expected, rtol=2e-15, atol=atol)


@pytest.mark.parametrize("lanes", [1, 3, 4])
@pytest.mark.parametrize("operation", REFERENCES)
def test_inline_functions_are_exact_to_rounding_and_pass_nan_and_infinity(operation, lanes):
    assert_accurate(operation, lanes)


@pytest.mark.parametrize("operation", ["max", "min", "atleast", "atmost"])
def test_extremes_pass_a_nan_from_either_side(operation):
    graph = Graph()
    outputs = graph.program([graph(operation, *graph.leaves("u", 2))])
    engine = NativeEngine(graph.program(graph.leaves("x", 1)), outputs, Scheme(), 2, ())
    drive = Drive.of(np.array([[np.nan, 1.0], [1.0, np.nan]]), 1.0, 0)
    assert np.isnan(engine.rollout(np.zeros(0), np.zeros((1, 1)), drive).outputs).all()


def test_kernels_run_on_a_processor_with_no_extensions(monkeypatch):
    monkeypatch.setattr(jit, "host", lambda: ("generic", ""))
    for operation in REFERENCES:
        assert_accurate(operation, 5)


def test_kernels_lower_to_arm():
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        machine = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine()
    except RuntimeError:
        pytest.skip("this build of llvmlite has no ARM target")
    graph = Graph()
    program = graph.program([graph("sin", x) for x in graph.leaves("x", 4)])
    fixed = kernels.Specification(program, program, Scheme(), 0)
    stiff = kernels.Specification(program, program, Scheme(True, "auto", None), 0, (), True, True)
    for code in (
        kernels.rollout(fixed),
        memory_matrix(fixed, True, True, False),
        memory_matrix(stiff, True, True, False),
        control.control(stiff, True, Ramped(program, True)),
    ):
        assert "kernel:" in machine.emit_assembly(
            jit.optimise(code, machine, llvm.get_global_context())
        )


def test_a_wrong_shape_never_reaches_native_code():
    with pytest.raises(ValueError, match="shapes"):
        engine_of("exp", 2).rollout(
            np.zeros(0), np.zeros((1, 1)), Drive.of(np.zeros((5, 1)), 1.0, 0)
        )
