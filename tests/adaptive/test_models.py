"""The structured models, and the choice among them."""

import copy
import io
import math

import pytest
import torch
from helpers import (
    STRUCTURED,
    assert_unchanged,
    flat,
    mlp,
    mse,
    quiet,
    reference_derivatives,
    regression,
    snapshot,
    train,
)
from scipy.optimize import linprog
from sklearn.datasets import load_diabetes
from torch import nn
from torch.nn import functional

from torch_alas import ALAS, fit
from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.batch.sampled import sampled_batch
from torch_alas.engine.curvature.kronecker import factors as kronecker
from torch_alas.engine.curvature.kronecker.plane import curvature_between
from torch_alas.engine.objective.evaluation import Objective
from torch_alas.engine.objective.ranks import BatchRanks

structured = pytest.mark.parametrize("hessian", STRUCTURED)


def adaptive(model, hessian="auto", **options):
    return ALAS(model.parameters(), variant="adaptive", hessian=hessian, **options)


def measure(model, closure, method, *arguments):
    groups = adaptive(model).param_groups
    parameters = FlatParameters(groups)
    objective = Objective(closure, None, parameters, BatchRanks(None, 1.0, parameters), True)
    with sampled_batch(objective, read_options(groups), step=0) as batch:
        return batch.measure(method, *arguments)


LOSSES = {
    "squares": lambda z, y: (z - y[:, None]).square().mean(),
    "softmax": functional.cross_entropy,
    "poisson": lambda z, y: (z.exp() - y[:, None] * z).mean(),
}


@pytest.mark.parametrize("name", LOSSES)
def test_the_plane_has_the_gauss_newton_matrix(name):
    model, x, y = mlp(3, 4, 3), regression(9)[0], torch.arange(9) % 3
    z, vectors = model(x), torch.randn(2, 31).double()
    rows = [
        torch.autograd.grad(each, list(model.parameters()), retain_graph=True)
        for each in z.view(-1)
    ]
    moves = torch.stack([torch.cat([part.reshape(-1) for part in row]) for row in rows]) @ vectors.T
    leaf = z.detach().requires_grad_()
    curvature = reference_derivatives(lambda: LOSSES[name](leaf, y), [leaf])[1]
    found = measure(model, lambda: LOSSES[name](model(x), y), curvature_between, vectors)
    torch.testing.assert_close(found, moves.T @ curvature @ moves)


@pytest.mark.parametrize("name", LOSSES)
def test_the_factors_give_the_hessian_where_it_is_a_kronecker_product(name):
    model, x, y = mlp(2, 3), regression(20_000, 2)[0] + 1, torch.arange(20_000) % 3
    nn.init.zeros_(model[0].weight)

    def closure():
        return LOSSES[name](model(x), y)

    layers = measure(model, closure, kronecker.find_layers)
    s, a = measure(model, closure, kronecker.measure_factors, layers, 0, False)
    order = [0, 1, 6, 2, 3, 7, 4, 5, 8]
    hessian = reference_derivatives(closure, list(model.parameters()))[1][order][:, order]
    assert (torch.kron(s, a) - hessian).norm() < 0.03 * hessian.norm()


@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-6), (torch.float32, 1e-3)])
def test_a_pinn_with_an_unknown_coefficient(dtype, error):
    model, x = mlp(1, 12, 12, 1, dtype=dtype), torch.linspace(0, 2, 40, dtype=dtype)[:, None]
    model.rate = nn.Parameter(torch.ones((), dtype=dtype))

    def closure():
        t = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(model(t).sum(), t, create_graph=True)
        return (slope + model.rate * model(t)).square().mean() + mse(
            model, x[:11:10], (-2 * x[:11:10]).exp()
        )()

    with quiet():
        records = train(adaptive(model), closure, 40)
    assert records[5].hessian == "gauss-newton" and abs(model.rate - 2) < error
    assert all(record.new_loss <= record.loss for record in records)


@pytest.mark.parametrize("noise, expected", [(0, "gauss-newton"), (0.5, "whitened")])
def test_auto_takes_gauss_newton_only_where_the_loss_gets_near_zero(noise, expected):
    model = mlp(2, 24, 24, 1, dtype=torch.float32)
    optimizer = adaptive(model)
    for _ in range(300):
        x = torch.rand(128, 2)
        optimizer.step(mse(model, x, x.sum(1, True).sin() + noise * torch.randn(128, 1)))
    assert optimizer.last_step.hessian == expected
    assert optimizer.last_step.loss < 1e-6 + 1.5 * noise**2


@pytest.mark.parametrize("hessian", ["layered", "matrix-free", *STRUCTURED])
@pytest.mark.parametrize("signal", [0.3, 1])
def test_sixteen_rows_are_safe(hessian, signal):
    x, model = torch.randn(2400, 6), mlp(6, 10, 1, dtype=torch.float32)
    y = signal * (x[:, :1] * 2 + x[:, 1:2].sin()) + torch.randn(2400, 1)
    start, optimizer = mse(model, x, y)(), adaptive(model, hessian)
    for batch in zip(x.split(16), y.split(16), strict=True):
        optimizer.step(mse(model, *batch))
    assert mse(model, x, y)() < min(start, 1.3)


def test_a_long_run_on_large_noisy_batches_stays_at_the_noise():
    """With rare features, which one batch hardly fixes."""
    x, model = (torch.rand(4096, 40) < torch.logspace(-3, -0.5, 40)).float(), mlp(40, 3, 1).float()
    y = x[:, -8:].sum(1, True).tanh() + 0.5 * torch.randn(4096, 1)
    optimizer = adaptive(model)
    for _ in range(400):
        rows = torch.randperm(4096)[:512]
        optimizer.step(mse(model, x[rows], y[rows]))
    assert optimizer.last_step.hessian == "gauss-newton"
    assert mse(model, x, y)() < 0.5**2 * (1 - len(flat(model)) / len(x))  # A least-squares fit's.
    assert flat(model).abs().max() < 100


def test_other_layers_and_wide_sides_get_diagonals(monkeypatch):
    monkeypatch.setattr(kronecker, "MAX_SIDE", 30)
    layers = nn.Embedding(9, 8), nn.Conv1d(5, 6, 3), nn.Tanh(), nn.Flatten(), nn.LayerNorm(36)
    model, x = (
        nn.Sequential(*layers, mlp(36, 16, 3, dtype=torch.float32)),
        torch.randint(9, (300, 5)),
    )
    optimizer = ALAS(model.parameters(), hessian="kronecker")
    records = train(optimizer, lambda: functional.cross_entropy(model(x), x[:, 0] % 3), 25)
    assert records[-1].hessian == "kronecker" and records[-1].new_loss < 0.01


@structured
def test_named_where_they_cannot_be(hessian):
    x = torch.ones(2, requires_grad=True)
    with pytest.raises(ValueError, match="variant='adaptive'"):
        ALAS([x], variant="practical", hessian=hessian)
    with pytest.raises(ValueError, match="does not apply here"):
        ALAS([x], variant="adaptive", hessian=hessian).step(lambda: x.cosh().sum())


@structured
def test_a_saddle_is_left_and_a_minimum_confirmed_by_the_exact_hessian(hessian):
    model = nn.Sequential(nn.Linear(1, 1, bias=False), nn.Linear(1, 1, bias=False)).double()
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    optimizer, x = adaptive(model, hessian, patience=0), regression(inputs=1)[0]
    records = train(optimizer, mse(model, x, 2 * x), 25)
    assert records[0].kind == "negative_curvature" and optimizer.converged
    assert flat(model).prod().item() == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("hessian", ["auto", *STRUCTURED])
@pytest.mark.parametrize("repeats", [False, True])
def test_resuming_and_failing_change_nothing(hessian, repeats):
    model, x = mlp(2, 24, 24, 1, dtype=torch.float32), torch.rand(40, 50, 2)
    batches = [(each, each.sum(1, True).sin()) for each in (x[:1].expand_as(x) if repeats else x)]
    optimizer = adaptive(model, hessian)
    for batch in batches[:14]:
        optimizer.step(mse(model, *batch))
    torch.save(optimizer.state_dict(), stream := io.BytesIO())
    twin, calls = copy.deepcopy(model), iter([None])
    resumed, before = adaptive(twin), snapshot(twin)
    resumed.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    with pytest.raises(ZeroDivisionError):
        resumed.step(lambda: mse(twin, *batches[14])() * (1 / (next(calls, 0) is None)))
    assert_unchanged(twin, before)
    with quiet():
        for batch in batches[14:28]:
            optimizer.step(mse(model, *batch))
            resumed.step(mse(twin, *batch))
    assert torch.equal(flat(twin), flat(model))


@pytest.mark.parametrize(
    "above, below", [(1, 1), (0.9, 0.1), (1, 0)], ids=["l1", "quantile", "hinge"]
)
def test_kinked_losses_on_unscaled_features_reach_the_linear_programs_optimum(above, below):
    x, y = map(torch.tensor, load_diabetes(return_X_y=True, scaled=False))
    signs = torch.ones_like(y) if below else (y - 140).sign()
    y, rows = y if below else torch.ones_like(y), len(y)
    design = signs[:, None] * functional.pad(x, (0, 1), value=1)
    costs = [0] * 11 + [above / rows] * rows + [below / rows] * rows
    equations = torch.cat([design, torch.eye(rows), -torch.eye(rows)], 1)
    best = linprog(
        costs, A_eq=equations, b_eq=y, bounds=[(None, None)] * 11 + [(0, None)] * 2 * rows
    ).fun

    def loss(output, target):
        errors = target - signs.float() * output[:, 0]
        return torch.maximum(above * errors, -below * errors).mean()

    history = fit(nn.Linear(10, 1), loss, x, y, progress=False)
    assert math.isclose(history[-1].new_loss, best, rel_tol=0.01) and history.reason == "converged"


def test_a_relu_net_goes_on_past_its_kinks():
    model, (x, y) = (
        mlp(3, 24, 24, 1, activation=nn.ReLU, dtype=torch.float32),
        regression(900, 3, torch.float32),
    )
    records = train(adaptive(model, "kronecker"), mse(model, x, y), 200)
    assert {record.status for record in records} == {"accepted"}
    assert max(record.backtracks for record in records) > 2


@pytest.mark.parametrize("form", ["curve", "penalised"])
def test_other_kinked_losses_take_secant_steps(form):
    t, p = torch.linspace(0, 100, 41).double(), torch.tensor([1, 0.0]).double().requires_grad_()
    y, design = 50 * (-0.02 * t).exp() + 30 * (t % 25 == 0), torch.stack([t, t**0], 1)
    losses = {
        "curve": lambda: (p[0] * (p[1] * t).exp() - y).abs().mean(),
        "penalised": lambda: (design @ p - (50 - 0.02 * t)).abs().mean() + 1e-6 * p.square().sum(),
    }
    records = train(ALAS([p], variant="adaptive"), losses[form], 80)
    assert records[1].hessian == "secant"
    assert sorted(p.tolist()) == pytest.approx([-0.02, 50], rel=1e-4)
