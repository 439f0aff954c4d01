"""Newton's direction from a small head's Hessian as a matrix, and when it is refused."""

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.nn import functional

from torch_alas import fit
from torch_alas.supervised.heads import dense
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.hessians import by_autograd
from torch_alas.supervised.heads.softmax import Odds


@pytest.mark.parametrize("kind, count", [("classes", 2), ("classes", 5), ("tags", 1), ("tags", 3)])
@pytest.mark.parametrize("has_bias, offset", [(False, 0), (True, 0), (True, 30)])
def test_it_is_newtons_direction(kind, count, has_bias, offset, device):
    design = Design.of(torch.randn(40, 3).double() + offset, has_bias)
    y, weights = torch.rand(40, count).double(), torch.randn(count, 3 + has_bias).double()
    weights = (weights - weights.mean(0) * (kind == "classes")) / (1 + offset)
    shifts = torch.tensor([0.1, 0.02, 0.3, 0.0]).double()[: 3 + has_bias]

    def loss(z):
        if kind == "classes":
            return functional.cross_entropy(z.T, y)
        return functional.binary_cross_entropy_with_logits(z.T, y)

    def objective(w):
        return loss(design.logits(w)) + (shifts * w.square()).sum() / 2

    gradient = torch.autograd.functional.jacobian(objective, weights)
    hessian = torch.autograd.functional.hessian(objective, weights).view(weights.numel(), -1)
    expected = -(torch.linalg.pinv(hessian, rtol=1e-12) @ gradient.flatten()).view_as(weights)
    logits = design.logits(weights)
    form = by_autograd(design, loss, logits, 0)
    if kind == "classes":
        form = Odds(logits.softmax(0), y.sum(1) / len(y))
    found = dense.direction(design, form, gradient, shifts, seed=0)
    torch.testing.assert_close(found, (expected, design.logits(expected)))


def fitted(x, y, head, strength=1.0):
    """The methods of a fit that ends at scikit-learn's optimum."""
    decay = 1 / (strength * len(y))
    groups = [{"params": [head.weight], "weight_decay": decay}, {"params": [head.bias]}]
    history = fit(head, nn.CrossEntropyLoss(), x, y, params=groups)
    peer = LogisticRegression(C=strength, tol=1e-12, solver="newton-cg", max_iter=999).fit(x, y)
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-4)
    assert history.reason == "converged"
    return [record.hessian for record in history]


def three_classes(rows, inputs=5):
    x = torch.randn(rows, inputs).double()
    return x, (x[:, :3] + torch.randn(rows, 3)).argmax(1), nn.Linear(inputs, 3).double()


@pytest.mark.parametrize("rows", [200, 10_000])
def test_it_converges_in_few_steps_on_all_the_rows_or_a_sample(rows):
    methods = fitted(*three_classes(rows))
    assert set(methods) == {"dense"} and len(methods) < 12


def test_a_warm_start_loses_what_its_classes_share():
    x, y, head = three_classes(200)
    head.weight.data = torch.eye(3, 5).double() + 0.5
    assert set(fitted(x, y, head, strength=10)) == {"dense"}


def test_a_feature_that_the_sample_misses_hands_over_to_conjugate_gradients():
    x, y, head = three_classes(10_000, inputs=8)
    x[:, 3:] = torch.eye(10_000, 5).double() + torch.eye(10_000, 5).flip(0)
    y[:5], y[-5:] = 0, 1
    assert set(fitted(x, y, head, strength=100)) == {"matrix-free"}


def test_many_classes_on_many_rows_do_not_get_a_term_for_each_pair():
    design, p = Design.of(torch.randn(100_000, 1), has_bias=True), torch.full((12, 100_000), 1 / 12)
    assert not dense.is_affordable(design, Odds(p, p.sum(0)))


@pytest.mark.parametrize("gap, method", [(0.1, "dense"), (1e-3, "matrix-free"), (0, "matrix-free")])
def test_columns_that_float32_can_hardly_tell_apart_are_refused(gap, method):
    x, y = torch.randn(200, 3), torch.randn(200, 1)
    x[:, 1] = x[:, 0] + gap * x[:, 1]
    assert fit(nn.Linear(3, 1), nn.MSELoss(), x, y)[0].hessian == method
