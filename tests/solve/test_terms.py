"""The terms' balance, and the verdict on each."""

import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from helpers import mlp
from scipy import optimize
from scipy.optimize import minimize_scalar
from torch import nn

from torch_alas import ALASWarning, SineNet, solve
from torch_alas.pinn.stepper import SolveStepper

ZERO, ENDS = torch.zeros(1, 1).double(), torch.tensor([[0.0], [1.0]]).double()


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def run(net, equations, conditions, draw=lambda n: torch.rand(n, 1), **options):
    return solve(net, equations, draw, conditions=conditions, progress=False, **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("inside, outside", [(1e-9, 1), (1e9, 1), (1, 1e-7), (1e-8, 1e-8)])
def test_no_terms_units_change_the_answer_or_the_verdict(inside, outside):
    net = mlp(1, 6, 1)
    history = run(
        net,
        lambda x: inside * (slope(slope(net(x), x), x) + 8),
        lambda: outside * (net(ENDS) - 1 - ENDS),
        max_steps=30,
    )
    assert net(ZERO + 0.5).item() == pytest.approx(2.5, abs=1e-4)
    assert [term.name for term in history.terms] == ["equations[0]", "conditions[0]"]
    scales = [term.scale for term in history.terms]
    assert scales == pytest.approx([8 * inside, 2.5**0.5 * outside], rel=1e-3)
    assert pickle.loads(pickle.dumps(history)).terms == history.terms


def test_without_balance_a_tiny_equation_is_unmet_and_named():
    net = mlp(1, 6, 1)
    with pytest.warns(ALASWarning, match=r"equations\[0\] is off") as heard:
        history = run(
            net,
            lambda x: 1e-12 * (slope(slope(net(x), x), x) + 8),
            lambda: net(ENDS) - 1 - ENDS,
            max_steps=10,
            balance=False,
        )
    assert [term.met for term in history.terms] == [False, True]
    assert "conditions" not in str(heard[0].message)


def test_the_records_and_the_terms_are_in_the_users_own_loss():
    net, x, losses = mlp(1, 6, 1), torch.linspace(0, 1, 4001).double()[:, None], []
    residuals = lambda x: 1e3 * (net(x) - (9 * x).sin())  # noqa: E731
    note = lambda _: losses.append(residuals(x).square().mean().item())  # noqa: E731
    with pytest.warns(ALASWarning, match="ended early.*more time.*time=.*SineNet"):
        history = run(net, residuals, lambda: [net(ZERO)], max_steps=3, callback=note)
    for record, loss in zip(history, losses, strict=True):
        assert (record.new_loss, record.validation_loss) == pytest.approx((loss, loss), rel=0.3)
    assert history.terms[0].rms == pytest.approx(residuals(x).square().mean().sqrt().item(), 0.03)
    assert history.terms[1].name == "conditions[0]"


@pytest.mark.parametrize("weight", [0.3, 30])
def test_terms_that_conflict_end_at_the_minimum_of_the_users_loss(weight):
    """u′ = 0 between u(0) = 0 and u(1) = 1 gives a line, whose slope the weight decides."""
    net = mlp(1, 6, 1)
    with pytest.warns(ALASWarning, match="conflict"):
        run(net, lambda x: slope(net(x), x), lambda: weight * (net(ENDS) - ENDS), max_steps=40)
    right = minimize_scalar(lambda s: s * s + (weight * (1 - s) / 2) ** 2).x
    assert net(ENDS).diff(dim=0).item() == pytest.approx(right, abs=0.02)


@pytest.mark.parametrize(
    "balance, warning", [(True, "as far as their noise allows"), (False, r"conditions\[0\]")]
)
def test_noisy_measurements_give_the_coefficient_of_least_squares(balance, warning):
    times = torch.linspace(0, 1, 30).double()[:, None]
    seen = (-2 * times).exp() + 0.05 * torch.randn(30, 1)
    net, rate = mlp(1, 8, 1), nn.Parameter(torch.tensor(1.0).double())
    with pytest.warns(ALASWarning, match=warning):
        run(
            net,
            lambda t: 10 * (slope(net(t), t) + rate * net(t)),
            lambda: net(times) - seen,
            params=[*net.parameters(), rate],
            max_steps=50,
            balance=balance,
        )
    data = times[:, 0].numpy(), seen[:, 0].numpy()
    right = optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), *data)[0][1]
    assert rate.item() == pytest.approx(right, rel=3e-3)


@pytest.mark.filterwarnings("error")
def test_terms_in_which_nothing_cancels_are_met():
    net, edge = mlp(1, 6, 1), ZERO.clone().requires_grad_()
    conditions = lambda: [net(ZERO), net(ZERO + 1) - 3, slope(slope(net(edge), edge), edge)]  # noqa: E731
    run(net, lambda x: slope(slope(net(x), x), x), conditions, max_steps=50)
    assert net(ZERO + 0.5).item() == pytest.approx(1.5, rel=1e-4)


@pytest.mark.filterwarnings("error")
def test_a_condition_that_the_net_meets_by_construction_gets_no_weight_for_its_rounding():
    net = SineNet(0, 1, periodic=[0], width=8, depth=2, frequency=1)
    equations = lambda x: slope(net(x), x) - (2 * math.pi * x.double()).cos()  # noqa: E731
    run(net, equations, lambda: [net(ENDS).diff(dim=0), net(ZERO)], max_steps=25)
    assert net(ZERO + 0.25).item() == pytest.approx(1 / (2 * math.pi), abs=1e-5)


TRIVIAL = {
    "fast oscillator": (lambda u, t: slope(slope(u, t), t) + 2500 * u, 1.0, 1.0),
    "small seed": (lambda u, t: slope(u, t) - u * (1 - u), 1e-3, 20.0),
    "tiny seed": (lambda u, t: slope(u, t) - u * (1 - u), 1e-6, 30.0),
}


@pytest.mark.parametrize("name", TRIVIAL)
def test_a_trivial_solution_is_no_success(name):
    (residuals, first, end), net = TRIVIAL[name], mlp(1, 6, 1)
    draw = lambda n: end * torch.rand(n, 1)  # noqa: E731
    with pytest.warns(ALASWarning, match="is off"):
        run(net, lambda t: residuals(net(t), t), lambda: net(ZERO) - first, draw, max_steps=20)
    assert net(ZERO + end).abs() < 0.1


def test_a_small_target_is_judged_by_its_own_size():
    net = mlp(1, 6, 1)
    run(net, lambda x: net(x) - x - 1.5e-4, None, max_steps=25)
    with pytest.warns(ALASWarning, match=r"conditions\[0\] is off"):
        history = run(net, lambda x: net(x) - x - 1.5e-4, lambda: net(ZERO) - 1e-4, max_steps=0)
    assert history.terms[0].met


def test_a_difference_quotient_does_not_inflate_the_scale():
    net = mlp(1, 4, 1)
    equations = lambda t: (net(t + 1e-5) - net(t - 1e-5)) / 2e-5 + net(t)  # noqa: E731
    history = run(net, equations, lambda: net(ZERO) - 1, max_steps=15)
    assert history.terms[0].scale == pytest.approx(((1 - math.exp(-2)) / 2) ** 0.5, rel=0.05)


@pytest.mark.filterwarnings("error")
def test_a_net_that_starts_solved_is_a_success():
    net = mlp(1, 3, 1)
    for steps in 20, 60:
        history = run(
            net, lambda t: slope(net(t), t) + net(t), lambda: net(ZERO) - 1, max_steps=steps
        )
    assert all(term.met for term in history.terms)


@pytest.mark.parametrize("change", ["at once", "slowly", "a new condition"])
def test_a_problem_that_a_callback_changes_ends_solved_as_it_then_is(change):
    net, seen = mlp(1, 8, 1), []

    def frequency():
        return min(5, 1 + len(seen) / 8) if change == "slowly" else 1 + 4 * (len(seen) >= 15)

    def conditions():
        is_longer = change == "a new condition" and len(seen) >= 15
        return [net(ZERO), net(ZERO + 1) - math.sin(5)][: 1 + is_longer]

    equations = lambda t: slope(net(t), t) - frequency() * (frequency() * t).cos()  # noqa: E731
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ALASWarning)
        run(net, equations, conditions, max_steps=45, callback=seen.append)
    assert net(ZERO + 0.5).item() == pytest.approx(math.sin(2.5), abs=0.01)


@pytest.mark.filterwarnings("error")
def test_rare_singular_points_are_left_out():
    net, radii = mlp(1, 6, 1), lambda n: torch.randint(200, (n, 1)) / 200
    history = run(
        net, lambda r: slope(net(r), r) - r.sin() / r, lambda: net(ZERO), radii, max_steps=20
    )
    assert all(math.isfinite(record.validation_loss) for record in history)
    assert net(ZERO + 1).item() == pytest.approx(0.946083, abs=1e-4)


def test_a_tanh_nets_gains_are_measured_again_once_it_has_curved(monkeypatch):
    ratios, step = [], SolveStepper.step

    def watched(self, state):
        ratios.append(state.balance.gains[0] / state.balance.gains[1])
        return step(self, state)

    def equations(x):
        (first,) = torch.autograd.grad(net(x).sum(), x, create_graph=True)
        return torch.autograd.grad(first.sum(), x, create_graph=True)[0] + 144 * (12 * x).sin()

    monkeypatch.setattr(SolveStepper, "step", watched)
    net, ends = mlp(1, 12, 12, 1), torch.tensor([[0.0], [1.0]]).double()
    walls = lambda: net(ends) - (12 * ends).sin()  # noqa: E731
    solve(net, equations, lambda n: torch.rand(n, 1), conditions=walls, max_steps=40)
    assert ratios[15] == ratios[0] and ratios[-1] > 100 * ratios[0]
