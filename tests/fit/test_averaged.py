"""``weight_decay="auto"`` on models that are no heads."""

import pytest
import torch
from helpers import mlp
from torch import nn
from torch.nn import functional

from torch_alas import fit
from torch_alas.data.preparation import prepare
from torch_alas.data.task import Chunk
from torch_alas.training import averaged
from torch_alas.training.evidence import Reading

MSE, AUTO = functional.mse_loss, {"weight_decay": "auto", "progress": False}


def noisy(rows):
    x = torch.randn(rows, 5).double()
    return x, torch.sin(2 * x[:, :1]) + x[:, 1:2] * x[:, 2:3] / 2 + 0.3 * torch.randn(rows, 1)


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize("scale", [1, 100])
def test_a_noisy_regression_ends_by_itself_and_beats_early_stopping(scale):
    (x, y), errors = noisy(3400), []
    for options in {"validation": 0.15, "progress": False}, AUTO:
        model = mlp(5, 32, 32, 1)
        history = fit(model, MSE, x[:400], scale * y[:400], **options)
        errors.append(MSE(model(x[400:]), scale * y[400:]) / scale**2)
    assert errors[1] < 0.8 * errors[0] and history.reason == "converged"
    assert history.weight_decay > 0 and {record.batch_size for record in history} == {100}


def test_a_classifier_with_dropout_and_batch_norm_beats_a_line():
    x, y = noisy(3400)
    y, line = (y[:, 0] > 0).long(), mlp(5, 2)
    layers = nn.Linear(5, 32), nn.BatchNorm1d(32), nn.ReLU(), nn.Dropout(0.1), nn.Linear(32, 2)
    net, losses = nn.Sequential(*layers).double(), []
    for model in line, net:
        fit(model, functional.cross_entropy, x[:400], y[:400], max_steps=200, **AUTO)
        losses.append(functional.cross_entropy(model.eval()(x[400:]), y[400:]))
    assert losses[1] < 0.8 * losses[0]


@pytest.mark.parametrize(
    ("end", "loss_fn", "multiple"),
    [
        (nn.Identity(), lambda z, y: 3 * MSE(z, y) + 7, lambda z, y: 6 * MSE(z, y)),
        (nn.Identity(), nn.MSELoss(reduction="sum"), lambda z, y: 2 * (z - y).square().sum()),
        (nn.Identity(), nn.L1Loss(), functional.l1_loss),
        (nn.Identity(), nn.BCEWithLogitsLoss(), lambda *_: torch.ones(())),
        (nn.Sigmoid(), nn.BCELoss(), lambda *_: torch.ones(())),
    ],
)
def test_the_temperature_is_the_likelihoods(end, loss_fn, multiple):
    x, y = noisy(50)
    y, model = (y > 0).double(), nn.Sequential(mlp(5, 3, 1), end)
    task = prepare(model, loss_fn, (x, y, None), x)
    reading = Reading.on(task, [Chunk(slice(None))])
    assert reading.temperature == pytest.approx(multiple(model(x), y).item())


@pytest.mark.parametrize(
    ("end", "loss_fn"), [(nn.Identity(), nn.CrossEntropyLoss()), (nn.LogSoftmax(1), nn.NLLLoss())]
)
def test_a_mean_cross_entropy_counts_each_row_once(end, loss_fn):
    x, y = noisy(2000)[0], torch.randint(4, (2000,))
    task = prepare(nn.Sequential(mlp(5, 3, 4), end), loss_fn, (x, y, None), x)
    decay = Reading.on(task, [Chunk(slice(None))]).decay(2000, freedom=30, square=5)
    assert decay == pytest.approx(30 / (1.5 * 2000 * 5), rel=0.05)


def test_a_model_with_no_layer_ends_at_its_optimum():
    class Curve(nn.Module):
        def __init__(self):
            super().__init__()
            self.p = nn.Parameter(torch.ones(3).double())

        def forward(self, x):
            return self.p[0] * torch.exp(-self.p[1] * x) + self.p[2]

    x, model = torch.randn(400, 1).double(), Curve()
    history = fit(model, MSE, x, 3 * torch.exp(-x / 2) + 2 + torch.randn(400, 1) / 100, **AUTO)
    assert model.p.tolist() == pytest.approx([3, 0.5, 2], rel=0.01)
    assert history.reason == "converged" and len(history) < 100 and history.weight_decay > 0


def test_a_small_net_on_ample_rows_takes_them_all():
    history = fit(mlp(5, 3, 1), MSE, *noisy(2500), max_steps=60, **AUTO)
    assert history[-1].batch_size == 2500 and history.weight_decay > 0


def test_the_model_holds_the_average_of_the_iterates(monkeypatch):
    (x, y), seen = noisy(200), {}
    for tail in 1, 8:
        monkeypatch.setattr(averaged, "_TAIL", tail)
        torch.manual_seed(0)
        model, seen[tail] = mlp(5, 8, 1), []
        note = lambda _, model=model, path=seen[tail]: path.append(flat(model))  # noqa: E731
        fit(model, MSE, x, y, max_steps=30, callback=note, **AUTO)
    # A tail of 1 gives the plain mean, from which each iterate follows.
    sums = torch.stack([torch.zeros_like(flat(model)), *seen[1]]) * torch.arange(31)[:, None]
    weights = torch.tensor([torch.arange(i, i + 7.0).double().prod() for i in range(1, 31)])
    torch.testing.assert_close(flat(model), weights @ sums.diff(dim=0) / weights.sum())


def test_a_groups_own_decay_stands():
    (x, y), model = noisy(200), mlp(5, 8, 1)
    first, last = model[0].parameters(), model[-1].parameters()
    groups = [{"params": first, "weight_decay": 1e4}, {"params": last}]
    fit(model, MSE, x, y, params=groups, max_steps=150, **AUTO)
    assert model[0].weight.abs().max() < 1e-3


def test_held_out_rows_choose_among_the_averages():
    (x, y), model = noisy(300), mlp(5, 16, 1)
    history = fit(model, MSE, x[:200], y[:200], validation=(x[200:], y[200:]), max_steps=60, **AUTO)
    lowest = min(r.validation_loss for r in history if r.validation_loss is not None)
    assert MSE(model(x[200:]), y[200:]).item() == pytest.approx(lowest)


def test_a_loss_that_is_never_finite_ends_at_once():
    (x, y), model = noisy(300), mlp(5, 8, 1)
    before = flat(model)
    with pytest.warns(RuntimeWarning, match="finite"):
        history = fit(model, lambda z, _: (z - 100).log().mean(), x, y, **AUTO)
    assert history.reason == "stalled" and len(history) < 5 and torch.equal(flat(model), before)
