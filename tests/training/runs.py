"""A call of each kind, built afresh from a seed, as a restarted job would build it."""

import random
from functools import partial

import numpy as np
import torch
from helpers import mlp, regression
from torch import nn

import torch_alas

fit, solve = (partial(call, progress=False) for call in (torch_alas.fit, torch_alas.solve))


def classes(rows, width, count, shared=1):
    x = torch.randn(rows, width) + shared * torch.randn(rows, 1)  # Only these are sampled.
    return x, (x[:, :count] + torch.randn(rows, count)).argmax(1)


def head(rows=300, width=6, count=3, shared=1, **options):
    model, data = nn.Linear(width, count), classes(rows, width, count, shared)
    return model, partial(fit, model, nn.CrossEntropyLoss(), *data, **options)


def net(rows=300, widths=(3, 5, 1), loss=nn.functional.mse_loss, extra=(), unit=1, **options):
    model, data = nn.Sequential(*extra, *mlp(*widths)).double(), regression(rows, widths[0])
    data = [unit * each for each in data]
    return model, partial(fit, model, loss, *data, **{"max_steps": 9} | options)


def unfreezing():
    model, call = net(validation=0.2, max_steps=12)
    model[0].requires_grad_(False)

    def run(callback=None, **options):
        def unfreeze(record):
            if record.loss - record.new_loss < 0.02 * record.loss:
                model.requires_grad_(True)
            return callback and callback(record)

        return call(callback=unfreeze, **options)

    return model, run


def pinn(draw=lambda n: torch.rand(n, 1), rate=1.0, **options):
    model, zero = mlp(1, 6, 6, 1), torch.zeros(1, 1).double()

    def equations(t):
        return torch.autograd.grad(model(t).sum(), t, create_graph=True)[0] + rate * model(t)

    options = {"conditions": lambda: model(zero.to(model[0].bias)) - 1, "max_steps": 7} | options
    return model, partial(solve, model, equations, draw, **options)


def with_own_generator():
    generator = np.random.default_rng(0)
    return pinn(lambda n: generator.random((n, 1)))


def conflicting():
    model, call = pinn(max_steps=28)
    return model, partial(call, conditions=lambda: model(torch.eye(2, 1).to(model[0].bias)) - 1)


RUNS = {
    "dense head": partial(head, weight_decay=1e-3),
    "sampled head": partial(head, 5000, 200, 20, weight_decay=1e-3, max_steps=5),
    "secant head": partial(head, 400, 130, 8, shared=0, weight_decay=1e-3),
    "head with bounds": partial(head, bounds=(-0.5, 0.5), max_steps=12),
    "decay": partial(head, width=150, weight_decay="auto"),
    "decay, held-out rows": partial(head, weight_decay="auto", validation=0.3),
    "decay, kinks": partial(net, 60, (3, 1), nn.L1Loss(), weight_decay="auto", max_steps=45),
    "decay, net": partial(net, weight_decay="auto", max_steps=45),
    "growing batches": partial(net, 9000, loss=nn.HuberLoss(), validation=0.2, max_steps=14),
    "gauss-newton": partial(net, 13_000, hessian="gauss-newton"),
    "kronecker": partial(net, 3000, (3, 30, 30, 1), validation=0.5, hessian="kronecker"),
    "whitened": partial(net, 3000, (3, 30, 30, 1), validation=0.1),
    "whitened, to its own end": partial(net, 60, (3, 30, 30, 1), max_steps=None),
    "whitened, odd units": lambda: net(
        300, (3, 30, 30, 1), lambda z, y: (z - y).abs().mean(), unit=1e3
    ),
    "decay, five folds": partial(head, 60, weight_decay="auto"),
    "published": partial(net, 3000, variant="practical"),
    "dropout and batch norm": lambda: net(extra=[nn.BatchNorm1d(3), nn.Dropout(0.1)]),
    "early stopping": partial(net, 40, (3, 20, 1), validation=0.5, max_steps=None),
    "unfreezing": unfreezing,
    "pinn": pinn,
    "pinn, NumPy's stream": partial(pinn, lambda n: np.random.rand(n, 1)),
    "pinn, Python's stream": partial(
        pinn, lambda n: np.array([[random.random()] for _ in range(n)])
    ),
    "pinn, horizon": partial(pinn, rate=-12.0, time=0, max_steps=24),
    "pinn, detour": conflicting,
    "pinn, its own generator": with_own_generator,
}


class Scaled(nn.Module):
    """A loss with a parameter, which format 1's runs did not train."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()).double())

    def forward(self, z, y):
        return (self.scale * z - y).square().mean()


class Jittered(torch.utils.data.TensorDataset):
    def __getitem__(self, index):
        x, y = super().__getitem__(index)
        return x + 0.1 * torch.randn_like(x), y


def behind_a_frozen_norm():
    return nn.Sequential(nn.BatchNorm1d(3).double().requires_grad_(False), mlp(3, 1))


def shuffled(x, y):
    return [torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 20, shuffle=True)]


def on_exact_data(model, copies=1, loss=nn.MSELoss, wrap=lambda *data: data, **options):
    """The data is the same on every machine, as a saved file needs it to be."""
    x = (torch.arange(180) ** 3 % 61 / 32 - 1).view(60, 3).repeat(copies, 1)
    y = x[:, :1] * x[:, 1:2] + x[:, 2:]
    return model, partial(fit, model, loss(), *wrap(x, y), max_steps=12, **options)


# Each was stopped after three steps, and its file kept as fixtures/run-v<version>-<name>.pt.
SAVED = {
    "decay": lambda: on_exact_data(mlp(3, 1), weight_decay="auto"),
    "net": lambda: on_exact_data(mlp(3, 4, 1), validation=0.25),
    "copies": lambda: on_exact_data(mlp(3, 4, 1), 3, Scaled, validation=0.25),
    "pinn": pinn,
    "ranks": pinn,  # Two ranks saved it, when they still shared the points.
    "averaged": lambda: on_exact_data(mlp(3, 4, 1), weight_decay="auto"),
    "wide": lambda: on_exact_data(mlp(3, 24, 24, 1), validation=0.25),
    "fresh": lambda: on_exact_data(mlp(3, 4, 1), wrap=lambda *data: [Jittered(*data)]),
    "loader": lambda: on_exact_data(mlp(3, 4, 1), wrap=shuffled),
    "frozen": lambda: on_exact_data(behind_a_frozen_norm()),
}


def built(make, seed=0):
    for seeded in torch.manual_seed, np.random.seed, random.seed:
        seeded(seed)
    return make()


def stop_after(steps, error=None):
    """A callback that ends the run, by raising ``error`` or else by asking."""
    seen = []

    def callback(record):
        seen.append(record)
        if error and len(seen) == steps:
            raise error
        return len(seen) == steps

    return callback
