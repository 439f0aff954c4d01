"""Short runs of every part of the library, whose results should not depend on the device.

Their numbers are drawn on the host, so that every device gets the same ones.
"""

import io
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import chain, product
from pathlib import Path
from typing import Any
from unittest import mock

import numpy
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

from scripts.harness.problems import mlp
from torch_alas import ALAS, StepRecord, covariance, curve_fit, fit, solve
from torch_alas.supervised.heads.detection import Head

Case = Callable[..., Tensor]  # Of a device and a dtype.
EXACT = ("autograd", "layered", "matrix-free")
TOLERANCES = {torch.float64: 1e-5, torch.float32: 2e-2}


def gap(case: Case, device: torch.device, dtype: torch.dtype) -> float:
    """The largest difference from the CPU's result, over that result's largest entry."""
    results = []
    for place in torch.device("cpu"), device:
        torch.manual_seed(0)
        results.append(case(place, dtype).detach().cpu().double())
    return ((results[1] - results[0]).abs().max() / results[0].abs().max()).item()


def _net(device: torch.device, dtype: torch.dtype, *widths: int) -> nn.Module:
    return mlp(widths, squash_output=False).to(dtype).to(device)


def _flat(model: nn.Module) -> Tensor:
    return nn.utils.parameters_to_vector(model.parameters())


def _regression(device: torch.device, dtype: torch.dtype, rows: int) -> tuple[Tensor, Tensor]:
    x = torch.randn(rows, 3, dtype=dtype)
    y = x[:, :1].sin() * x[:, 1:2] + 0.1 * torch.randn(rows, 1, dtype=dtype)
    return x.to(device), y.to(device)


def _error(loss_fn: Any, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return loss_fn(model(x), y)


def loop(
    device: torch.device,
    dtype: torch.dtype,
    *,
    is_fresh: bool = True,
    steps: int = 4,
    widths: tuple[int, ...] = (3, 8, 1),
    loss_fn: Any = functional.mse_loss,
    callback: Callable[[StepRecord | None], object] = id,
    **options: Any,
) -> Tensor:
    model, (x, y) = _net(device, dtype, *widths), _regression(device, dtype, 200 * steps)
    optimizer = ALAS(model.parameters(), **options)
    for step in range(steps):
        rows = slice(200 * step, 200 * (step + 1)) if is_fresh else slice(200)
        optimizer.step(partial(_error, loss_fn, model, x[rows], y[rows]))
        callback(optimizer.last_step)
    return _flat(model)


def whitened(
    device: torch.device,
    dtype: torch.dtype,
    *,
    depth: int = 1,
    steps: int = 12,
    callback: Callable[[StepRecord | None], object] = id,
    **options: Any,
) -> Tensor:
    """The default line on a convolutional net, with both narrow and wide weights."""
    blocks = [(nn.Conv2d(8, 8, 3, padding=1), nn.BatchNorm2d(8), nn.Tanh()) for _ in range(depth)]
    model = nn.Sequential(*chain(*blocks), nn.Flatten(), mlp((200, 24, 4), squash_output=False))
    optimizer = ALAS(model.to(dtype).to(device).parameters(), **options)
    x = torch.randn(steps, 32, 8, 5, 5, dtype=dtype).to(device)
    for batch, y in zip(x, x[:, :, :4, 2, 2].argmax(2), strict=True):
        optimizer.step(partial(_error, functional.cross_entropy, model, batch, y))
        callback(optimizer.last_step)
    return model.eval()(x[0])


def head(device: torch.device, dtype: torch.dtype, width: int = 20, **options: Any) -> Tensor:
    x, model = torch.randn(5000, width, dtype=dtype), _net(device, dtype, width, 4)
    y = (x @ torch.randn(width, 4, dtype=dtype) / width**0.5 + torch.randn(5000, 4)).argmax(1)
    options = {"weight_decay": 1e-3, "progress": False} | options
    fit(model, functional.cross_entropy, x, y, **options)
    return model(x.to(device)).softmax(1)


def net(device: torch.device, dtype: torch.dtype, **options: Any) -> Tensor:
    model, (x, y) = _net(device, dtype, 3, 8, 1), _regression(device, dtype, 3000)
    fit(model, functional.mse_loss, x, y, max_steps=5, progress=False, **options)
    return _flat(model)


def pinn(device: torch.device, dtype: torch.dtype, **options: Any) -> Tensor:
    """u″ = −u / 900 over a long interval. A device draws its own points, so only u compares."""
    model = _net(device, dtype, 1, 12, 12, 1)
    grid = torch.linspace(0, 60, 100, dtype=dtype)[:, None].to(device)

    def equations(x: Tensor) -> Tensor:
        u = model(x / 10)
        (slope,) = torch.autograd.grad(u.sum(), x, create_graph=True)
        return 900 * torch.autograd.grad(slope.sum(), x, create_graph=True)[0] + u

    def conditions() -> Tensor:
        return model(grid[::99] / 10) - (grid[::99] / 30).sin()

    options = dict[str, Any](conditions=conditions, max_steps=40, progress=False) | options
    solve(model, equations, lambda count: 60 * torch.rand(count, 1), **options)
    return model(grid / 10)


def errors(device: torch.device, dtype: torch.dtype, kind: str) -> Tensor:
    t = torch.linspace(0, 2, 50, dtype=dtype)
    t, y = t.to(device), (2 * (-t).exp() - 0.2 + 0.05 * torch.randn(50, dtype=dtype)).to(device)
    p = torch.ones(3, dtype=dtype, device=device, requires_grad=True)
    closures: dict[str, Any] = {"residuals": lambda: p[0] * (-p[1] * t).exp() + p[2] - y}
    closures["nll"] = lambda: 200 * closures["residuals"]().square().sum()
    optimizer = ALAS([p], variant="adaptive", bounds=(0, None))
    for _ in range(20):
        optimizer.step(closures["nll"])
    return covariance(optimizer.param_groups, **{kind: closures[kind]})


def on_disk(device: torch.device, dtype: torch.dtype, as_dataset: bool = False) -> Tensor:
    """The rows that may be held are made few, so that a small file is read in passes."""
    x, model = torch.randn(3000, 8, dtype=dtype), _net(device, dtype, 8, 3)
    y = (x[:, :3] + torch.randn(3000, 3)).argmax(1)
    with tempfile.TemporaryDirectory() as folder, mock.patch.object(Head, "most_rows", 1000):
        path = Path(folder) / "x.npy"
        numpy.save(path, x.numpy())
        loader = DataLoader(TensorDataset(x, y), 500)
        data: list[Any] = [loader] if as_dataset else [numpy.load(path, mmap_mode="r"), y]
        fit(model, functional.cross_entropy, *data, weight_decay=1e-3, progress=False)
    return _flat(model)


def curves(device: torch.device, dtype: torch.dtype, **options: Any) -> Tensor:
    t = torch.linspace(0, 3, 30, dtype=dtype)
    y = 2 * (-t).exp() + 0.05 * torch.randn(6, 30, dtype=dtype)
    y[1, 3], t = torch.nan, t.to(device)

    def decay(t: Tensor, a: Tensor, k: Tensor, c: Tensor) -> Tensor:
        return a * (-k * t).exp() + c

    result = curve_fit(decay, t, y.to(device), [1, 2, 0.1], sigma=0.05, **options)
    return torch.cat([result.params, result.errors, *result.band(t)], 1)


def moved(device: torch.device, dtype: torch.dtype, hessian: str) -> Tensor:
    """A run that is saved on the device, and goes on on the CPU."""
    cpu, saved = torch.device("cpu"), None
    x, y = _regression(cpu, dtype, 200)
    for place in device, cpu:
        model = _net(place, dtype, 3, 8, 1)
        optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian)
        if saved is not None:
            weights, state = torch.load(io.BytesIO(saved.getvalue()), cpu, weights_only=True)
            model.load_state_dict(weights)
            optimizer.load_state_dict(state)
        for _ in range(2):
            optimizer.step(partial(_error, functional.mse_loss, model, x.to(place), y.to(place)))
        torch.save([model.state_dict(), optimizer.state_dict()], saved := io.BytesIO())
    return _flat(model)


_MODELS = (*EXACT, "gauss-newton", "kronecker")
_adaptive = partial(loop, variant="adaptive")
CASES: dict[str, Case] = {
    "the default, on a net": whitened,
    "the default, with bounds and decay": partial(whitened, bounds=(-1, 1), weight_decay=1e-3),
    **{
        f"{variant}, {name}": partial(loop, variant=variant, hessian=name)
        for variant, name in product(("practical", "theory"), EXACT)
    },
    **{f"adaptive, {name}": partial(_adaptive, hessian=name) for name in _MODELS},
    **{f"one batch, {name}": partial(_adaptive, hessian=name, is_fresh=False) for name in _MODELS},
    "one batch, secant": partial(
        _adaptive, is_fresh=False, widths=(3, 1), loss_fn=functional.l1_loss
    ),
    **{
        f"bounds, {name}": partial(_adaptive, hessian=name, bounds=(torch.tensor([-0.3]), 0.3))
        for name in _MODELS[1:]
    },
    **{f"checkpoint, {name}": partial(moved, hessian=name) for name in _MODELS[1:]},
    "fit, a head": head,
    "fit, a wide head": partial(head, width=400),
    "fit, a head's decay": partial(head, weight_decay="auto"),
    "fit, a head with bounds": partial(head, bounds=(-0.2, 0.2)),
    "fit, a net": partial(net, validation=0.2),
    "fit, a memory map": on_disk,
    "fit, a loader": partial(on_disk, as_dataset=True),
    "solve": pinn,
    "solve, with a horizon": partial(pinn, time=0),
    "curve_fit": curves,
    "curve_fit, robust and bounded": partial(curves, loss="soft_l1", bounds=(0, None)),
    **{f"covariance, {kind}": partial(errors, kind=kind) for kind in ("residuals", "nll")},
}
