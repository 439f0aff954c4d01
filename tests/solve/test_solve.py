"""`solve`, against closed-form solutions."""

import math
import warnings
from itertools import count

import numpy as np
import pytest
import torch
from helpers import assert_unchanged, flat, mlp, snapshot
from torch import nn

from torch_alas import History, solve
from torch_alas.pinn import points as point_rules

pytestmark = pytest.mark.usefixtures("device")


def derivative(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def draw(n):
    return torch.rand(n, 1)


def decay(net, span=1.0, **changes):
    """The arguments for u′ = −u / ``span`` with u(0) = 1."""
    zero = net[0].weight.new_zeros(1, 1)
    return (
        dict(
            model=net,
            equations=lambda t: span * derivative(net(t), t) + net(t),
            draw=lambda n: span * draw(n),
            conditions=lambda: net(zero).squeeze() - 1,
            progress=False,
        )
        | changes
    )


def error_of(net, span=1.0):
    t = torch.linspace(0, 1, 50, dtype=net[0].weight.dtype)[:, None]
    return (net(span * t) - torch.exp(-t)).abs().max().item()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype, error", [(torch.float64, 1e-5), (torch.float32, 1e-4)])
def test_it_stops_by_itself_with_the_weights_that_did_best(dtype, error):
    net, weights = mlp(1, 3, 1, dtype=dtype), []
    history = solve(**decay(net), callback=lambda record: weights.append(flat(net)))
    assert isinstance(history, History) and history.reason == "validation"
    assert error_of(net) < error and history[0].batch_size == 256
    assert torch.equal(flat(net), weights[np.argmin([r.validation_loss for r in history])])


def test_a_system_with_measurements_and_an_unknown_coefficient():
    net, speed = mlp(2, 12, 12, 2), nn.Parameter(torch.tensor(1.0).double())
    sensors = torch.rand(40, 2).double()
    seen = torch.sin(sensors[:, :1] - 2 * sensors[:, 1:]) * torch.tensor([1, 2])

    def equations(x):
        first, second = (derivative(each, x) for each in net(x).unbind(1))
        return [first[:, 1] + second[:, 0], second[:, 1] + speed**2 * first[:, 0]]

    history = solve(
        net,
        equations,
        lambda n: np.random.default_rng(n).random((n, 2)),
        conditions=lambda: [net(sensors) - seen],
        params=[*net.parameters(), speed],
        max_steps=25,
    )
    assert (history.reason, len(history)) == ("max_steps", 25)
    assert abs(speed.item()) == pytest.approx(2, abs=1e-3)


def test_the_points_find_a_thin_layer_within_their_cap(monkeypatch):
    monkeypatch.setattr(point_rules, "MAX_POINTS", 270)
    monkeypatch.setattr(point_rules, "_ROWS_PER_DIMENSION", 50)
    net, ends = mlp(1, 10, 10, 1), torch.tensor([[0.0], [1.0]]).double()

    def equations(x):
        return derivative(net(x), x) - 50 / torch.cosh(50 * x - 20) ** 2

    history = solve(net, equations, draw, conditions=lambda: net(ends) - 2 * ends + 1, max_steps=60)
    x = torch.linspace(0, 1, 2000).double()[:, None]
    assert (net(x) - torch.tanh(50 * x - 20)).abs().max() < 1e-3
    assert max(record.batch_size for record in history) == 270


def test_derivatives_by_torch_func_and_a_condition_multiplied_in():
    net = mlp(1, 8, 8, 1)

    def u(t):
        return 1 + t * net(t)

    def equations(t):
        value, rate = torch.func.jvp(u, (t,), (torch.ones_like(t),))
        return rate + value

    history = solve(net, equations, draw, max_steps=15)
    assert {record.hessian for record in history} == {"gauss-newton"}
    assert u(torch.ones(1, 1).double()).item() == pytest.approx(math.exp(-1), abs=1e-5)


def test_runs_repeat_exactly():
    def run():
        torch.manual_seed(3)
        solve(**decay(net := mlp(1, 6, 6, 1)), max_steps=6)
        return flat(net)

    assert torch.equal(run(), run())


def test_ctrl_c_leaves_the_best_weights():
    net, weights, losses = mlp(1, 6, 6, 1), [], []
    arguments = decay(net)

    def callback(record):
        weights.append(flat(net)), losses.append(record.validation_loss)
        net[-1].bias.data.add_(len(weights) == 12)  # So the last weights are far from the best.

    def equations(t):
        if len(weights) == 12:
            raise KeyboardInterrupt
        return arguments["equations"](t)

    with pytest.raises(KeyboardInterrupt):
        solve(**arguments | {"equations": equations}, callback=callback)
    assert torch.equal(flat(net), weights[np.argmin(losses)]) and error_of(net) < 1e-3


@pytest.mark.parametrize("span", [1e5, 1e9])
def test_a_saturated_start_is_not_reported_as_a_success(span):
    net = mlp(1, 6, 6, 1)
    with pytest.warns(RuntimeWarning, match="stuck.*started saturated.*root mean square"):
        history = solve(**decay(net, span=span))
    assert history.reason == "stalled" and error_of(net, span) > 0.01


def test_a_saturated_start_is_a_success_just_when_it_recovers():
    """Whether it does depends on the first weights, but the verdict must be right either way."""
    recoveries = []
    for seed in range(3, 6):
        torch.manual_seed(seed)
        net = mlp(1, 6, 6, 1, dtype=torch.float32)
        with warnings.catch_warnings(record=True) as heard:
            warnings.simplefilter("always")
            reason = solve(**decay(net, span=100)).reason
        recoveries.append(error_of(net, 100) < 1e-3)
        assert (reason, len(heard)) == (("validation", 0) if recoveries[-1] else ("stalled", 1))
    assert any(recoveries)


def test_it_ends_by_itself_though_the_users_loss_never_settles(monkeypatch):
    monkeypatch.setattr("torch_alas.pinn.balance._SETTLED", math.inf)
    monkeypatch.setattr("torch_alas.pinn.balance._LONG_DETOUR", 60)
    net, ends, steps = mlp(1, 3, 1), torch.tensor([[0.0], [1.0]]).double(), count()
    problem = decay(net, conditions=lambda: net(ends) - 1, callback=lambda _: next(steps) > 150)
    with pytest.warns(RuntimeWarning, match="may conflict"):
        history = solve(**problem)
    assert history.reason == "stalled" and len(history) > 60


def test_an_equation_that_holds_exactly_needs_no_more_points():
    net, x = mlp(1, 3, 1), torch.linspace(0, 1, 9).double()[:, None]
    problem = decay(net, equations=lambda t: 0 * net(t), conditions=lambda: net(x) - x)
    assert {record.batch_size for record in solve(**problem, max_steps=10)} == {256}


def test_conflicting_conditions_are_reported():
    net, ends = mlp(1, 6, 6, 1), torch.tensor([[0.0], [1.0]]).double()
    with pytest.warns(RuntimeWarning, match="may conflict"):
        assert solve(**decay(net, conditions=lambda: net(ends) - 1)).reason == "stalled"


ONE = torch.ones(3, 1).double()
BAD = {
    "a row for each of the 256": lambda net: dict(draw=lambda n: draw(100)),
    "point that is masked or not finite": lambda net: dict(draw=lambda n: draw(n) / 0),
    r"gave the shape \(\)": lambda net: dict(draw=lambda n: None),
    "draw must be a function": lambda net: dict(draw=draw(5)),
    "a row for each point": lambda net: dict(equations=lambda t: net(t)[:-1]),
    "each pair": lambda net: dict(equations=lambda t: net(t) - t[:, 0]),
    "equations gave a scalar": lambda net: dict(equations=lambda t: net(t).square().mean()),
    "conditions gave a scalar": lambda net: dict(conditions=lambda: net(ONE).square().mean()),
    "tensor 1 do not depend": lambda net: dict(equations=lambda t: [net(t), t + 1]),
    "conditions do not depend": lambda net: dict(conditions=lambda: net(ONE).detach()),
    "equations are not finite": lambda net: dict(equations=lambda t: net(t) + (t - 0.5).log()),
    "conditions are not finite": lambda net: dict(conditions=lambda: net(ONE) - math.nan),
    "no residuals": lambda net: dict(equations=lambda t: []),
    "gave a NoneType": lambda net: dict(equations=lambda t: None),
    "max_steps must be": lambda net: dict(max_steps=-1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_refused_with_the_weights_untouched(message):
    net = mlp(1, 6, 1)
    before = snapshot(net)
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**decay(net, **BAD[message](net)))
    assert_unchanged(net, before)


def test_a_norm_can_be_a_condition():
    net, x = mlp(1, 6, 6, 1), torch.linspace(0, 1, 101).double()[:, None]
    solve(**decay(net, conditions=lambda: net(x).square().mean() - 1), max_steps=25)
    assert net(x).square().mean().item() == pytest.approx(1, abs=1e-5)
