"""What `solve` chooses beside the inside points: the boundaries' points, and the frequencies."""

import math

import pytest
import torch
from helpers import flat

from torch_alas import SineNet, solve

pytestmark = pytest.mark.filterwarnings("ignore:ALAS's solve")


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def square(n):
    return torch.rand(n, 2).double()


def walls(n):
    points = square(n)
    points[torch.arange(n), torch.randint(2, (n,))] = torch.randint(2, (n,)).double()
    return points


def laplace(net, **options):
    def equations(p):
        first = slope(net(p), p)
        return slope(first[:, 0], p)[:, 0] + slope(first[:, 1], p)[:, 1]

    return solve(net, equations, square, progress=False, **options)


def harmonic(p):
    return (3 * p[:, 0]).sin() * (-3 * p[:, 1]).exp()


def test_a_boundary_holds_between_any_points():
    net, seen = SineNet([0, 0], [1, 1], width=16, depth=2), set()

    def wall(p):
        seen.update(p[:, 0].tolist())
        return net(p)[:, 0] - harmonic(p)

    history = laplace(net, boundaries=[(wall, walls)], max_steps=40)
    assert [(t.name, t.met) for t in history.terms] == [
        ("equations[0]", True),
        ("boundaries[0]", True),
    ]
    points = torch.cat([square(1000), walls(1000)])
    assert (net(points)[:, 0] - harmonic(points)).abs().max() < 1e-3 and len(seen) > 5000


@pytest.mark.parametrize("name", ["conditions", "boundaries"])
def test_a_condition_with_no_points_is_refused(name):
    net = SineNet([0, 0], [1, 1])
    before = flat(net).clone()
    empty = {"conditions": lambda: net(square(0)), "boundaries": [(net, lambda n: square(0))]}
    with pytest.raises(ValueError, match=name):
        laplace(net, **{name: empty[name]})
    assert torch.equal(flat(net), before)


def ripples(net, steps):
    def exact(p):
        return (20 * math.pi * p[:, 0]).sin() * (1 + p[:, 1])

    solve(net, lambda p: net(p)[:, 0] - exact(p), square, max_steps=steps, progress=False)
    return (net(points := square(1000))[:, 0] - exact(points)).square().mean().sqrt()


def test_each_input_gets_its_own_frequency_which_a_new_net_can_load():
    net, again = SineNet([0, 0], [1, 1]), SineNet([0, 0], [1, 1])
    assert ripples(net, 20) < 0.01
    fast, slow = net.layers[0].weight.abs().T
    assert (fast > 15).sum() == len(fast) / 4 and slow.max() < 10
    again.load_state_dict(net.state_dict())
    ripples(again, 0)
    assert torch.equal(flat(again), flat(net))


@pytest.mark.parametrize("frequency", [3, [1, 40]])
def test_a_given_frequency_is_kept(frequency):
    net = SineNet([0, 0], [1, 1], width=400, depth=1, frequency=frequency)
    before = flat(net).clone()
    ripples(net, 0)
    assert torch.equal(flat(net), before)
    spreads = net.layers[0].weight.std(0) / torch.tensor(frequency)
    assert spreads.tolist() == pytest.approx([1, 1], rel=0.15)


def test_a_short_budget_with_time_does_not_give_the_first_weights_back():
    net, zero = SineNet([0], [60], width=16, depth=2), torch.zeros(1, 1).double().requires_grad_()
    before = flat(net).clone()
    solve(
        net,
        lambda t: slope(slope(net(t), t), t) + 900 * net(t),
        lambda n: 60 * torch.rand(n, 1),
        conditions=lambda: [net(zero) - 1, slope(net(zero), zero)],
        time=0,
        max_steps=10,
        progress=False,
    )
    assert not torch.equal(flat(net), before)
