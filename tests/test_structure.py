import ast
import inspect
from pathlib import Path

import pytest

import physid

PACKAGE = Path(physid.__file__).parent
# A part may import only those before it.
ORDER = [
    "errors",
    "arrays",
    "files",
    "data",
    "rollout",
    "export",
    "model",
    "cost",
    "analysis",
    "training",
]
ORDER += ["report", "api", "systems", "cli"]

PUBLIC = {
    physid: """Barrier Ensemble Equality FitResult Huber Inequality Model Optimizer Param Physics
        PhysicsCell PhysidError PhysidWarning Record SparseResidual analysis fit load read
        systems""",
    physid.analysis: """certify_sparsity certify_terms check_support error_bound gradient_stability
        hessian_test identifiability recover_sparse residual_tests""",
    physid.systems: """FRICTION_TERMS INERTIA_LIMITS Emps Logistic OverflowingTanks Satellite
        Silverbox Tanks load_cts load_emps load_silverbox simulate_cts simulate_logistic
        simulate_satellite step_rig""",
}


def imports(path):
    """Every module that a file imports, in functions too."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.parametrize("part", ORDER)
def test_imports_point_one_way(part):
    files = [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]
    used = {
        name.split(".")[1] for path in files for name in imports(path) if name.startswith("physid.")
    }
    assert files
    assert used - {"__version__"} <= set(ORDER[: ORDER.index(part) + 1])


def test_the_built_in_systems_use_public_names_only():
    for path in PACKAGE.glob("systems/[a-z]*.py"):
        assert [name for name in imports(path) if name.startswith("physid.")] == []


@pytest.mark.parametrize("module", PUBLIC, ids=lambda module: module.__name__)
def test_the_public_names_are_these_and_are_documented(module):
    manual = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    assert module.__all__ == PUBLIC[module].split()
    assert [
        name for name in module.__all__ if not hasattr(module, name) or name not in manual
    ] == []


def test_every_argument_of_fit_and_of_the_optimiser_is_documented():
    manual = (PACKAGE.parent / "docs" / "api.md").read_text("utf-8")
    names = [
        *inspect.signature(physid.fit).parameters,
        *inspect.signature(physid.Optimizer).parameters,
    ]
    assert [name for name in names if f"`{name}" not in manual] == []
