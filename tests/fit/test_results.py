"""The model that `fit` gives back: linear optima, weights, validation, and why it stopped."""

import copy
import pickle
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse
import torch
from helpers import Function, flat, mlp, regression
from sklearn.datasets import load_diabetes
from sklearn.linear_model import LinearRegression, LogisticRegression
from torch import nn
from torch.nn import functional

import torch_alas
from scripts.harness.timing import peak_growth
from torch_alas import plots
from torch_alas.supervised.data import preparation
from torch_alas.supervised.heads import whitening

fit = partial(torch_alas.fit, progress=False)


def awkward(rows):
    """Unscaled, offset, collinear and constant columns, and three classes."""
    x = np.random.default_rng(0).normal(size=(rows, 4))
    y = (x[:, :3] + np.random.default_rng(1).gumbel(size=(rows, 3))).argmax(1)
    return np.c_[x * [1e3, 1, 1e-2, 1] + [0, 2000, 0, 0], 2 * x[:, 3], np.full(rows, 7)], y


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("rows", [400, 6000])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_logistic_regression_is_scikit_learns(rows, dtype, is_weighted):
    (x, y), model = awkward(rows), nn.Linear(6, 3).to(dtype)
    weights = np.arange(rows) % 4 if is_weighted else np.ones(rows)
    groups = [
        {"params": [model.weight], "weight_decay": 1 / weights.sum()},
        {"params": [model.bias]},
    ]
    history = fit(
        model,
        nn.CrossEntropyLoss(),
        x,
        y,
        params=groups,
        sample_weight=weights if is_weighted else None,
    )
    centred = x - x.mean(0)  # The same problem, which its solver finds easier.
    peer = LogisticRegression(solver="newton-cg", tol=1e-10, max_iter=1000).fit(centred, y, weights)
    found = model(torch.tensor(x).to(dtype)).softmax(1).detach()
    np.testing.assert_allclose(
        found, peer.predict_proba(centred), atol=5e-3 if dtype == torch.float32 else 1e-5
    )
    assert history.reason == "converged" and len(history) < 60


@pytest.mark.parametrize(
    "loss", [nn.MSELoss(), nn.MSELoss(reduction="sum"), lambda z, y: ((z - y) ** 2).sum(1).mean()]
)
def test_weighted_linear_regression_is_scikit_learns(loss):
    (x, y), model = awkward(300), nn.Linear(6, 1).double()
    weights = np.random.default_rng(2).exponential(size=300)
    fit(model, loss, x, y * 1.0, sample_weight=weights)
    expected = LinearRegression(tol=1e-12).fit(x[:, :4], y, weights).predict(x[:, :4])
    np.testing.assert_allclose(model(torch.tensor(x)).detach()[:, 0], expected, atol=1e-5)


def test_weights_are_repeated_rows_under_class_weights_too():
    model, x, y = mlp(3, 2, 3), regression()[0], torch.arange(40) % 3
    twin, counts, loss = (
        copy.deepcopy(model),
        torch.arange(40) % 4,
        nn.CrossEntropyLoss(torch.rand(3).double()),
    )
    fit(model, loss, x, y, sample_weight=counts, max_steps=3)
    fit(twin, loss, x.repeat_interleave(counts, 0), y.repeat_interleave(counts), max_steps=3)
    torch.testing.assert_close(flat(model), flat(twin))
    with pytest.raises(ValueError, match="sample_weight needs"):
        fit(model, lambda z, y: z.square().median(), x, y, sample_weight=counts)


def test_timestamps_in_float32_are_fitted():
    u = torch.rand(5000, 1, dtype=torch.float64)
    assert (
        fit(nn.Linear(1, 1), nn.MSELoss(), 1.7e9 + 6e5 * u, 3 * u + 0.1 * torch.randn_like(u))[
            -1
        ].new_loss
        < 0.011
    )


@pytest.mark.parametrize(
    "form", ["backbone", "diagonal", "sparse", "frozen bias", "penalty", "dropout"]
)
def test_heads_of_other_forms_end_where_the_exact_hessian_does(form, each_direction, monkeypatch):
    x, y, head = regression(200, 5)[0], torch.arange(200) % 3, nn.Linear(5, 3).double()
    first = {"backbone": mlp(5, 5, 5).requires_grad_(False), "dropout": nn.Dropout(1e-9)}
    model = nn.Sequential(first.get(form, nn.Identity()), head)
    head.bias.requires_grad_(form != "frozen bias")
    monkeypatch.setattr(whitening, "MAX_SIDE", 2 if form == "diagonal" else 9)
    twin, data = copy.deepcopy(model), scipy.sparse.csr_matrix(x) if form == "sparse" else x

    def run(model, **options):
        def loss(z, y):
            value = functional.cross_entropy(z, y)
            return value + model[1].weight.square().sum() if form == "penalty" else value

        return fit(
            model, loss, data, y, weight_decay=0.01, validation=None, max_steps=50, **options
        )

    method = "matrix-free" if form in ("sparse", "frozen bias") else each_direction
    assert (run(model)[0].hessian == method) == (form not in ("penalty", "dropout"))
    run(twin, hessian="autograd")
    torch.testing.assert_close(flat(model), flat(twin), rtol=0, atol=1e-4)


def test_a_losss_own_parameters():
    class Gaussian(nn.Module):
        def __init__(self):
            super().__init__()
            self.log_spread = nn.Parameter(torch.zeros(()))

        def forward(self, z, y):
            return (((z - y) / self.log_spread.exp()) ** 2 / 2 + self.log_spread).mean()

    x, model, loss = torch.randn(500, 1), nn.Linear(1, 1), Gaussian()
    y = x + 0.1 * torch.randn(500, 1)
    fit(model, loss, x, y, params=model.parameters())
    assert loss.log_spread == 0
    fit(model, loss, x, y)
    assert loss.log_spread.exp().item() == pytest.approx(
        (model(x) - y).std(correction=0).item(), 1e-3
    )


@pytest.mark.parametrize("is_pair", [False, True])
def test_validation_gives_a_net_that_beats_a_constant(is_pair):
    x, y = (
        torch.tensor((a - a.mean(0)) / a.std(0)).float() for a in load_diabetes(return_X_y=True)
    )
    model = nn.Sequential(nn.BatchNorm1d(10), mlp(10, 16, 1, dtype=torch.float32))
    held_out = (x[260:340], y[260:340]) if is_pair else 0.2
    rows = 260 if is_pair else 340
    history = fit(model, nn.MSELoss(), x[:rows], y[:rows], validation=held_out)
    assert history.reason == "validation" and model.training and len(history) < 100
    losses = [r.validation_loss for r in history]
    assert model[0].num_batches_tracked == losses.index(min(losses)) + 1
    errors = (model.eval()(x)[:, 0] - y).square()
    assert errors[340:].mean() < 0.75 * y[340:].var()
    assert not is_pair or errors[260:340].mean().item() == pytest.approx(min(losses))
    assert plots.plot_loss(history).get_lines()[1].get_ydata().tolist() == losses


def test_a_large_held_out_set_is_measured_seldom():
    history = fit(
        mlp(3, 30, 30, 1),
        nn.MSELoss(),
        *regression(20_000),
        validation=0.2,
        max_steps=25,
        hessian="kronecker",
    )
    measured = [i for i, record in enumerate(history) if record.validation_loss is not None]
    assert measured == [4, 9, 14, 19, 24]  # Every 5,000 rows, as 4,000 are held out.


@pytest.mark.parametrize(
    "reason, options",
    [
        ("converged", dict(weight_decay=0.1)),
        ("max_steps", dict(max_steps=2)),
        ("max_steps", dict(max_steps=0)),
        ("max_seconds", dict(max_seconds=1e-9)),
        ("callback", dict(callback=lambda record: True)),
        ("stalled", dict(variant="practical", lr=1e6, max_backtracks=0)),
    ],
)
@pytest.mark.filterwarnings("ignore:ALAS found no step")
def test_the_reason(reason, options):
    history = fit(mlp(3, 2, 1), nn.MSELoss(), *regression(), **options)
    assert isinstance(history, list) and pickle.loads(pickle.dumps(history)).reason == reason


def test_the_default_budget_warns_if_the_loss_is_still_falling(monkeypatch):

    monkeypatch.setattr(sys.modules["torch_alas.fit"], "DEFAULT_STEPS", 6)
    monkeypatch.setattr(sys.modules["torch_alas.fit"], "_RECENT_STEPS", 3)
    with pytest.warns(RuntimeWarning, match="default budget.*max_steps"):
        fit(mlp(3, 9, 1), nn.MSELoss(), *regression())


@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_chunks_change_the_memory_and_not_the_steps(reduction, monkeypatch):
    model, data = mlp(3, 40, 40, 1), regression(2400)
    twin, run = (
        copy.deepcopy(model),
        partial(
            fit,
            loss_fn=nn.MSELoss(reduction=reduction),
            X=data[0],
            y=data[1],
            max_steps=3,
            hessian="kronecker",
        ),
    )
    whole = peak_growth(lambda: run(model))
    monkeypatch.setattr(preparation, "_MAX_CHUNK_ROWS", 300)
    assert peak_growth(lambda: run(twin)) < whole / 4
    torch.testing.assert_close(flat(twin), flat(model))


def test_a_tolerance_without_patience_waits_for_the_loss_to_stall():
    x, y = regression()
    endings = []
    for options in {}, {"patience": None}:
        torch.manual_seed(0)
        history = torch_alas.fit(mlp(3, 2, 1), nn.MSELoss(), x, y, eps=0.03, **options)
        assert history.reason == "converged" and history[-1].grad_norm < 0.03
        endings.append(history[-1].new_loss)
    assert endings[1] < endings[0]


def test_an_index_that_the_model_cannot_take_is_explained():
    table = nn.Parameter(torch.zeros(3))
    model = Function(lambda module, x: module[0][x], nn.ParameterList([table]))
    with pytest.raises(ValueError, match="cannot index this data"):
        torch_alas.fit(model, nn.MSELoss(), torch.arange(5), torch.ones(5))
