"""`covariance` on Jacobians and Hessians that could mislead, against dense float64 algebra."""

import warnings

import numpy as np
import pytest
import torch
from helpers import Counted, NumpyExp, mlp, point, reference_derivatives
from torch import nn
from torch.nn import functional

from torch_alas import ALAS, ALASWarning, covariance, fit
from torch_alas.curves.uncertainty import residuals as by_residuals

pytestmark = pytest.mark.filterwarnings("error")


def reference(parameters, residuals):
    """(JᵀJ)⁻¹, with a backward pass for each row."""
    options = dict(retain_graph=True, materialize_grads=True)
    rows = (torch.autograd.grad(r, parameters, **options) for r in residuals().flatten())
    jacobian = torch.stack([torch.cat([g.flatten() for g in row]) for row in rows]).double()
    return (jacobian.T @ jacobian).inverse()


def anywhere(parameters, **closure):
    """The covariance for known noise, at parameters that need not have been fitted."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*away from a minimum")
        return covariance(parameters, **closure, absolute_sigma=True)


def assert_correlated_alike(found, right, tolerance):
    errors = right.diagonal().sqrt()
    assert ((found - right) / errors / errors[:, None]).abs().max() < tolerance


@pytest.mark.parametrize("written_out", [0, 2**24])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "mixed",
    [
        lambda u: u,
        lambda u: u + 0.8 * functional.pad(u, (0, 0, 1, -1)),
        lambda u: u + 0.01 * u.roll(1, 0),
        lambda u: u.cumsum(0),
        lambda u: u - u.mean(0) / 2,
    ],
)
def test_rows_that_interact_beside_a_large_column(mixed, dtype, written_out, monkeypatch):
    monkeypatch.setattr(by_residuals, "_WRITTEN_OUT", written_out)
    large, small = 1e9 * torch.randn(60, 1, dtype=dtype), torch.randn(60, 2, dtype=dtype)
    a, b = nn.Linear(1, 1).to(dtype), nn.Linear(2, 1, bias=False).to(dtype)
    parameters = [a.weight, a.bias, b.weight]

    def residuals():
        return a(large) + mixed(b(small))

    found = anywhere(parameters, residuals=residuals)
    assert_correlated_alike(found, reference(parameters, residuals), 1e-4)


def test_a_large_jacobian_is_held_as_factors(monkeypatch):
    model, x = mlp(2, 2, 2), 2 * torch.randn(50, 2).double()
    parameters = list(model.parameters())
    right = reference(parameters, lambda: model(x))
    monkeypatch.setattr(by_residuals, "_WRITTEN_OUT", 0)
    monkeypatch.setattr(by_residuals, "by_columns", None)
    monkeypatch.setattr(by_residuals, "by_rows", None)
    found = anywhere(parameters, residuals=lambda: [model(x[:20]), model(x[20:]).T])
    assert_correlated_alike(found, right, 1e-6)


def test_residuals_through_a_function_with_only_a_first_derivative():
    t, p = torch.linspace(0, 2, 30).double(), point(1.5, -1.0)
    found = anywhere([p], residuals=lambda: p[0] * NumpyExp.apply(p[1] * t) + p[1])
    assert_correlated_alike(found, reference([p], lambda: p[0] * (p[1] * t).exp() + p[1]), 1e-9)


@pytest.mark.parametrize("units", [(1, 1), (1e8, 1e-8), (1e-8, 1e8)])
def test_a_wrong_second_derivative_is_named_in_any_units(units):
    t, units = torch.linspace(0, 2, 50).double(), torch.tensor(units, dtype=torch.float64)
    p = (point(0.0, 0.0).detach() * units).requires_grad_()

    def nll(exp):
        a, b = p / units
        return (exp(b * t) - b * t).sum() + a * a + b * b

    with pytest.raises(ValueError, match="NumpyExp"):
        covariance([p], nll=lambda: nll(NumpyExp.apply))

    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.exp()

        @staticmethod
        def backward(context, adjoint):
            return adjoint * context.saved_tensors[0].exp()

    right = reference_derivatives(lambda: nll(torch.exp), [p])[1].inverse()
    assert_correlated_alike(covariance([p], nll=lambda: nll(Exp.apply)), right, 1e-9)


JOINS = {
    "cat": lambda model, x: torch.cat([model(part) for part in x.split(16)]),
    "cat with constants": lambda model, x: torch.cat([x[:5, :1], *map(model, x.split(16))])[5:],
    "list": lambda model, x: [model(part) for part in x.split(16)],
    "stack": lambda model, x: torch.stack([model(part) for part in x.split(16)], 1),
    "series": lambda model, x: model(x.view(4, -1, 3))[..., 0],
    "times": lambda model, x: model(x.view(-1, 4, 3))[..., 0].T,
}


@pytest.mark.parametrize("written_out", [0, 2**24])
@pytest.mark.parametrize("join", JOINS)
def test_the_work_is_linear_in_the_rows_however_they_come(join, written_out, monkeypatch):
    monkeypatch.setattr(by_residuals, "_WRITTEN_OUT", written_out)
    model, counts = nn.Linear(3, 1).double(), []
    for rows in 640, 2560:
        x = torch.randn(rows, 3).double()
        with Counted() as work:
            found = anywhere(model.parameters(), residuals=lambda x=x: JOINS[join](model, x))
        design = functional.pad(x, (0, 1), value=1)
        assert_correlated_alike(found, (design.T @ design).inverse(), 1e-10)
        counts.append(work.numbers)
    assert counts[1] < 4.5 * counts[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [60, 300_000])
@pytest.mark.parametrize("kind", ["residuals", "nll"])
def test_the_dummy_trap_at_any_size(kind, rows, dtype):
    groups, model = torch.arange(rows) % 3, nn.Linear(4, 1).to(dtype)
    x = torch.cat([functional.one_hot(groups), torch.randn(rows, 1)], 1).to(dtype)
    y = model(x).detach()
    closure = {"residuals": lambda: model(x) - y, "nll": lambda: (model(x) - y).square().sum() / 2}
    with pytest.warns(ALASWarning, match="cannot determine") as heard:
        found = covariance(model.parameters(), **{kind: closure[kind]}, absolute_sigma=True)
    design = x.double()
    last = (design.T @ design).inverse()[3, 3].item()
    assert found.diagonal().tolist() == pytest.approx([np.inf] * 3 + [last, np.inf], rel=1e-3)
    assert ("float64" in str(heard[0].message)) == (dtype == torch.float32)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_what_a_softmax_ignores_is_unknown(dtype):
    x, y, model = torch.randn(5000, 2, dtype=dtype), torch.arange(5000) % 3, nn.Linear(2, 3)
    loss = nn.CrossEntropyLoss(reduction="sum")
    fit(model.to(dtype), loss, x, y, progress=False)
    with pytest.warns(ALASWarning, match="cannot determine"):
        assert covariance(model.parameters(), nll=lambda: loss(model(x), y)).diag().isinf().all()


def test_a_column_of_rounding_errors_is_unknown():
    x, model = torch.randn(200, 2), nn.Linear(2, 1)

    def residuals():
        return (u := model(x)) / 3 - u.mean() / 3

    with pytest.warns(ALASWarning, match=r"determine bias\[0\], so"):
        anywhere(model.named_parameters(), residuals=residuals)


@pytest.mark.parametrize("rows", [800, 50_000])
def test_a_calendar_year_in_float32(rows):
    x = torch.stack([torch.randint(2010, 2025, (rows,)).float(), torch.randn(rows)], 1)
    y, head = torch.sigmoid(0.1 * (x[:, :1] - 2017) + x[:, 1:]).bernoulli(), nn.Linear(2, 1)
    loss = nn.BCEWithLogitsLoss(reduction="sum")
    fit(head, loss, x, y, progress=False)
    design, q = functional.pad(x, (0, 1), value=1).double(), head(x).sigmoid().double().detach()
    right = (design.T @ (design * q * (1 - q))).inverse()
    found = covariance(head.parameters(), nll=lambda: loss(head(x), y))
    assert_correlated_alike(found, right, 0.01)


def test_a_polynomial_keeps_its_rank_on_many_rows():
    x = (1 + torch.rand(200_000, 1).double()) ** torch.arange(11)
    p = torch.zeros(11, dtype=torch.float64, requires_grad=True)
    assert anywhere([p], residuals=lambda: x @ p).isfinite().all()


@pytest.mark.parametrize("kind", ["residuals", "nll"])
@pytest.mark.parametrize("ends", [(0.0, torch.inf), (0.0, 0.0)])
def test_entries_that_bounds_hold_count_as_known(ends, kind):
    t = torch.linspace(0, 3, 60).double()
    y, p = 5 * torch.exp(-0.7 * t) - 0.2 + 0.05 * torch.randn_like(t), point(1.0, 1.0, 1.0)
    bounds = ends[0], torch.tensor([torch.inf, torch.inf, ends[1]])

    def closures(a, k, c):
        r = a * torch.exp(-k * t) + c - y
        return {"residuals": r, "nll": r.square().sum() / 2 / 0.05**2}

    optimizer = ALAS([p], variant="adaptive", bounds=bounds, patience=0)
    while not optimizer.converged:
        optimizer.step(lambda: closures(*p)["nll"])
    found = covariance(optimizer.param_groups, **{kind: lambda: closures(*p)[kind]})
    two = p.detach()[:2].requires_grad_()
    right = covariance([two], **{kind: lambda: closures(*two, 0)[kind]})
    torch.testing.assert_close(found, functional.pad(right, (0, 1, 0, 1)))


def test_an_entry_that_wants_to_leave_its_bound_is_not_held():
    p, y = point(0.0), 5 + torch.randn(30).double()
    with pytest.raises(ValueError, match="away from a minimum"):
        covariance([{"params": p, "bounds": (0, None)}], residuals=lambda: p - y)


def test_a_slice_is_refused_with_the_way_out():
    p = point(0.0, 0.0)
    with pytest.raises(ValueError, match="bounds with equal ends"):
        covariance([p[:1]], residuals=lambda: p.repeat(3))


@pytest.mark.parametrize("masked", [lambda r, w: r * w, lambda r, w: torch.where(w, r, 0)])
def test_rows_of_zero_weight_are_no_measurements(masked):
    y, is_kept = torch.randn(120).double(), torch.arange(120) % 4 == 0
    p = point(y[is_kept].mean().item())
    found = covariance([p], residuals=lambda: masked(p - y, is_kept))
    assert found.item() == pytest.approx(y[is_kept].var().item() / 30)


def test_frozen_and_sparse_parts():
    groups, x = torch.arange(40) % 4, torch.randn(40, 2) * (torch.rand(40, 2) < 0.5)
    table, layer = nn.Embedding(4, 1, sparse=True), nn.Linear(2, 1)
    layer.bias.requires_grad_(False)
    design = torch.cat([functional.one_hot(groups), x], 1).double()
    parameters = [table.weight, *layer.parameters()]

    def residuals():
        return [table(groups) + torch.sparse.mm(x.to_sparse(), layer.weight.T), layer.bias / 10]

    def nll():
        return sum(each.square().sum() for each in residuals()) / 2

    for closure in dict(residuals=residuals), dict(nll=nll):
        assert_correlated_alike(
            anywhere(parameters, **closure), (design.T @ design).inverse(), 1e-5
        )


@pytest.mark.parametrize(
    "nll",
    [
        lambda r: r.square().mean() / 2,
        lambda r: functional.mse_loss(r, r.detach() * 0),
        lambda r: r.square().sum() / len(r) / 2,
    ],
)
def test_a_likelihood_that_is_a_mean(nll):
    y = torch.randn(30).double()
    p = point(y.mean().item())
    with pytest.raises(ValueError, match="summed over the rows"):
        covariance([p], nll=lambda: nll(p - y))
    covariance([p], nll=lambda: 30 * nll(p - y))
