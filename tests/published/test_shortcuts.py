"""The shortcuts of a published step give autograd's Hessian and the same iterates."""

import pytest
import torch
from helpers import mlp
from torch import nn
from torch.nn import functional

from torch_alas import ALAS
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.curvature.hessian import selection

WEIGHTS = torch.tensor([0.5, 2.0, 1.0]).double()
LOSSES = {
    "squares": lambda z, y: functional.mse_loss(z, functional.one_hot(y).double()),
    "sigmoid": lambda z, y: functional.huber_loss(z.sigmoid(), functional.one_hot(y).double()),
    "weighted classes": lambda z, y: functional.cross_entropy(z, y, WEIGHTS, ignore_index=0),
    "summed": lambda z, y: functional.cross_entropy(z, y, reduction="sum"),
    "smoothed": lambda z, y: functional.cross_entropy(z, y, label_smoothing=0.1),
    "squared logs": lambda z, y: functional.mse_loss(z.log_softmax(1), -WEIGHTS.expand_as(z)),
}


def _run(widths, loss_fn, steps, **options):
    torch.manual_seed(0)
    model, x, y = mlp(*widths), torch.randn(90, 4).double(), torch.arange(90) % 3
    x[:, 0] += y
    optimizer, records = ALAS(model.parameters(), **{"variant": "practical"} | options), []
    for _ in range(steps):
        optimizer.step(lambda: loss_fn(model(x), y))
        records.append(optimizer.last_step)
    return nn.utils.parameters_to_vector(model.parameters()), records


@pytest.mark.parametrize("widths", [(4, 3), (4, 2, 3)])
@pytest.mark.parametrize("name", LOSSES)
def test_closed_forms_take_autograds_steps(name, widths):
    ends = [
        _run(widths, LOSSES[name], 4, variant="theory", hessian=h) for h in ("layered", "autograd")
    ]
    torch.testing.assert_close(ends[0][0], ends[1][0], rtol=1e-7, atol=1e-9)


def test_a_run_of_gradient_steps_builds_no_hessian_and_moves_alike(monkeypatch):
    built, build = [], selection.layered_hessian
    monkeypatch.setattr(selection, "layered_hessian", lambda *a: built.append(1) or build(*a))
    loss_fn = lambda z, y: functional.cross_entropy(z / 2, y)  # noqa: E731
    end, records = _run((4, 3), loss_fn, 60)
    kinds = [str(record.kind) for record in records]
    assert len(set(kinds)) > 1 and len(built) < len(records) - 10
    monkeypatch.setattr(Batch, "products", lambda _: None)
    plain_end, plain_records = _run((4, 3), loss_fn, 60)
    assert torch.equal(end, plain_end) and records == plain_records
