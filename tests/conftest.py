import gc
import os

# Before NumPy and PyTorch load: the tests run side by side, and their arrays are small.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")
os.environ["PHYSID_OFFLINE"] = "1"

import pytest  # noqa: E402

import physid  # noqa: E402


def pytest_collection_finish():
    """The libraries' millions of objects are no garbage, and would be searched again and again."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture(scope="session")
def measured_tanks():
    try:
        return physid.systems.load_cts()
    except physid.PhysidError as error:
        pytest.skip(f"needs the measured tanks in PHYSID_DATA_DIR: {error}")


@pytest.fixture(scope="session")
def rig():
    """The simulated tanks."""
    return physid.systems.simulate_cts()


@pytest.fixture(scope="session")
def rig_fit(rig):
    """A small fit with one term of each shape."""
    residual = physid.SparseResidual(copies=1)
    return physid.fit(
        physid.systems.Tanks(), rig["train"], residual, sparsity_weight=1e-4, starts=4
    )
