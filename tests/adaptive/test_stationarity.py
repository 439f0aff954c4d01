"""With ``eps=None``, the adaptive variant stops at a minimiser, and only there, in any units."""

import pytest
import torch
from helpers import point, quiet, train
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional

from scripts.harness import nist_problems
from torch_alas import ALAS

pytestmark = pytest.mark.filterwarnings("error:ALAS")


def converges(parameters, closure, steps=200, **options):
    optimizer = ALAS(parameters, variant="adaptive", patience=0, **options)
    for _ in range(steps):
        optimizer.step(closure)
        if optimizer.converged:
            return True
    return False


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_nists_fits_converge_at_the_certified_residual_and_nowhere_else(scale, data):
    reached = 0
    for name in nist_problems.MODELS:
        problem = nist_problems.load(name, data)
        b = problem.starts[1].clone().requires_grad_()

        def closure(b=b, problem=problem):
            return (scale * (problem.model(b, problem.x) - problem.y)).square().sum()

        if converges([b], closure, 300):
            assert problem.is_solved(b.detach()), name
            reached += 1
    assert reached >= 26


@pytest.mark.parametrize("hessian", ["auto", "matrix-free"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("height, rate", [(1, 1), (1e-9, 1), (1e2, 1e-7), (1e-6, 1e5)])
def test_a_decay_curve_in_any_units(height, rate, dtype, hessian):
    t, noise = torch.linspace(0, 10, 100).double(), 0.01 * torch.randn(100).double()
    y, reference = 2.5 * (-0.4 * t).exp() + noise, point(2.5, 0.4)
    for _ in range(20):  # Gauss-Newton by hand, in plain units.
        decay = (-reference[1] * t).exp().detach()
        matrix = torch.stack([decay, -reference[0].item() * t * decay], 1)
        reference = reference + torch.linalg.pinv(matrix) @ (y - reference[0] * decay)
    units = torch.tensor([height, rate], dtype=dtype)
    p, t, y = units.clone().requires_grad_(), (t / rate).to(dtype), (y * height).to(dtype)
    assert converges([p], lambda: (p[0] * (-p[1] * t).exp() - y).square().mean(), hessian=hessian)
    tolerance = 1e-3 if dtype == torch.float32 else 1e-7
    assert (p / units).tolist() == pytest.approx(reference.tolist(), rel=tolerance)


def test_a_large_problem_whose_scales_hide_half_of_the_gain():
    scales = torch.tensor([1.0, 1e-12]).double().repeat(150)
    p = torch.zeros(300, dtype=torch.float64, requires_grad=True)
    assert converges([p], lambda: 1 + (scales * p - 1).cosh().sum(), hessian="matrix-free")
    assert (scales * p - 1).abs().max() < 1e-6


def test_rare_events_have_a_small_gradient_long_before_the_optimum():
    x, model = torch.randn(30_000, 2).double(), nn.Linear(2, 1).double()
    y = torch.bernoulli((x[:, :1] - x[:, 1:] - 8).sigmoid())
    loss = functional.binary_cross_entropy_with_logits
    assert converges(model.parameters(), lambda: loss(model(x), y))
    peer = LogisticRegression(C=1e12, tol=1e-12, solver="newton-cg").fit(x, y[:, 0])
    assert model.bias.item() == pytest.approx(peer.intercept_[0], rel=1e-5)


@pytest.mark.parametrize("height", [1e-20, 1, 1e12])
@pytest.mark.parametrize("width", [1e-8, 1, 1e8])
def test_a_saddle_is_left_in_any_units(height, width):
    x = point(0, 0)
    assert converges([x], lambda: height * (x[0] ** 2 + ((x[1] / width) ** 2 - 1) ** 2 + 1))
    assert abs(x[1].item()) == pytest.approx(width, rel=1e-6)


@pytest.mark.parametrize("rate", [100, 5000], ids=["tiny gradient", "zero gradient"])
def test_a_plateau_is_not_a_minimum(rate):
    t, p, unused = torch.linspace(1, 10, 20).double(), point(1, rate), point(7)
    y = 2 * (1 - (-0.5 * t).exp())
    assert converges([p, unused], lambda: (p[0] * (1 - (-p[1] * t).exp()) - y).square().sum())
    assert [*p.tolist(), unused.item()] == pytest.approx([2, 0.5, 7])


@pytest.mark.parametrize("power", [2, 4])
@pytest.mark.parametrize("centre", [0, 1])
def test_a_loss_of_zero_is_an_optimum(centre, power):
    x = point(3)
    assert converges([x], lambda: ((x - centre) ** power).sum())
    assert x.item() == pytest.approx(centre, abs=1e-12)


def test_a_redundant_parameter_is_no_stall():
    x, model = torch.randn(200, 3), nn.Sequential(nn.Linear(3, 1), nn.BatchNorm1d(1))
    y = x[:, :1] + torch.randn(200, 1)
    assert converges(model.parameters(), lambda: functional.mse_loss(model(x), y))


def test_a_wrong_gradient_is_a_stall_in_any_units():
    for scale in (1e-20, 1, 1e20):
        x = point(0.1)
        with quiet():
            optimizer = ALAS([x], variant="adaptive")
            (record,) = train(optimizer, lambda: scale * (x**2 + (x != 0.1)).sum(), 1)  # noqa: B023
        assert record.status == "no_decrease"


def test_a_number_keeps_its_meaning_and_the_published_variants_their_default():
    x = point(1e-7)
    assert converges([x], lambda: (x**2).sum(), 1, eps=1e-5) and x.item() == 1e-7
    assert not converges([x], lambda: (x**2).sum(), 1)
    groups = [{"params": [x]}, {"params": [point(1)]}]
    assert [group["eps"] for group in ALAS(groups, variant="practical").param_groups] == [
        1e-5,
        1e-5,
    ]
    assert ALAS([x], variant="adaptive").param_groups[0]["eps"] is None


@pytest.mark.parametrize("start", [0.0, 1e-7])
def test_with_a_tolerance_a_saddle_is_still_left(start):
    p = point(start, 0.0)
    optimizer = ALAS([p], variant="adaptive", eps=1e-5, patience=0)
    records = train(optimizer, lambda: p[0] ** 2 + (p[1] ** 2 - 1) ** 2, 15)
    assert records[0].kind == "negative_curvature" and optimizer.converged
    assert p.abs().tolist() == pytest.approx([0, 1], abs=1e-5)
