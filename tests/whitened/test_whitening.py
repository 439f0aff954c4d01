"""The whitened direction, against eigendecompositions in float64."""

import pytest
import torch
from torch import nn

from torch_alas.engine.whitened.blocks import blocks_of
from torch_alas.engine.whitened.lengths import Lengths
from torch_alas.engine.whitened.metric import Clock, directions, first_metrics
from torch_alas.engine.whitened.roles import roles_of
from torch_alas.engine.whitened.sides import Whole


def power(matrix, exponent):
    values, vectors = torch.linalg.eigh(matrix.double())
    return vectors * values**exponent @ vectors.T


@pytest.mark.parametrize("seed", range(12))
def test_the_inverse_root_is_within_its_accuracy(seed):
    torch.manual_seed(seed)
    size, damping = int(torch.randint(1, 161, ())), 10 ** -torch.empty(()).uniform_(0, 2).item()
    factor = torch.randn(size, 1 + seed**2) * torch.rand(size, 1) ** 3
    moment = factor @ factor.T
    (root,) = Whole(moment[None], None).refreshed(damping).root.double()
    half = power(moment / moment.diagonal().mean() + damping * torch.eye(size), 0.25)
    values = torch.linalg.eigvalsh(half @ root @ half)
    assert values.min() > 0.89 and values.max() < 1.001


def correlated(size):
    """Give the root of a covariance with three directions of 40 times the others' variance."""
    basis = torch.linalg.qr(torch.randn(size, 3)).Q
    return power(torch.eye(size) + 39 * basis @ basis.T, 0.5).float()


def steps_along(rows, columns, draw, steps):
    weight = 0.1 * torch.randn(rows, columns).sign()
    (block,) = blocks_of([weight], [False])
    (metric,), clock = first_metrics([block], [weight[None]], 0), Clock()
    for _ in range(steps):
        (found,) = directions([block], [metric], [draw()[None]], clock)
        metric, clock = found.metric, clock.advanced()
        yield (found.whitened * found.factor)[0]


@pytest.mark.parametrize("rows, columns", [(12, 20), (200, 30), (30, 200), (170, 180)])
def test_correlated_gradients_come_out_white_and_of_the_weights_size(rows, columns):
    left, right = correlated(rows), correlated(columns)
    found = steps_along(rows, columns, lambda: left @ torch.randn(rows, columns) @ right, 700)
    stack = torch.stack(list(found)[300:])
    assert stack.square().mean().sqrt() == pytest.approx(0.1, rel=0.05)
    for side in stack, stack.mT:
        values = torch.linalg.eigvalsh((side @ side.mT).mean(0))
        assert values.max() < 3 * values.median()


@pytest.mark.parametrize("scale", [2.0**-30, 2.0**30])
def test_the_direction_ignores_the_losss_units(scale):
    ends = []
    for factor in 1, scale:
        torch.manual_seed(0)
        ends.append(list(steps_along(200, 10, lambda f=factor: f * torch.randn(200, 10), 30))[-1])
    torch.testing.assert_close(*ends, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_blocks_give_back_what_they_stack(seed):
    torch.manual_seed(seed)
    shapes = [torch.randint(1, 4, (int(axes),)).tolist() for axes in torch.randint(5, (30,))]
    tensors = [torch.randn(shape) for shape in shapes]
    found = {}
    for block in blocks_of(tensors, (torch.rand(30) < 0.3).tolist()):
        found |= zip(block.places, block.split(block.stacked(tensors, torch.float32)), strict=True)
    assert all(torch.equal(found[place], tensor) for place, tensor in enumerate(tensors))


def test_the_head_is_the_last_layer_or_all_that_follows_a_pretrained_body():
    values = list(nn.Sequential(*(nn.Linear(64, 64) for _ in range(5))).parameters())
    assert roles_of(values, range(10)) == ([False] * 8 + [True] * 2, False)
    assert roles_of(values, [9, 10, *range(8)]).is_head == [True] * 2 + [False] * 8
    for place in 0, 2, 4:
        values[place] = values[place] + torch.randn(64, 3) @ torch.randn(3, 64) / 20
    assert roles_of(values, range(10)) == ([False] * 6 + [True] * 4, True)


@pytest.mark.parametrize("curvature", [1e-2, 1, 1e4])
def test_on_a_parabola_the_length_settles_where_the_aim_is_met(curvature):
    lengths = Lengths.start(is_pretrained=True, is_classifier=False, rows=64)._replace(steps=10_000)
    for _ in range(300):
        lengths = lengths.steered(False, curvature * lengths.body)
    assert lengths.body == pytest.approx(min(0.5, 0.4 * 0.19 / curvature), rel=1e-3)
