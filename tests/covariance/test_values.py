"""`covariance`, against SciPy, NIST's certified deviations, and closed forms."""

import warnings

import numpy as np
import pytest
import torch
from helpers import point
from scipy.optimize import curve_fit
from torch import nn
from torch.nn import functional

from scripts.harness import nist_problems
from torch_alas import covariance, fit


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("is_absolute", [False, True])
@pytest.mark.parametrize("units", [(1, 1), (1e-15, 1e12)])
def test_it_agrees_with_curve_fit_in_any_units(units, is_absolute):
    t, units = torch.linspace(0, 4, 50).double(), torch.tensor(units, dtype=torch.float64)
    y = 3 * torch.exp(-t) + 0.1 * torch.randn(50)
    best, expected = curve_fit(
        lambda t, a, b: a * np.exp(-b * t), t.numpy(), y.numpy(), absolute_sigma=is_absolute
    )
    p = (torch.tensor(best) * units).requires_grad_()
    p.grad, before = torch.ones_like(p), p.detach().clone()

    def residuals():
        a, b = p / units
        return list((a * torch.exp(-b * t) - y).split(30))

    with torch.no_grad():
        found = covariance([p], residuals=residuals, absolute_sigma=is_absolute)
    np.testing.assert_allclose(found / units / units[:, None], expected, rtol=1e-4)
    assert torch.equal(p, before) and p.grad.tolist() == [1, 1]


def test_nists_certified_deviations(data):
    refused = []
    for name in nist_problems.MODELS:
        problem = nist_problems.load(name, data)
        b = problem.solution.clone().requires_grad_()
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            try:
                found = covariance(b, residuals=lambda p=problem, b=b: p.model(b, p.x) - p.y)
            except ValueError:
                refused.append(name)
                continue
        assert not heard and torch.allclose(found.diagonal().sqrt(), problem.deviations, 5e-4, 0)
    assert refused == ["Lanczos1"]  # Its residuals are below the rounding of the certified values.


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("family", ["logistic", "poisson", "normal"])
def test_the_closed_forms_of_regressions(family, dtype):
    x, model = torch.randn(500, 3, dtype=dtype), nn.Linear(3, 1).to(dtype)
    draw, loss_fn, variance = {
        "logistic": (
            lambda z: z.sigmoid().bernoulli(),
            nn.BCEWithLogitsLoss(reduction="sum"),
            lambda z: z.sigmoid() * (-z).sigmoid(),
        ),
        "poisson": (
            lambda z: torch.poisson(z.exp()),
            nn.PoissonNLLLoss(reduction="sum"),
            torch.exp,
        ),
        "normal": (torch.normal, functional.mse_loss, torch.ones_like),
    }[family]
    y = draw(x[:, :1] / 2)
    fit(model, loss_fn, x, y)
    options = dict(nll=lambda: loss_fn(model(x), y))
    if family == "normal":
        options = dict(residuals=lambda: model(x) - y, absolute_sigma=True)
    design = functional.pad(x, (0, 1), value=1).double()
    expected = (design.T @ (variance(model(x)).detach() * design)).inverse()
    torch.testing.assert_close(
        covariance(model.parameters(), **options), expected, rtol=1e-4, atol=1e-8
    )


@pytest.mark.parametrize("kind", ["residuals", "nll"])
def test_parameters_that_cannot_be_told_apart(kind):
    t, y = torch.linspace(-1, 1, 21).double(), torch.randn(21).double()
    p, unused = point(2.0, (t @ y / (t @ t)).item() / 2, y.mean().item()), point(1.0)

    def residuals():
        return p[0] * p[1] * t + p[2] - y

    closure = residuals if kind == "residuals" else lambda: residuals().square().sum() / 2
    with pytest.warns(RuntimeWarning, match=r"determine p\[0\], p\[1\], other\[0\], so"):
        found = covariance([("p", p), ("other", unused)], **{kind: closure}, absolute_sigma=True)
    assert found.diagonal().tolist() == pytest.approx([torch.inf, torch.inf, 1 / 21, torch.inf])


@pytest.mark.parametrize(
    "options",
    [
        lambda p, y: dict(residuals=lambda: p - 3 - y),
        lambda p, y: dict(nll=lambda: (p - 3 - y).square().sum()),
        lambda p, y: dict(nll=lambda: p.cos().sum()),
    ],
)
def test_away_from_a_minimum(options):
    p = point(0.0)
    with pytest.raises(ValueError, match="away from a minimum"):
        covariance([p], **options(p, torch.randn(30).double()))


def test_a_standard_error_from_the_minimum_is_nearly_right():
    y = torch.randn(200).double()
    p = point((y.mean() + y.std() / 200**0.5).item())
    with pytest.warns(RuntimeWarning, match="away from a minimum"):
        found = covariance([p], residuals=lambda: p - y)
    assert found.item() == pytest.approx(y.var().item() / 200, rel=0.01)


@pytest.mark.filterwarnings("error")
def test_an_exact_fit_is_at_its_minimum():
    p, t = point(0.1, 0.7), torch.linspace(0, 1, 30).double()
    found = covariance([p], residuals=lambda: p[0] + p[1] * t - (1 + 7 * t) / 10)
    assert found.abs().max() < 1e-30


@pytest.mark.parametrize(
    "size, options, message",
    [
        (2, lambda p: {}, "exactly one"),
        (2, lambda p: dict(residuals=p.sum, nll=p.sum), "exactly one"),
        (2, lambda p: dict(residuals=p - 1), "needs a function"),
        (2, lambda p: dict(residuals=lambda: p - 1), "too few rows"),
        (2, lambda p: dict(nll=lambda: p - 1), "must be a scalar"),
        (2, lambda p: dict(residuals=lambda: torch.ones(9)), "not connected"),
        (2, lambda p: dict(residuals=lambda: p.repeat(3).sqrt()), "not finite"),
        (10**6, lambda p: dict(nll=p.sum), "would not fit in memory"),
    ],
)
def test_what_is_refused(size, options, message):
    p = torch.zeros(size, requires_grad=True)
    with pytest.raises((TypeError, ValueError), match=message):
        covariance([p], **options(p))
