"""The weight on early times."""

import math

import pytest
import torch

from torch_alas.pinn.causal import CausalWeights
from torch_alas.pinn.equations import PinnProblem

TIMES = torch.linspace(2, 4, 1000).double()[:, None]


@pytest.mark.parametrize("growth, is_wanted", [(0.0, False), (1.5, False), (3.0, True)])
def test_it_is_wanted_just_where_changes_grow_in_time(growth, is_wanted):
    causal = CausalWeights(2.0, 4.0)
    for step in range(9):
        assert not causal.wanted
        causal = causal.after(TIMES + (growth * TIMES).exp() / 2**step)
    assert causal.wanted == pytest.approx(is_wanted * 1.5 * 1.6 * growth, rel=0.01)


def test_a_model_that_cannot_take_the_points_gets_none():
    causal = CausalWeights(2.0, 4.0)
    for _ in range(9):
        causal = causal.after(None)
    assert not causal.wanted


def test_it_scales_each_point_and_keeps_the_mean_square():
    problem = PinnProblem(lambda t: [t[:, 0] ** 0, (t**0).expand(-1, 3)], None, torch.rand, TIMES)
    for each in CausalWeights(2.0, 4.0, rate=5.0).applied(problem, -1).inside(TIMES):
        assert (each[0] / each[-1]).mean().item() == pytest.approx(math.exp(5))
        assert each.square().mean().item() == pytest.approx(1, rel=0.01)
