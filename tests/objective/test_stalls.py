"""Ordinary problems on which a search, a Hessian or the arithmetic can give out."""

import warnings

import pytest
import torch
from helpers import VARIANTS, mlp, point, quiet, train
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.nn import functional

from torch_alas import ALAS

every_variant = pytest.mark.parametrize("variant", VARIANTS)


def test_unscaled_features_need_more_than_fifty_backtracks():
    x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    model = nn.Linear(30, 2)
    records = train(
        ALAS(model.parameters(), variant="practical"),
        lambda: functional.cross_entropy(model(x.float()), y),
        10,
    )
    assert {r.status for r in records} == {"accepted"} and max(r.backtracks for r in records) > 50


@every_variant
@pytest.mark.parametrize("height, offset", [(100, 0), (1e8, 0), (1e8, -1e8)])
def test_a_steep_saddle_is_left(variant, height, offset):
    x = point(0)
    with quiet():
        train(ALAS([x], variant=variant), lambda: height * (x**2 - 1) ** 2 + offset, 20)
    assert abs(x.item()) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("variant", ["practical", "theory"])
def test_a_hopeless_search_ends_when_rounding_hides_the_gain(variant):
    # The step is −1e-4, and gains 2e-8 at first: 0.9 ** 181 of that is half an ulp of 1.
    x = point(1e-4)
    optimizer = ALAS([x], variant=variant)
    with pytest.warns(RuntimeWarning, match='Rounding hides.*variant="adaptive"'):
        optimizer.step(lambda: (1 + x**2 + (x != 1e-4)).sum())
    assert optimizer.last_step.backtracks == 181


@every_variant
def test_a_hopeless_search_ends_at_a_loss_of_zero(variant):
    x = point(0)
    optimizer = ALAS([x], variant=variant)
    with pytest.warns(RuntimeWarning, match="no step"):
        optimizer.step(lambda: (x + 2 * x.abs()).sum())
    assert x.item() == 0 and optimizer.last_step.backtracks < 800


T = torch.linspace(0, 5, 50, dtype=torch.float64)
NAN_HESSIANS = {
    "power": ((1, 1), (2, 1.5), lambda p: (p[0] * T ** p[1] - 2 * T**1.5).square().mean()),
    "norm": ((0, 0), (2.7, 3.6), lambda p: (p - point(3, 4)).square().sum() + p.norm()),
    "sinc": (
        (0.9, 0.3),
        (1, 0.4),
        lambda p: (p[0] * (p[1] * T).sinc() - (0.4 * T).sinc()).square().sum(),
    ),
    "edge": ((0, 0), (1, 1), lambda p: (p**1.5 - 1.5 * p).sum()),
}


@every_variant
@pytest.mark.parametrize("hessian", ["auto", "matrix-free"])
@pytest.mark.parametrize("name", NAN_HESSIANS)
def test_a_nan_hessian_falls_back_and_says_so_once(name, hessian, variant):
    start, optimum, loss = NAN_HESSIANS[name]
    p = point(*start)
    optimizer = ALAS([p], variant=variant, hessian=hessian, patience=0)
    with pytest.warns(RuntimeWarning, match="Hessian is not finite") as caught:
        records = train(optimizer, lambda: loss(p), 30)
    assert len(caught) == 1 and records[0].hessian == "differences"
    assert p.tolist() == pytest.approx(optimum, abs=1e-3)


@every_variant
def test_with_no_curvature_at_all_the_gradient_is_followed(variant):
    # Only the first coordinate may move: a step either way in the second is undefined.
    x = point(1, 0)
    optimizer = ALAS([x], variant=variant)
    with pytest.warns(RuntimeWarning, match="Hessian is not finite"):
        optimizer.step(lambda: x[0] ** 2 + x[1] ** 1.5 + (-x[1]) ** 1.5)
    assert optimizer.last_step.hessian == "none" and abs(x[0]) < 1


@pytest.mark.parametrize("shuffles", [False, True])
def test_a_full_batch_survives_shuffling_and_one_odd_step(shuffles):
    x, model = torch.rand(500, 2), mlp(2, 8, 1, dtype=torch.float32)
    y, optimizer = x[:, :1].sin() * x[:, 1:], ALAS(model.parameters(), variant="adaptive")
    for step in range(30):
        rows = (torch.randperm(500) if shuffles else torch.arange(500))[: 99 if step == 5 else 500]
        optimizer.step(lambda rows=rows: functional.mse_loss(model(x[rows]), y[rows]))
    memory = optimizer.state_dict()["state"]["alas"]["memory"]
    assert (memory["changes"], memory["repeats"]) == (0, 23)


@pytest.mark.parametrize("draws_a_batch", [False, True])
@pytest.mark.parametrize("error", [0, 1e-6, 1e-3])
def test_sums_in_any_order_are_repeatable_near_a_zero_loss(error, draws_a_batch):
    x, order = torch.randn(300, 40), torch.Generator().manual_seed(0)
    w = torch.randn(40)
    y, w = x @ w, (w + error).requires_grad_()

    def closure():  # Like a GPU's atomics.
        columns = torch.randperm(40, generator=order)
        rows = torch.randperm(300, generator=order)[: 30 if draws_a_batch else 300]
        return (x[:, columns] @ w[columns] - y)[rows].square().mean()

    if draws_a_batch and error == 1e-3:
        with pytest.raises(RuntimeError, match="not repeatable"):
            ALAS([w], variant="adaptive").step(closure)
    else:
        with quiet():
            assert ALAS([w], variant="adaptive").step(closure) < 1e-3


@pytest.mark.parametrize("hessian", ["auto", "matrix-free"])
@pytest.mark.parametrize("widths", [(1, 1), (1, 16, 1)])
@pytest.mark.parametrize("offset, span", [(1.7e9, 6e5), (1.7e9, 3600), (20240101, 30), (2e4, 365)])
def test_raw_timestamps_are_fitted_or_explained(offset, span, widths, hessian):
    u = torch.rand(500, 1)
    x, y, model = offset + span * u, 3 * u, mlp(*widths, dtype=torch.float32)
    optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian)
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for _ in range(400):
            (last,) = train(optimizer, lambda: functional.mse_loss(model(x), y), 1)
            if last.new_loss < 0.01 or last.status != "accepted" or heard:
                break
    is_told = any("tandardise" in str(warning.message) for warning in heard)
    assert last.new_loss < 0.01 or (is_told and last.status != "stationary")


def test_a_large_scale_still_ends_as_stationary():
    x, model = 1e3 * torch.randn(500, 3), nn.Linear(3, 1)
    y = x[:, :1] + 1e3 * torch.randn(500, 1)
    optimizer = ALAS(model.parameters(), variant="adaptive")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        records = train(optimizer, lambda: functional.mse_loss(model(x), y), 20)
    assert records[-1].status == "stationary" and records[-1].grad_norm > 1e-2
