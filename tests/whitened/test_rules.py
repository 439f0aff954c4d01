"""The rules of a whitened step that a short run would survive without."""

import copy

import pytest
import torch
from helpers import flat
from ordinary import images, perceptron, returning, trained
from torch import nn

from torch_alas import ALAS
from torch_alas.engine.whitened.lengths import Lengths
from torch_alas.engine.whitened.sides import Diagonal


def own(optimizer):
    return optimizer._state.whitened


def gathering():
    """Give a run that has just updated, and adds three batches into its next update."""
    model = perceptron()
    optimizer = trained(model, 200)
    while own(optimizer).batches:
        trained(model, 1, optimizer=optimizer)
    return model, optimizer


def test_a_rare_row_is_scaled_up_only_a_little_however_many_are_unused():
    variances = torch.tensor([[1.0] * 99 + [1e-4] + [0.0] * 10_000])
    (root,) = Diagonal(variances, None).refreshed(1e-3).root
    assert root[99] / root[0] == pytest.approx(((1 / 0.99 + 0.2) / 0.2) ** 0.5, rel=1e-3)


def test_the_gradients_between_two_updates_add_up():
    model, optimizer = gathering()
    before, gradients = flat(model), []
    for _ in range(2):
        x, y = images()
        optimizer.step(lambda: returning(model, x, y)().backward())  # noqa: B023
        gradients.append(model[1].weight.grad.clone())
    assert torch.equal(own(optimizer).sums[0], sum(gradients)) and torch.equal(flat(model), before)


def test_an_update_moves_the_average_for_all_its_batches():
    model, optimizer = gathering()
    before = model[1].weight.clone()
    share = own(trained(model, 2, optimizer=optimizer)).lengths.share
    state = own(trained(model, 1, optimizer=optimizer))
    fast = model[1].weight + state.fade * state.offsets[0]
    moved = (model[1].weight - before).norm() / (fast - before).norm()
    assert moved.item() == pytest.approx(1 - (1 - share) ** 3, rel=1e-3)


def test_a_quarter_of_the_rows_gets_half_the_length():
    ends = []
    for rows in 16, 64:
        lengths = Lengths.start(True, True, rows)._replace(steps=10_000)
        for _ in range(300):
            lengths = lengths.steered(False, 10 * lengths.body)
        ends.append(lengths.body)
    assert ends[0] == pytest.approx(ends[1] / 2, rel=1e-3)


def test_a_step_whose_trial_overshoots_is_cut():
    """The weights start a hair from the minimum, so any usual length is far too long."""
    model = nn.Sequential(nn.Linear(40, 40), nn.Linear(40, 40)).double()
    teacher, x = copy.deepcopy(model), torch.randn(64, 40).double()
    y = teacher(x).detach() + 1e-6 * torch.randn(64, 40)
    ALAS(model.parameters()).step(lambda: (model(x) - y).square().mean())
    assert 0 < (flat(model) - flat(teacher)).abs().max() < 1e-5


def test_rows_that_are_learnt_by_heart_shrink_the_weights(monkeypatch):
    x, y, norms = images(2000)[0], torch.randint(4, (2000,)), []
    for _ in range(2):
        torch.manual_seed(0)
        model = perceptron(200)
        batches = ((x[rows], y[rows]) for rows in torch.randint(2000, (1500, 64)))
        trained(model, 1500, batches.__next__)
        norms.append(model[1].weight.norm())
        monkeypatch.setattr(Lengths, "shrinkage", 0.0)
    assert norms[0] < 0.8 * norms[1]
