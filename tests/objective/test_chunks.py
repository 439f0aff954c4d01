"""A closure that calls backward() on one chunk at a time."""

import copy

import pytest
import torch
from helpers import flat, mlp, mse, regression, train
from torch import nn

from scripts.harness.timing import peak_growth
from torch_alas import ALAS

PATHS = [("practical", "layered"), ("theory", "autograd"), ("practical", "matrix-free")] + [
    ("adaptive", name) for name in ("auto", "autograd", "matrix-free", "gauss-newton", "kronecker")
]


def chunked(model, x, y, count, kept=None):
    def closure():
        for rows, targets in zip(x.tensor_split(count), y.tensor_split(count), strict=True):
            loss = mse(model, rows, targets)() * len(rows) / len(x)
            loss.backward()
            if kept is not None:
                kept.append(loss)

    return closure


@pytest.mark.parametrize("rows", [60, 12_000], ids=["held", "streamed"])
@pytest.mark.parametrize("variant, hessian", PATHS)
def test_chunks_take_the_steps_of_the_whole(variant, hessian, rows):
    model, (x, y) = mlp(3, 7, 1), regression(rows)
    twin, options = copy.deepcopy(model), dict(variant=variant, hessian=hessian, weight_decay=1e-3)
    whole = train(ALAS(model.parameters(), **options), mse(model, x, y), 3)
    parts = train(ALAS(twin.parameters(), **options), chunked(twin, x, y, 3), 3)
    assert [r.hessian for r in parts] == [r.hessian for r in whole]
    torch.testing.assert_close(flat(twin), flat(model), rtol=0, atol=1e-7)


@pytest.mark.parametrize("variant, hessian", [path for path in PATHS if path[0] == "adaptive"])
def test_the_peak_is_one_chunks_even_if_the_losses_are_kept(variant, hessian):
    def peak(count):
        torch.manual_seed(0)
        model, (x, y) = mlp(3, 7, 1), regression(5000 * count)
        optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
        return peak_growth(lambda: optimizer.step(chunked(model, x, y, count, [])))

    assert peak(8) < 1.6 * peak(1)


def test_buffers_dropout_and_grad_are_as_after_one_call():
    model = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.1), mlp(3, 7, 1)).double()
    twin, (x, y), norms = copy.deepcopy(model), regression(12_000), []

    def closure():
        chunked(model, x, y, 3)()
        norms.append(model[0].weight.grad.norm())

    torch.manual_seed(1)
    ALAS(model.parameters(), variant="adaptive").step(closure)
    torch.manual_seed(1)
    chunked(twin, x, y, 3)()
    torch.testing.assert_close(list(model.buffers()), list(twin.buffers()))
    torch.testing.assert_close(model[0].weight.grad, twin[0].weight.grad)
    torch.testing.assert_close(norms[0], twin[0].weight.grad.norm())


@pytest.mark.parametrize("retain", [False, True])
def test_chunks_may_share_a_graph_or_be_constant(retain):
    model, (x, y) = mlp(3, 7, 1), regression(12_000)
    twin = copy.deepcopy(model)

    def closure():
        torch.zeros((), requires_grad=True).backward()
        for errors in (twin(x) - y).tensor_split(3):
            (errors.square().mean() / 3).backward(retain_graph=retain)

    ALAS(model.parameters(), variant="practical").step(mse(model, x, y))
    ALAS(twin.parameters(), variant="practical").step(closure)
    torch.testing.assert_close(flat(twin), flat(model))
