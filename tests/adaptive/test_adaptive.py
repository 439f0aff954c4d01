from math import sqrt

import pytest
import torch
from helpers import flat, mlp, mse, point, regression, train
from torch import nn

from scripts import nist
from scripts.harness import nist_problems
from torch_alas import ALAS

pytestmark = pytest.mark.filterwarnings("error:ALAS")


def adaptive(parameters, **options):
    return ALAS(parameters, variant="adaptive", **options)


@pytest.mark.parametrize("curvature", [3, -3])
def test_the_step_is_damped_newton_on_the_absolute_curvature(curvature, device):
    # g = 1 and M = 0.01, so the shift is 0.1.
    x = point(0)
    adaptive([x]).step(lambda: (x + curvature / 2 * x**2).sum())
    assert x.item() == pytest.approx(-1 / 3.1)


def test_the_hessian_closure_sets_the_curvature(device):
    x = point(0)
    adaptive([x]).step(lambda: (x + x**2).sum(), lambda: (50 * x + 2 * x**2).sum())
    assert x.item() == pytest.approx(-1 / 4.1)


@pytest.mark.parametrize("start", [(0, 0), (1, 0)], ids=["at the saddle", "on its stable line"])
def test_escapes_a_saddle(start, device):
    x = point(*start)
    records = train(adaptive([x]), lambda: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 4, 25)
    assert "negative_curvature" in [record.kind for record in records]
    assert x.abs().tolist() == pytest.approx([0, sqrt(2)], abs=1e-6)


def test_an_averaged_or_reused_hessian_cannot_hide_a_saddle(device):
    x = point(0)
    optimizer = adaptive([x], patience=0)
    for index in range(32):
        optimizer.step(lambda: ((x - (-1) ** index) ** 2).sum())  # noqa: B023
    centre = x.item()
    optimizer.step(lambda: ((x - centre) ** 4 - (x - centre) ** 2).sum())
    assert optimizer.last_step.kind == "negative_curvature" and not optimizer.converged


def test_noise_shortens_the_steps_and_a_repeated_batch_restores_them(device):
    model, x = nn.Linear(10, 1, bias=False).double(), torch.randn(300, 30, 10).double()
    y = x.sum(2, keepdim=True) + torch.randn(300, 30, 1)
    optimizer = adaptive(model.parameters())
    for batch in zip(x, y, strict=True):
        optimizer.step(mse(model, *batch))
    assert optimizer.last_step.step_size < 0.2
    assert (model.weight - 1).norm() < 0.2  # One batch's own solution is off by about 0.7.
    assert train(optimizer, mse(model, *batch), 1)[0].step_size == 1


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_badly_scaled_least_squares_converges_in_a_few_steps(dtype, device):
    x = (torch.randn(100, 3) * torch.tensor([1e-3, 1, 1e3])).to(dtype)
    y = (x @ x.new_tensor([[1e3], [1], [1e-3]])) + torch.randn(100, 1).to(dtype)
    model = nn.Linear(3, 1, bias=False).to(dtype)
    optimizer = adaptive(model.parameters(), patience=0)
    train(optimizer, mse(model, x, y), 15)
    best = (x.double() @ torch.linalg.lstsq(x.double(), y.double()).solution - y).square().mean()
    assert optimizer.converged
    assert mse(model, x, y)().item() == pytest.approx(best.item(), rel=1e-5)


def test_one_enormous_loss_does_not_blunt_later_steps(device):
    x = torch.zeros(1, requires_grad=True)
    optimizer = adaptive([x])
    optimizer.step(lambda: 1e20 * ((x - 5) ** 2).sum())
    train(optimizer, lambda: ((x - 1) ** 2).sum(), 15)
    assert x.item() == pytest.approx(1, abs=1e-5)


def test_goes_on_after_the_model_changes_dtype():
    model, (x, y) = mlp(3, 2, 1, dtype=torch.float32), regression(dtype=torch.float32)
    optimizer = adaptive(model.parameters())
    train(optimizer, mse(model, x, y), 2)
    model.double()
    assert train(optimizer, mse(model, x.double(), y.double()), 1)[0].status == "accepted"
    assert flat(model).dtype == torch.float64


@pytest.mark.parametrize("name", nist_problems.MODELS)
def test_reaches_nists_certified_residual_from_both_starts(name, data):
    problem = nist_problems.load(name, data)
    # The certified values have 11 digits, which limits how well they reproduce a tiny residual.
    assert problem.residual(problem.solution) == pytest.approx(problem.certified, 1e-6, 1e-19)
    for start in problem.starts:
        assert nist.timed(nist.SOLVERS["ALAS adaptive"], problem, start) is not None


@pytest.mark.parametrize("change, is_repeated", [(2e-15, True), (1e-12, False)])
def test_a_batch_is_repeated_to_within_rounding(change, is_repeated):
    # An overshoot reverses the next step. That shortens it, unless the batch is the same.
    x = point(1)
    optimizer = ALAS([x], lr=1.5, variant="adaptive")
    optimizer.step(lambda: (x**2).sum())
    optimizer.step(lambda: (x**2).sum() * (1 + change))
    assert (optimizer.last_step.step_size == 1.5) == is_repeated
