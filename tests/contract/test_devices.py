"""Nothing assumes the CPU: the lazy device computes real values, and rejects CPU tensors."""

import copy

import pytest
import torch
from helpers import PATHS, flat, mlp, mse, regression, train
from torch._lazy import mark_step, ts_backend
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torch_alas import ALAS, parameters
from torch_alas.adaptive.models import gauss_newton


@pytest.fixture(scope="module")
def lazy():
    ts_backend.init()
    return torch.device("lazy")


def compare_with_cpu(device, variant, hessian, width=2, bounds=None):
    model, (x, y) = mlp(3, width, 1, dtype=torch.float32), regression(dtype=torch.float32)
    moved = copy.deepcopy(model).to(device)
    options = dict(variant=variant, hessian=hessian, weight_decay=0.01, bounds=bounds)
    train(ALAS(model.parameters(), **options), mse(model, x, y), 2)
    optimizer = ALAS(moved.parameters(), **options)
    for _ in range(2):
        loss = optimizer.step(mse(moved, x.to(device), y.to(device)))
        mark_step()
    assert loss.device.type == device.type and optimizer.last_step.hessian == hessian
    torch.testing.assert_close(flat(moved).cpu(), flat(model), rtol=0, atol=2e-3)


@pytest.mark.parametrize("variant, hessian", PATHS)
def test_the_lazy_device_takes_the_cpus_steps(lazy, variant, hessian):
    is_subspace = (variant, hessian) == ("adaptive", "matrix-free")
    compare_with_cpu(lazy, variant, hessian, width=7 if is_subspace else 2)


@pytest.mark.parametrize("hessian", ["layered", "gauss-newton", "kronecker"])
def test_bounds_on_the_lazy_device(lazy, hessian):
    compare_with_cpu(lazy, "adaptive", hessian, bounds=(torch.tensor(-0.3), 0.3))


@pytest.mark.parametrize("has_float64", [False, True])
def test_a_sketch_on_the_lazy_device(lazy, has_float64, monkeypatch):
    monkeypatch.setattr(gauss_newton, "exact_system", lambda problem: None)
    monkeypatch.setattr(parameters, "has_float64", lambda d: has_float64 or d.type == "cpu")
    compare_with_cpu(lazy, "adaptive", "gauss-newton", width=9)


class Watch(TorchFunctionMode):
    def __init__(self, see):
        super().__init__()
        self.see = see

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.see(getattr(func, "__name__", ""), result)
        return result


@pytest.mark.parametrize(
    "variant, hessian", [p for p in PATHS if p[0] != "practical" and p[1] != "autograd"]
)
def test_a_device_without_float64_never_gets_any(lazy, variant, hessian, monkeypatch):
    width = 2 if hessian == "layered" else 7

    def see(name, result):
        if isinstance(result, torch.Tensor):
            assert (result.device.type, result.dtype) != ("lazy", torch.float64), name

    monkeypatch.setattr(parameters, "has_float64", lambda device: device.type == "cpu")
    with Watch(see):
        compare_with_cpu(lazy, variant, hessian, width)


class Waits(TorchDispatchMode):
    """Counts the operations that would wait for a GPU, wherever they are called from."""

    # Reading a value, a shape that depends on values, and checking a factorisation's status.
    NAMES = {"_local_scalar_dense", "equal", "nonzero", "_linalg_check_errors", "_linalg_eigh"}
    NAMES |= {"linalg_eigvalsh", "cholesky_solve", "linalg_pinv", "repeat_interleave"}
    # Numbers made on the host, which are then copied over.
    NAMES |= {"lift_fresh", "randn", "randint"}
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in self.NAMES
        return func(*args, **(kwargs or {}))

    def see(self, name, _):
        self.count += name == "tolist"


@pytest.mark.parametrize(
    "variant, hessian, most",
    [
        ("practical", "layered", 8),
        ("theory", "layered", 7),
        ("adaptive", "layered", 9),
        ("adaptive", "matrix-free", 14),
        ("adaptive", "gauss-newton", 7),
        ("adaptive", "kronecker", 10),
    ],
)
def test_host_synchronisations_are_as_documented(variant, hessian, most):
    model, counts = mlp(3, 8, 1), []
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
    for _ in range(34):
        closure = mse(model, *regression(200))
        with Waits() as waits, Watch(waits.see):
            optimizer.step(closure)
        if optimizer.last_step.backtracks == 0:
            counts.append(waits.count)
    assert max(counts[1:]) == most
