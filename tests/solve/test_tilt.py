"""The weight on early times."""

import math

import pytest
import torch

from torch_alas.pinn.equations import Problem
from torch_alas.pinn.tilt import Tilt

TIMES = torch.linspace(2, 4, 1000).double()[:, None]


@pytest.mark.parametrize("growth, is_wanted", [(0.0, False), (1.5, False), (3.0, True)])
def test_it_is_wanted_just_where_changes_grow_in_time(growth, is_wanted):
    tilt = Tilt(2.0, 4.0)
    for step in range(9):
        assert not tilt.wanted
        tilt = tilt.after(TIMES + (growth * TIMES).exp() / 2**step)
    assert tilt.wanted == pytest.approx(is_wanted * 1.5 * 1.6 * growth, rel=0.01)


def test_a_model_that_cannot_take_the_points_gets_none():
    tilt = Tilt(2.0, 4.0)
    for _ in range(9):
        tilt = tilt.after(None)
    assert not tilt.wanted


def test_it_scales_each_point_and_keeps_the_mean_square():
    problem = Problem(lambda t: [t[:, 0] ** 0, (t**0).expand(-1, 3)], None, torch.rand, TIMES)
    for each in Tilt(2.0, 4.0, rate=5.0).applied(problem, -1).inside(TIMES):
        assert (each[0] / each[-1]).mean().item() == pytest.approx(math.exp(5))
        assert each.square().mean().item() == pytest.approx(1, rel=0.01)
