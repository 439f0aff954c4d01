import gc
import os
from contextlib import nullcontext
from pathlib import Path

import pytest
import simulated
import torch

DATA = Path(os.environ.get("TORCH_ALAS_DATA", Path(__file__).parents[2] / "shared" / "data"))
# These take longest, so they start first, and the workers end together.
LONG = "test_devices", "test_examples", "test_ranks", "test_resuming", "test_solve", "test_scripts"
os.environ["OMP_NUM_THREADS"] = "1"  # For the processes that tests start, as the cores are taken.


def pytest_addoption(parser):
    text = "run only the tests on the simulated device"
    parser.addoption("--simulated", action="store_true", help=text)


def pytest_collection_modifyitems(config, items):
    """Loading the simulator changes torch for a whole process, so its tests have their own."""
    is_wanted = config.getoption("simulated")
    items[:] = [item for item in items if ("sim" in item.fixturenames) == is_wanted]
    items.sort(key=lambda item: item.path.stem not in LONG)
    gc.freeze()  # Otherwise each full collection walks all the imported packages.


@pytest.fixture
def sim():
    yield simulated.load()
    simulated.load()  # With float64 again.


@pytest.fixture(autouse=True)
def seeded():
    torch.set_num_threads(1)
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    """Makes the test's tensors on each device that this machine has."""
    with nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(params=["any direction", "conjugate gradients"])
def each_direction(request, monkeypatch):
    """Also runs a small head as large ones are run. Gives the method that its records name."""
    if request.param == "any direction":
        return "dense"
    monkeypatch.setattr("torch_alas.supervised.heads.dense.is_affordable", lambda *_: False)
    return "matrix-free"


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("needs the real data sets: set TORCH_ALAS_DATA to their folder")
    return DATA
