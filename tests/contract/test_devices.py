"""Nothing assumes the CPU: the lazy device computes real values, and rejects CPU tensors."""

import copy

import pytest
import torch
from helpers import METHODS, VARIANTS, flat, mlp, mse, regression, train
from torch._lazy import mark_step, ts_backend
from torch.overrides import TorchFunctionMode

from torch_alas import ALAS, parameters


@pytest.fixture(scope="module")
def lazy():
    ts_backend.init()
    return torch.device("lazy")


def compare_with_cpu(device, variant, hessian, width=2):
    model, (x, y) = mlp(3, width, 1, dtype=torch.float32), regression(dtype=torch.float32)
    moved = copy.deepcopy(model).to(device)
    options = dict(variant=variant, hessian=hessian, weight_decay=0.01)
    train(ALAS(model.parameters(), **options), mse(model, x, y), 2)
    optimizer = ALAS(moved.parameters(), **options)
    for _ in range(2):
        loss = optimizer.step(mse(moved, x.to(device), y.to(device)))
        mark_step()
    assert loss.device.type == device.type and optimizer.last_step.hessian == hessian
    torch.testing.assert_close(flat(moved).cpu(), flat(model), rtol=0, atol=2e-3)


@pytest.mark.parametrize("hessian", METHODS)
@pytest.mark.parametrize("variant", VARIANTS)
def test_the_lazy_device_takes_the_cpus_steps(lazy, variant, hessian):
    is_subspace = (variant, hessian) == ("adaptive", "matrix-free")
    compare_with_cpu(lazy, variant, hessian, width=7 if is_subspace else 2)


class Watch(TorchFunctionMode):
    def __init__(self, see):
        super().__init__()
        self.see = see

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.see(getattr(func, "__name__", ""), result)
        return result


@pytest.mark.parametrize("hessian, width", [("layered", 2), ("matrix-free", 7)])
@pytest.mark.parametrize("variant", ["theory", "adaptive"])
def test_a_device_without_float64_never_gets_any(lazy, variant, hessian, width, monkeypatch):
    def see(name, result):
        if isinstance(result, torch.Tensor):
            assert (result.device.type, result.dtype) != ("lazy", torch.float64), name

    monkeypatch.setattr(parameters, "has_float64", lambda device: device.type == "cpu")
    with Watch(see):
        compare_with_cpu(lazy, variant, hessian, width)


WAITS = {"item", "tolist", "__bool__", "__float__", "linalg_eigh", "linalg_eigvalsh"}


@pytest.mark.parametrize(
    "variant, hessian, most",
    [
        ("practical", "layered", 10),
        ("theory", "layered", 9),
        ("adaptive", "layered", 10),
        ("adaptive", "matrix-free", 13),
    ],
)
def test_host_synchronisations_are_as_documented(variant, hessian, most):
    model, counts = mlp(3, 8, 1), []
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
    for _ in range(40):
        names, closure = [], mse(model, *regression(200))
        with Watch(lambda name, _: names.append(name)):  # noqa: B023
            optimizer.step(closure)
        if optimizer.last_step.backtracks == 0:
            counts.append(sum(name in WAITS for name in names))
    assert max(counts[1:]) == most
