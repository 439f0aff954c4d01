"""Models, losses and callbacks that a probe of a few rows would trip over."""

from functools import partial

import pytest
import scipy.sparse
import torch
from helpers import Function, flat, minimised, mlp
from torch import nn
from torch.nn import functional

import torch_alas
from scripts.harness.timing import peak_growth
from torch_alas.supervised.heads import detection as head

pytestmark = pytest.mark.filterwarnings("error:ALAS")
fit = partial(torch_alas.fit, progress=False)
either_size = pytest.mark.parametrize("rows", [200, 2400])


def line(rows):
    x = torch.randn(rows, 2).double()
    return x, x[:, :1] - 2 * x[:, 1:] + 0.1 * torch.randn(rows, 1)


def assert_minimises(layer, objective):
    torch.testing.assert_close(
        flat(layer), flat(minimised(mlp(2, 1), objective)), rtol=0, atol=1e-5
    )


@either_size
@pytest.mark.parametrize("form", ["selected", "multiplied", "weight argument", "sample_weight"])
def test_labels_masked_in_the_loss(form, rows):
    (x, y), model = line(rows), mlp(2, 1)
    y, known = torch.bernoulli(y.sigmoid()), rows // 2
    y[known:], each = -1, functional.binary_cross_entropy_with_logits
    loss = {
        "selected": lambda z, y: each(z, y, reduction="none")[y >= 0].mean(),
        "multiplied": lambda z, y: (each(z, y, reduction="none") * (y >= 0)).mean(),
        "weight argument": lambda z, y: each(z, y, weight=1.0 * (y >= 0)),
    }.get(form, each)
    fit(model, loss, x, y, sample_weight=y >= 0 if form == "sample_weight" else None)
    assert_minimises(model, lambda m: each(m(x[:known]), y[:known]))


def test_a_batch_with_no_labelled_row_is_no_cause_for_a_warning():
    (x, y), model = line(20_000), Function(lambda f, x: 2 * f(x), mlp(2, 1))
    y[5:] = 99
    assert fit(model, lambda z, y: (z - y)[y < 99].square().mean(), x, y).reason == "converged"
    assert_minimises(model, lambda m: (2 * m(x[:5]) - y[:5]).square().mean())


@either_size
@pytest.mark.parametrize("form", ["graph", "edges", "exposure", "groups"])
def test_a_model_or_a_loss_that_needs_all_its_rows(form, rows):
    (x, y), layer, edges = line(rows), mlp(2, 1), torch.randperm(rows)
    exposure = 1 + torch.rand(rows, 1).double()
    forward = {
        "graph": lambda f, x: f(torch.eye(rows).double().to_sparse() @ x).tanh() + f(x),
        "edges": lambda f, x: f(x + x[edges]),
    }.get(form, lambda f, x: f(x))
    loss = {
        "exposure": lambda z, y: (exposure * z - y).square().mean(),
        "groups": lambda z, y: (z - y).view(-1, 8).mean(1).square().mean(),
    }.get(form, functional.mse_loss)
    model = Function(forward, layer)
    assert fit(model, loss, x, y).reason == "converged"
    assert_minimises(layer, lambda m: loss(forward(m, x), y))
    with pytest.raises(ValueError, match="only on all.*entry for each row.*sample_weight"):
        fit(model, loss, x, y, validation=0.2)


def test_a_size_that_only_a_later_batch_fails_on():
    (x, y), layer = line(2400), mlp(2, 1)

    def forward(f, x):
        assert len(x) != 1000, "not this size"
        return 2 * f(x)

    assert fit(Function(forward, layer), nn.MSELoss(), x, y).reason == "converged"
    assert_minimises(layer, lambda m: functional.mse_loss(2 * m(x), y))


@either_size
@pytest.mark.parametrize("where", ["output", "target", "input"])
def test_working_in_place_changes_neither_the_data_nor_the_answer(where, rows):
    (x, y), layer = line(rows), mlp(2, 1)
    copies = x.clone(), y.clone()

    def loss(z, y):
        {"output": z, "target": y}.get(where, torch.ones(())).mul_(2)
        return functional.mse_loss(z, y)

    model = Function(lambda f, x: f(x.mul_(2) if where == "input" else x), layer)
    assert fit(model, loss, x, y).reason == "converged"
    torch.testing.assert_close((x, y), copies, rtol=0, atol=0)
    assert_minimises(layer, lambda m: loss(model.function(m, x.clone()).clone(), y.clone()))


@pytest.mark.parametrize("validation", [None, 0.2])
def test_autograd_inside_forward(validation):
    def forward(f, x):
        x = x.detach().requires_grad_()
        return f(torch.autograd.grad(x.sin().sum(), x)[0])

    x, layer = line(1500)[0], mlp(2, 1)
    fit(Function(forward, layer), nn.MSELoss(), x, 3 * x[:, :1].cos(), validation=validation)
    assert flat(layer).tolist() == pytest.approx([3, 0, 0], abs=1e-6)


@pytest.mark.filterwarnings("ignore:ALAS found no step")
@pytest.mark.parametrize("where", ["inside", "around"])
def test_autocast(where):
    x, layer, cast = torch.randn(1500, 2), nn.Linear(2, 1), torch.autocast("cpu", torch.bfloat16)
    model = Function(lambda f, x: (cast(f) if where == "inside" else f)(x).float(), layer)
    (fit if where == "inside" else cast(fit))(model, nn.MSELoss(), x, 2 * x[:, :1], max_steps=30)
    assert flat(layer).tolist() == pytest.approx([2, 0, 0], abs=0.03)


def test_data_from_inference_mode():
    with torch.inference_mode():
        x, y = torch.randn(100, 2), torch.arange(100) % 2
    assert fit(mlp(2, 2, 2, dtype=torch.float32), nn.CrossEntropyLoss(), x, y, max_steps=1)


@pytest.mark.parametrize("validation", [None, 0.2])
@pytest.mark.parametrize("when", ["accepted", "stationary"])
def test_a_callback_unfreezes_a_layer(when, validation):
    (x, _), model = line(300), nn.Sequential(mlp(2, 1).requires_grad_(False), mlp(1, 1))

    def unfreeze(record):
        if record.status == when:
            model.requires_grad_(True)

    fit(model, nn.MSELoss(), x, x.diff(), callback=unfreeze, validation=validation)
    assert (model(x) - x.diff()).abs().max() < 1e-6


def test_a_callback_changes_the_loss():
    (x, y), model, shift = line(300), mlp(2, 1), torch.zeros(())

    def loss(z, y):
        return functional.mse_loss(z, y + shift)

    fit(model, loss, x, y, callback=lambda record: shift.fill_(5) is None)
    assert_minimises(model, lambda m: loss(m(x), y))


@pytest.mark.parametrize("widths", [(2, 1), (2, 8, 1), (2, 24, 24, 1), (1200, 1)])
def test_a_gradient_hook_holds_weights_fixed(widths):
    model, x = mlp(*widths), torch.randn(600, widths[0]).double()
    mask = torch.arange(model[0].weight.numel()).view_as(model[0].weight) % 2
    model[0].weight.register_hook(lambda gradient: gradient * mask)
    start = model[0].weight.detach().clone()
    history = fit(model, nn.MSELoss(), x, x[:, 1:2], max_steps=8)
    moved = (model[0].weight - start).abs()
    assert moved[mask == 0].max() < 1e-9 < moved[mask == 1].max()
    assert history[-1].new_loss < 0.5 * history[0].loss


@pytest.mark.parametrize("transform", [torch.log1p, lambda x: x + 1], ids=["sparse", "dense"])
def test_sparse_features_are_never_made_dense_all_at_once(transform, monkeypatch):
    monkeypatch.setattr(head, "_MAX_FEATURES_OF_SPARSE", 2**20)
    x = scipy.sparse.random(40_000, 2200, 1e-3, "csr", "float32", rng=0)
    model = Function(lambda f, x: f(transform(x)), nn.Linear(2200, 1))
    peak = peak_growth(lambda: fit(model, nn.MSELoss(), x, x.sum(1).A, max_steps=2))
    assert peak < 0.6 * x.shape[0] * x.shape[1] * 4 / 2**20
