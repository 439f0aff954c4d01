"""Small problems, and slow references that share no code with the package."""

import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

VARIANTS = ("practical", "theory", "adaptive")
METHODS = ("autograd", "layered", "matrix-free")
STRUCTURED = ("gauss-newton", "kronecker")
PATHS = [(v, h) for v in VARIANTS for h in METHODS] + [("adaptive", h) for h in STRUCTURED]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def mlp(*widths, activation=nn.Tanh, dtype=torch.float64):
    layers = []
    for inputs, outputs in zip(widths, widths[1:], strict=False):
        layers += [nn.Linear(inputs, outputs), activation()]
    return nn.Sequential(*layers[:-1]).to(dtype)


def regression(rows=40, inputs=3, dtype=torch.float64):
    x = torch.randn(rows, inputs, dtype=dtype)
    return x, torch.sin(x.sum(1, keepdim=True)) + 0.1 * torch.randn(rows, 1, dtype=dtype)


def mse(model, x, y):
    return lambda: nn.functional.mse_loss(model(x), y)


def point(*values):
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def flat(model):
    return torch.cat([p.detach().reshape(-1) for p in model.parameters()])


def snapshot(model):
    return {name: value.clone() for name, value in model.state_dict().items()}


def assert_unchanged(model, before):
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def train(optimizer, closure, steps):
    """The records of ``steps`` steps."""
    records = []
    for _ in range(steps):
        optimizer.step(closure)
        records.append(optimizer.last_step)
    return records


@contextmanager
def quiet():
    """For runs that may go on to the limit of their precision."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "ALAS")
        yield


def reference_derivatives(closure, parameters):
    """The gradient and the Hessian, one entry's backward pass at a time."""

    def slopes(value):
        if not value.requires_grad:
            return torch.cat([torch.zeros_like(p).reshape(-1) for p in parameters])
        parts = torch.autograd.grad(value, parameters, create_graph=True, materialize_grads=True)
        return torch.cat([part.reshape(-1) for part in parts])

    gradient = slopes(closure())
    return gradient.detach(), torch.stack([slopes(entry).detach() for entry in gradient])


class Function(nn.Module):
    """``function(module, *inputs)`` as a model."""

    def __init__(self, function, module):
        super().__init__()
        self.function, self.module = function, module

    def forward(self, *inputs):
        return self.function(self.module, *inputs)


class NumpyExp(torch.autograd.Function):
    """It has a correct first derivative, and silently no second."""

    @staticmethod
    def forward(context, x):
        context.value = np.exp(x.detach().numpy())
        return torch.tensor(context.value)

    @staticmethod
    def backward(context, adjoint):
        return torch.tensor(adjoint.detach().numpy() * context.value)


class Counted(TorchDispatchMode):
    """Notes each operation on floats, and counts the numbers that all of them write."""

    def __init__(self):
        super().__init__()
        self.numbers, self.operations = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.numbers += result.numel()
            if result.is_floating_point():
                self.operations.add((func.overloadpacket.__name__.rstrip("_"), result.device.type))
        return result


def minimised(model, objective):
    """``model`` after torch's L-BFGS has minimised ``objective(model)`` as far as it can."""
    settings = dict(tolerance_grad=1e-12, tolerance_change=0, line_search_fn="strong_wolfe")
    optimizer = torch.optim.LBFGS(model.parameters(), max_iter=200, **settings)

    def closure():
        optimizer.zero_grad()
        loss = objective(model)
        loss.backward()
        return loss

    optimizer.step(closure)
    return model


def on_two_ranks(script, folder):
    """Run a worker's ``script`` twice, and give the pair of results for each of its scenarios."""
    path = os.pathsep.join(map(str, list(Path(__file__).parents)[:2]))
    env = os.environ | LOOPBACK | {"PYTHONPATH": path}
    workers = [subprocess.Popen([sys.executable, script, str(r), folder], env=env) for r in (0, 1)]
    try:
        assert [worker.wait(150) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    results = [torch.load(folder / f"{rank}.pt") for rank in (0, 1)]
    return {name: (results[0][name], results[1][name]) for name in results[0]}
