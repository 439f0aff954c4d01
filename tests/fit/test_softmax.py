"""Cross-entropy's closed form against autograd, and the losses that must not get it."""

import pytest
import torch
from torch import nn
from torch.nn import functional

from torch_alas import ALAS, fit
from torch_alas.core.parameters import FlatParameters
from torch_alas.supervised.data.preparation import prepare
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.detection import find_head
from torch_alas.supervised.heads.hessians import SoftmaxHessian, TwoClassHessian
from torch_alas.supervised.heads.softmax import Softmax, find_softmax

LOSSES = {
    "plain": lambda z, y, w: functional.cross_entropy(z.T, y),
    "by column": lambda z, y, w: functional.cross_entropy(z[None], y[None], w, reduction="sum"),
    "ignored": lambda z, y, w: functional.cross_entropy(z.T, y.where(y.roll(1) > 0, -100), w),
    "smoothed": lambda z, y, w: functional.cross_entropy(z.T, y, w, label_smoothing=0.2),
    "soft": lambda z, y, w: functional.cross_entropy(z.T, (y[:, None] * w).softmax(1), w),
    "rows": lambda z, y, w: (functional.cross_entropy(z.T, y, reduction="none") * y.roll(1)).mean(),
    "inner": lambda z, y, w: functional.cross_entropy(z.T, y, reduction="none") @ w[y],
    "link": lambda z, y, w: functional.nll_loss(z.T.log_softmax(-1), y),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("count", [2, 5])
def test_the_closed_form_has_autograds_derivatives(name, count):
    design = Design.of(torch.randn(40, 3).double(), has_bias=True)
    y, class_weights = torch.randint(count, (40,)), torch.rand(count).double()
    weights, direction = torch.randn(2, count, 4).double()

    def loss(z):
        return LOSSES[name](z, y, class_weights)

    softmax, logits = find_softmax(loss, design.zeros(count)), design.logits(weights)
    expected = loss(logits), torch.autograd.functional.jacobian(loss, logits)
    torch.testing.assert_close(softmax.evaluate(logits), expected)
    _, product = torch.autograd.functional.hvp(lambda w: loss(design.logits(w)), weights, direction)
    blocks = torch.autograd.functional.hessian(loss, logits).diagonal(dim1=1, dim2=3)
    for kind in [SoftmaxHessian, TwoClassHessian][: 1 + (count == 2)]:
        hessian = kind(design, softmax.odds(expected[1], 0))
        found, change = hessian.multiply(direction)
        torch.testing.assert_close(found, product)
        torch.testing.assert_close(change.diff(dim=0), design.logits(direction).diff(dim=0))
        torch.testing.assert_close(hessian.outputs, blocks.sum(2))
        torch.testing.assert_close(hessian.sizes, blocks.diagonal().sum(1))


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: functional.mse_loss(z.T.log_softmax(1), -y[:, None].expand(-1, 3).float()),
        lambda z, y: functional.cross_entropy(z.T + torch.arange(3), y),
        lambda z, y: functional.cross_entropy(2 * z.T, y),
        lambda z, y: functional.cross_entropy(z.T, y) + z.mean(),
        lambda z, y: functional.cross_entropy(z.T.log_softmax(1), y),
        lambda z, y: functional.nll_loss(z.T.log_softmax(0), y),
        lambda z, y: (rows := functional.cross_entropy(z.T, y, reduction="none")) @ rows,
        lambda z, y: 1 / functional.cross_entropy(z.T, y),
        lambda z, y: (value := functional.cross_entropy(z.T, y)) * value,
        lambda z, y: functional.cross_entropy(z.T, y, torch.tensor([1, -0.1, 1])),
    ],
)
@pytest.mark.parametrize("rows", [3, 9])
def test_other_losses_have_none(loss, rows):
    assert find_softmax(lambda z: loss(z, torch.arange(rows) % 3), torch.zeros(3, rows)) is None


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("changed", ["class weights", "smoothing", "y", "x"])
@pytest.mark.usefixtures("each_direction")
def test_what_a_callback_changes_is_what_is_fitted(changed, offset, count):
    x = torch.randn(300, 4).double()
    y = (x[:, :count] + torch.randn(300, count)).argmax(1)
    x, head = x + offset, nn.Linear(4, count).double()
    loss_fn = nn.CrossEntropyLoss(torch.ones(count).double())
    changes = {
        "class weights": lambda: loss_fn.weight[0].fill_(5),
        "smoothing": lambda: setattr(loss_fn, "label_smoothing", 0.3),
        "y": lambda: y[:100].fill_(1),
        "x": lambda: x[:100, 0].fill_(offset + 2),
    }
    fit(head, loss_fn, x, y, callback=lambda _: changes[changed]() is False)
    bias, weight = torch.autograd.grad(loss_fn(head(x), y), [head.bias, head.weight])
    assert bias.norm() + (weight - offset * bias[:, None]).norm() < 1e-5


def test_a_row_of_no_weight_or_a_subnormal_one_has_finite_probabilities():
    targets = torch.tensor([[0, 1e-42, 1], [0, 0, 0]])
    softmax = Softmax(targets, targets.sum(0))
    p = softmax.odds(softmax.evaluate(torch.zeros(2, 3))[1], 0.2).p
    torch.testing.assert_close(p, torch.tensor([[0, 0, 0.6], [0, 0, 0.4]]), atol=1e-3, rtol=0)


@pytest.mark.parametrize("loss_fn", [nn.NLLLoss(), nn.MSELoss()])
def test_a_log_softmax_keeps_only_a_class_loss_convex(loss_fn):
    model, is_nll = nn.Sequential(nn.Linear(2, 3), nn.LogSoftmax(1)), type(loss_fn) is nn.NLLLoss
    data = torch.randn(30, 2), torch.arange(30) % 3 if is_nll else -torch.rand(30, 3)
    parameters = FlatParameters(ALAS(model.parameters()).param_groups)
    head = find_head(prepare(model, loss_fn, data, model[0].weight), parameters)
    assert head.is_convex == is_nll
