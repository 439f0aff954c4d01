"""Bounds, against SciPy's bounded solvers."""

import io
import math
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from helpers import assert_unchanged, flat, mlp, mse, point, quiet, regression, snapshot, train
from scipy import optimize
from torch import nn

from torch_alas import ALAS, fit, solve


def random_box(size):
    """With open sides, and ends that are equal."""
    low = torch.randn(size).double() / 2 - 0.5
    high = low + 2 * torch.rand(size).double()
    low[::4], high[1::5], high[2] = -math.inf, math.inf, low[2]
    return low, high


def minimise(function, x, low, high, **options):
    optimizer = ALAS([x], variant="adaptive", bounds=(low, high), patience=0, **options)

    def closure():
        assert ((low <= x) & (x <= high)).all()
        return function(x)

    for _ in range(150):
        optimizer.step(closure)
        if optimizer.converged:
            return x.detach()
    raise AssertionError(optimizer.last_step)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("hessian", ["auto", "matrix-free", "gauss-newton"])
def test_linear_least_squares(hessian, seed):
    torch.manual_seed(seed)
    size = 40 if hessian == "matrix-free" else 9
    a, b = torch.randn(60, size).double() + torch.randn(60, 1), 3 * torch.randn(60).double()
    (low, high), start = random_box(size), (3 * torch.randn(size).double()).requires_grad_()
    found = minimise(lambda x: (a @ x - b).square().sum(), start, low, high, hessian=hessian)
    ends = low.numpy(), np.nextafter(high.numpy(), math.inf)  # SciPy refuses equal ends.
    peer = optimize.lsq_linear(a.numpy(), b.numpy(), ends, method="bvls", tol=1e-14)
    np.testing.assert_allclose(found, peer.x, atol=1e-6)
    assert ((found == low) | (found == high)).tolist() == (peer.active_mask != 0).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_rosenbrock_ends_where_l_bfgs_b_can_gain_nothing(seed):
    torch.manual_seed(seed)
    (low, high), start = random_box(12), torch.randn(12).double().requires_grad_()

    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    found = minimise(rosenbrock, start, low, high).numpy()
    box, tight = optimize.Bounds(low.numpy(), high.numpy()), dict(ftol=1e-16, gtol=1e-12)
    peer = optimize.minimize(
        optimize.rosen, found, jac=optimize.rosen_der, bounds=box, options=tight
    )
    assert optimize.rosen(found) == pytest.approx(peer.fun, rel=1e-13)


def test_a_curve_whose_parameters_differ_in_units():
    t = torch.linspace(0, 1e6, 50).double()
    y = 3e-9 * torch.exp(-2e-6 * t) - 1e-10
    low, high = torch.zeros(3).double(), torch.tensor([1, 1e-5, 1]).double()
    found = minimise(
        lambda p: (p[0] * torch.exp(-p[1] * t) + p[2] - y).square().sum(),
        point(1e-9, 1e-6, 1e-9),
        low,
        high,
    )
    u, v = t.numpy() / 1e6, y.numpy() * 1e9
    peer = optimize.least_squares(
        lambda p: p[0] * np.exp(-p[1] * u) + p[2] - v,
        [1, 1, 1],
        bounds=(0, 10),
        gtol=1e-15,
        ftol=1e-15,
    )
    np.testing.assert_allclose(found[:2], peer.x[:2] * [1e-9, 1e-6], rtol=1e-6)
    assert found[2] == 0


@pytest.mark.parametrize(
    "function, start, end",
    [
        (lambda x: x.sum(), 0.5, 0),  # No curvature.
        (lambda x: -x.square().sum(), 0.0, 1),  # A maximum on one bound.
        (lambda x: -(x - 1).square().sum(), 1.0, 0),
        (lambda x: (x + 1).square().sum(), -7.0, 0),  # The nearest point is the optimum.
        (lambda x: (x - 3).abs().sum(), 0.2, 1),  # The secant model.
    ],
)
def test_corners(function, start, end):
    assert minimise(function, point(start, start), 0, 1).tolist() == [end, end]


def test_a_loss_with_kinks_matches_its_linear_program():
    a, b = torch.randn(40, 4).double(), torch.randn(40).double()
    found = minimise(lambda x: (a @ x - b).abs().sum(), point(1, 1, 1, 1), 0, math.inf)
    matrix = np.hstack([a.numpy(), np.eye(40), -np.eye(40)])
    peer = optimize.linprog([0] * 4 + [1] * 80, A_eq=matrix, b_eq=b.numpy())
    assert (a @ found - b).abs().sum().item() == pytest.approx(peer.fun, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"hessian": "kronecker", "max_steps": 300}])
def test_a_non_negative_head_with_thousands_of_parameters(options):
    x, head = torch.randn(400, 100).double() + 0.3, nn.Linear(100, 20, bias=False).double()
    y = x @ torch.randn(100, 20).double() + torch.randn(400, 20)
    history = fit(head, nn.MSELoss(), x, y, bounds=(0, None), **options)
    peer = np.array([optimize.nnls(x.numpy(), column.numpy())[0] for column in y.T])
    np.testing.assert_allclose(head.weight.detach(), peer, atol=1e-4)
    assert ((head.weight == 0).numpy() == (peer == 0)).all() and history.reason == "converged"


@pytest.mark.parametrize("hessian", ["layered", "matrix-free", "gauss-newton", "kronecker"])
def test_new_batches_stay_in_the_box_and_make_progress(hessian):
    model, test = mlp(3, 8, 1), regression(1000)
    first = mse(model, *test)()
    optimizer = ALAS(model.parameters(), variant="adaptive", hessian=hessian, bounds=(-0.7, 0.7))
    seen = []
    model.register_forward_pre_hook(lambda *_: seen.append(flat(model).abs().max()))
    with quiet():
        for _ in range(60):
            optimizer.step(mse(model, *regression(200)))
    assert max(seen) == 0.7 and mse(model, *test)() < 0.5 * first


@pytest.mark.parametrize("low, expected", [(0, 2.0), (3, 3.0)])
def test_a_pinns_coefficient(low, expected):
    net, rate = mlp(1, 8, 8, 1), point(-5.0)
    t = torch.linspace(0, 1, 10).double()[:, None]

    def equations(x):
        assert rate >= low
        return torch.autograd.grad(net(x).sum(), x, create_graph=True)[0] + rate * net(x)

    groups = [{"params": net.parameters()}, {"params": [rate], "bounds": (low, None)}]
    arguments = dict(conditions=lambda: net(t) - torch.exp(-2 * t), params=groups, max_steps=25)
    solve(net, equations, lambda n: torch.rand(n, 1), **arguments)
    assert rate.item() == pytest.approx(expected, abs=0 if low else 1e-4)


def test_they_survive_a_checkpoint_and_older_ones_have_none():
    x = point(1.0, 1.0)
    optimizer = ALAS([x], variant="adaptive", bounds=(np.array([0.5, -9]), np.float32(4)))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    saved, resumed = torch.load(io.BytesIO(file.getvalue()), weights_only=True), ALAS([x])
    resumed.load_state_dict(saved)
    train(resumed, lambda: (x + 1).square().sum(), 8)
    assert x.tolist() == pytest.approx([0.5, -1])
    del saved["param_groups"][0]["bounds"]
    resumed.load_state_dict(saved)
    train(resumed, lambda: (x + 1).square().sum(), 8)
    assert x.tolist() == pytest.approx([-1, -1]) and resumed.param_groups[0]["bounds"] is None


@pytest.mark.parametrize(
    "options, message",
    [
        (dict(bounds=(1, 0)), "low end is above"),
        (dict(bounds=(math.inf, None)), "no room"),
        (dict(bounds=(torch.tensor(math.nan), 1)), "NaN"),
        (dict(bounds=(torch.zeros(7), None)), r"\(7,\) do not broadcast"),
        (dict(bounds=0), "a pair"),
        (dict(bounds=("a", 1)), "one end"),
        (dict(bounds=(0, 1), variant="practical"), "variant='adaptive'"),
        (dict(bounds=(0, 1), variant="theory"), "variant='adaptive'"),
    ],
)
def test_bad_bounds_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        ALAS(mlp(3, 1).parameters(), **{"variant": "adaptive"} | options)


def test_refused_data_leaves_a_start_that_is_outside():
    model, (x, y) = mlp(3, 1), regression()
    before = snapshot(model)
    with pytest.raises(ValueError):
        fit(model, nn.MSELoss(), x, y[1:], bounds=(1, 2))
    assert_unchanged(model, before)


@pytest.mark.parametrize("variant", ["practical", "adaptive"])
@pytest.mark.parametrize("edit", ["clamp", "slack clamp", "reload"])
def test_clamping_is_refused_and_other_edits_are_not(edit, variant):
    (x, _), p = regression(), point(1, 1, 1)
    optimizer = ALAS([p], variant=variant, hessian="autograd")
    with pytest.raises(RuntimeError, match="bounds") if edit == "clamp" else nullcontext():
        for step in range(60):
            before, rows = p.detach().clone(), torch.randn_like(x)
            optimizer.step(lambda rows=rows: (rows @ (p + 1) - x[:, 0]).square().mean())
            if edit != "reload":
                p.data.clamp_(min=0 if edit == "clamp" else -99)
            elif step % 4 == 3:
                p.data.copy_(before)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_move_that_rounding_undoes_is_no_clamping(dtype):
    p = torch.tensor([1.0, 2048.0], dtype=dtype, requires_grad=True)
    optimizer = ALAS([p], variant="adaptive")
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        for step in range(40):
            target = torch.tensor([(-1.0) ** step * 9, 2048.25])
            optimizer.step(lambda target=target: (p.float() - target).square().sum())
    assert p[1] == 2048 and not any("undone" in str(warning.message) for warning in heard)
