"""``time=``."""

import math
import re

import numpy as np
import pytest
import torch
from helpers import flat, mlp
from scipy.integrate import solve_ivp
from scipy.special import ellipj, ellipk

from torch_alas import ALASWarning, SineNet, solve
from torch_alas.pinn import causal, marching
from torch_alas.pinn.horizon import Horizon
from torch_alas.run.weights import Weights

END = 80.0


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def pendulum(rough=lambda t: 0, **options):
    """u″ = −sin u from the time 5 on. The points crowd towards the start, and time comes first."""
    net, first = (
        SineNet(5, 5 + END, width=16, depth=2),
        torch.full((1, 1), 5.0).double(),
    )

    def equations(points):
        u = net(points[:, :1])
        return slope(slope(u, points)[:, 0], points)[:, :1] + u.sin() + rough(points[:, :1])

    def conditions():
        u = net(first.requires_grad_())
        return [u - 2, slope(u, first)]

    def draw(n):
        return torch.cat([5 + END * torch.rand(n, 1) ** 1.5, torch.rand(n, 1)], 1)

    return net, solve(net, equations, draw, conditions=conditions, time=0, **options)


def error(net, end=5 + END):
    t = torch.linspace(5, end, 500).double()[:, None]
    m = math.sin(1) ** 2
    exact = 2 * np.arcsin(m**0.5 * ellipj(t.numpy() - 5 + ellipk(m), m)[0])
    return (net(t) - torch.tensor(exact)).abs().max()


@pytest.mark.filterwarnings("error")
def test_a_long_time_is_solved_stretch_by_stretch_and_then_weighted(monkeypatch, caplog):
    monkeypatch.setattr(causal.CausalWeights, "wanted", 1.0)
    monkeypatch.setattr(marching, "_SAFE", 0.0)
    with caplog.at_level("INFO", "torch_alas"):
        net, _ = pendulum(max_steps=90, progress=False)
    assert error(net) < 1e-2 and caplog.text.count("Errors grow in time") == 1
    assert caplog.text.count("The horizon is now") > 5


def test_a_spent_budget_says_how_far_the_solution_holds(capsys, caplog, monkeypatch):
    monkeypatch.setattr("torch_alas.pinn.horizon._MOST_GROWTH", 0.2)  # No stretch leaps to the end.

    def is_past_half(_):
        return any(float(t) > 50 for t in re.findall(r"now ([\d.]+\d)", caplog.text)[:-1])

    with (
        caplog.at_level("INFO", "torch_alas"),
        pytest.warns(ALASWarning, match="holds only up to") as heard,
    ):
        net, _ = pendulum(max_steps=200, callback=is_past_half)
    reached = float(re.search(r"t = ([\d.]+\d)", str(heard[0].message))[1])
    assert 7 < reached < 5 + END
    assert error(net, reached) < min(0.15, error(net) / 10)  # Ten seeds give 0.005 to 0.13.
    assert "time=" in capsys.readouterr().err


def test_a_stretch_that_cannot_be_solved_is_shortened_and_never_said_to_hold(caplog):
    with (
        caplog.at_level("INFO", "torch_alas"),
        pytest.warns(ALASWarning, match="up to|Too little") as heard,
    ):
        pendulum(lambda t: (t > 12) * (1e3 * t).sin(), max_steps=75, progress=False)
    ends = torch.tensor([float(t) for t in re.findall(r"now ([\d.]+\d|inf)", caplog.text)])
    assert (ends.diff() < 0).any()
    assert all(float(t) < 12.1 for t in re.findall(r"t = ([\d.]+\d)", str(heard[0].message)))


@pytest.mark.parametrize("fall, lasts", [(0.6, True), (0.9, False)])
def test_a_trial_goes_on_while_its_loss_falls_fast_whatever_its_error(fall, lasts):
    horizon = Horizon(Weights({}, []))
    while not horizon.must_go_back and horizon.pace.steps < 30:
        horizon = horizon.after(1.0, fall**horizon.pace.steps)
    assert horizon.pace.steps == (30 if lasts else 7)


def test_a_stretch_that_fails_three_times_is_left_behind():
    weights, shares = Weights({}, []), []
    horizon = Horizon(weights).shortened().grown(1e-3, weights, [0.0] * 100)
    while not (horizon := horizon.after(0.1, 0.1)).may_grow(0.1):
        if horizon.must_go_back:
            shares.append((horizon := horizon.shortened()).share)
    assert shares == pytest.approx([0.1, 0.075])
    later = horizon.grown(0.1, weights, [1.0] * 100)
    assert later.may_grow(0.15) and later.grown(1e-3, weights, [1.0] * 100).solved == 0.05


@pytest.mark.parametrize("level, is_kept", [(5e-4, True), (5e-3, False)])
def test_a_trial_that_levels_off_is_kept_only_if_it_is_met(level, is_kept):
    horizon = Horizon(Weights({}, []))
    for _ in range(7):
        assert not horizon.may_grow(level)
        horizon = horizon.after(level, level)
    assert horizon.may_grow(level) == is_kept


def test_an_easy_problem_takes_the_same_steps():
    def run(**options):
        torch.manual_seed(0)
        net, zero = mlp(1, 6, 6, 1), torch.zeros(1, 1).double()
        arguments = net, lambda t: slope(net(t), t) + net(t), lambda n: torch.rand(n, 1)
        solve(*arguments, conditions=lambda: net(zero) - 1, max_steps=15, **options)
        return flat(net)

    assert torch.equal(run(), run(time=-1))


@pytest.mark.parametrize(
    "time, message", [(2, "0 to 1"), (30.0, "max_sec"), (True, "column"), (1, "one value")]
)
def test_a_bad_column_is_refused(time, message):
    net, draw = mlp(2, 3, 1), lambda n: torch.rand(n, 2) * torch.tensor([1, 0])
    with pytest.raises(ValueError, match=message):
        solve(net, net, draw, time=time)


@pytest.mark.filterwarnings("ignore:ALAS's solve")
@pytest.mark.parametrize("steps, end", [(130, 30), (320, 60)], ids=["cut short", "whole"])
def test_an_outbreak_from_a_tiny_seed_is_followed(steps, end):
    net, start = SineNet([0], [60], 2, width=16, depth=2), torch.tensor([1 - 1e-6, 1e-6]).double()

    def rates(s, i):
        return -0.4 * s * i, 0.4 * s * i - 0.1 * i

    def equations(t):
        parts = net(t).split(1, 1)
        return [slope(u, t) - rate for u, rate in zip(parts, rates(*parts), strict=True)]

    solve(
        net,
        equations,
        lambda n: 60 * torch.rand(n, 1),
        conditions=lambda: list(net(torch.zeros(1, 1)).T - start[:, None]),
        time=0,
        max_steps=steps,
        progress=False,
    )
    t = torch.linspace(0, end, 13).double()
    right = solve_ivp(lambda _, v: rates(*v), (0, 60), start, t_eval=t, rtol=1e-9, atol=1e-16).y
    assert (net(t[:, None]).T - torch.tensor(right)).abs().max() < 0.03 * right[1].max()


@pytest.mark.filterwarnings("ignore:ALAS's solve")
def test_fine_detail_in_space_takes_the_same_steps_with_time():
    def run(**options):
        torch.manual_seed(1)
        net = SineNet([0, 0], [1, 5], width=16, depth=2)

        def equations(p):
            first = slope(net(p), p)
            return first[:, 1] - slope(first[:, 0], p)[:, 0] / 40**2

        def draw(n, sides=(1, 5)):
            return torch.rand(n, 2) * torch.tensor(sides)

        start = lambda p: net(p)[:, 0] - (40 * p[:, 0]).sin(), lambda n: draw(n, (1, 0))  # noqa: E731
        solve(net, equations, draw, boundaries=[start], max_steps=15, progress=False, **options)
        return flat(net)

    assert torch.equal(run(), run(time=1))
