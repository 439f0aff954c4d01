"""Residuals and their Jacobian, against one float64 backward pass for each residual."""

import pytest
import torch
from helpers import flat, mlp, regression, train
from torch import nn
from torch.nn import functional

from torch_alas import ALAS
from torch_alas.core import internals
from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.batch.sampled import sampled_batch
from torch_alas.engine.curvature.jacobian import linearisation as jacobian
from torch_alas.engine.curvature.jacobian import systems
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares
from torch_alas.engine.curvature.jacobian.sketched import SketchedSystem, SketchSize
from torch_alas.engine.objective.evaluation import Objective
from torch_alas.engine.objective.ranks import BatchRanks

pytestmark = pytest.mark.usefixtures("device")


def slope(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def hard_wired(m, x):
    u = x[:, 0] * (1 - x[:, 0]) * m(x)[:, 0]
    return slope(slope(u, x)[:, 0], x)[:, 0]


def third_order(m, x):
    u = m(x)[:, 0]
    first = slope(u, x)
    return first[:, 1] + u * first[:, 0] + slope(slope(first[:, 0], x)[:, 0], x)[:, 0]


def by_column(m, x):
    z = torch.stack(list(x.detach().T)).T.requires_grad_()
    return slope(m(z)[:, 0], z).sum(1)


# Each gives residuals from a net with two inputs and two outputs.
RESIDUALS = {
    "several outputs": lambda m, x: m(x) - 1,
    "flattened": lambda m, x: m(x).reshape(-1) - 1,
    "stacked equations": lambda m, x: torch.cat(list((m(x) * x).T)),
    "one output": lambda m, x: m(x)[:, 1].exp(),
    "sequences": lambda m, x: m(x.view(3, 4, 2)),
    "hard-wired": hard_wired,
    "third order": third_order,
    "column-major": by_column,
    "periodic, two calls": lambda m, x: m(x)[:, 0] - m(x + 1)[:, 0],
    "periodic, one call": lambda m, x: (lambda u: u[:4, 0] - u[8:, 0])(m(x)),
    "a run of rows": lambda m, x: slope(m(x)[:, 0], x)[3:9],
    "mirrored": lambda m, x: m(x)[:, 0] - 2 * m(x + 1)[:, 0].flip(0),
    "shuffled subset": lambda m, x: slope(m(x)[:, 0], x)[[7, 2, 9], 1],
    "integral": lambda m, x: m(x)[:, 0].mean() - 1,
    "coefficient": lambda m, x: slope(m(x)[:, 0], x)[:, 0] - m.c.exp() * m(x)[:, 1],
    "hand-written": lambda m, x: (x @ m[0].weight.T + m[0].bias).sin() @ m[2].weight.T @ m[2].bias,
    "transposed": lambda m, x: (m[0].weight @ x.T).T.tanh()[:, 0],
}


def whole_sketch(problem):
    """With a bucket for each row, it is exact."""
    return SketchedSystem(problem, SketchSize([99] * len(problem.term_rows)), 0.1, seed=0)


SYSTEMS = systems.RowSystem, systems.ColumnSystem, whole_sketch


def assert_solves(step, expected):
    """A sketch's directions are all parallel when it is exact, which costs a few digits."""
    torch.testing.assert_close(step, expected, rtol=0, atol=3e-6)


def setting():
    model = mlp(2, 4, 3, 2)
    model.c = nn.Parameter(torch.tensor(0.3).double())
    return model, torch.rand(12, 2).double().requires_grad_()


def reference(values, model):
    parameters = list(model.parameters())
    rows = (
        torch.autograd.grad(value, parameters, retain_graph=True, materialize_grads=True)
        for value in values.reshape(-1)
    )
    return torch.stack([torch.cat([part.reshape(-1) for part in row]) for row in rows])


def damped_step(closure, model, kind, passes, decay=0.0, scale=None):
    """With a shift of 0.1 and a prior of 0.01 in each entry."""
    groups = ALAS(model.parameters(), variant="adaptive").param_groups
    groups.insert(0, {**groups[0], "params": [groups[0]["params"].pop(0)], "weight_decay": decay})
    parameters = FlatParameters(groups)
    objective = Objective(closure, None, parameters, BatchRanks(None, 1.0, parameters), True)
    with sampled_batch(objective, read_options(groups), step=0) as batch:
        problem = batch.measure(LeastSquares, passes, scale)
        system = problem.checked(lambda: kind(problem))
        system.shift(0.1)
        return system.step(torch.full_like(batch.point.x, 0.01))[0]


def expected_step(values, model, diagonal=0.0):
    """For the loss ‖values‖² / 2."""
    matrix, x = reference(values, model), flat(model)
    gradient = matrix.T @ values.reshape(-1) + diagonal * x
    shifted = matrix.T @ matrix + torch.diag(diagonal + torch.full_like(x, 0.1))
    return -torch.linalg.solve(shifted, gradient - 0.001)


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("name", RESIDUALS)
def test_few_passes_give_the_exact_step(name, kind, monkeypatch):
    model, x = setting()
    slow = jacobian._by_autograd

    def only_for_the_coefficient(graph, term, parameters):
        assert all(p is model.c for p in parameters)
        return slow(graph, term, parameters)

    monkeypatch.setattr(jacobian, "_by_autograd", only_for_the_coefficient)
    step = damped_step(lambda: RESIDUALS[name](model, x).square().sum() / 2, model, kind, 2)
    assert_solves(step, expected_step(RESIDUALS[name](model, x), model))


W = torch.linspace(0, 2, 12).double()
SPELLINGS = {
    "pow": lambda r, w: (w * r**2).sum(),
    "product": lambda r, w: (r * r * w).mean() * 12,
    "weight first": lambda r, w: (w * r * r).sum(),
    "twice": lambda r, w: ((r + 0) * (r + 0)) @ w,
    "dot": lambda r, w: (w * r).dot(r),
    "matrices": lambda r, w: (w * r)[None] @ r[:, None],
    "einsum": lambda r, w: torch.einsum("i,i", w * r, r),
    "mse_loss": lambda r, w: 12 * functional.mse_loss(r * w.sqrt() / 2, -r * w.sqrt() / 2),
    "unreduced": lambda r, w: (functional.mse_loss(r, 0 * w, reduction="none") * w).sum() + 5,
    "norm": lambda r, w: (r * w.sqrt()).norm() ** 2,
    "abs": lambda r, w: (r.abs().square() * w).sum(),
    "stacked terms": lambda r, w: torch.stack(
        [(w * r**2)[:5].sum(), (w[5:] * r[5:] ** 2).sum()]
    ).sum(),
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("calls_backward", [False, True])
def test_however_the_squares_are_written(name, calls_backward):
    model, x = setting()

    def closure():
        loss = SPELLINGS[name](model(x)[:, 0], W.to(x.device)) / 2
        return loss.backward() if calls_backward else loss

    expected = expected_step(W.to(x.device).sqrt() * model(x)[:, 0], model)
    torch.testing.assert_close(damped_step(closure, model, systems.RowSystem, 1), expected)


@pytest.mark.parametrize("kind", SYSTEMS)
def test_decay_penalties_and_interacting_rows(kind):
    model, x = setting()

    def values():
        return torch.cat([model(x)[:, 0], (model(x) - model(x).mean(0)).reshape(-1)])

    def closure():
        return values().square().sum() / 2 + 0.15 * model[4].bias.square().sum()

    diagonal = torch.zeros_like(flat(model))
    diagonal[0], diagonal[-2:] = 0.2, 0.3
    step = damped_step(closure, model, kind, 100, decay=0.2)
    assert_solves(step, expected_step(values(), model, diagonal))


@pytest.mark.parametrize(
    "loss",
    [
        lambda r: r.abs().mean(),
        lambda r: r.square().mean() + r.mean(),
        lambda r: r.square().mean() - r[:3].square().mean(),
        lambda r: (r * r.exp()).mean(),
    ],
)
def test_what_is_not_a_sum_of_squares_is_refused_or_avoided(loss):
    model, x = mlp(3, 4, 1), regression(600)[0]
    start = flat(model)
    with pytest.raises(ValueError, match="'gauss-newton' does not apply.*squar.*'auto'"):
        ALAS(model.parameters(), variant="adaptive", hessian="gauss-newton").step(
            lambda: loss(model(x))
        )
    assert torch.equal(flat(model), start)
    (record,) = train(ALAS(model.parameters(), variant="adaptive"), lambda: loss(model(x)), 1)
    assert (record.status, record.hessian) == ("accepted", "layered")


@pytest.mark.parametrize("name, inputs", [("Addmm", 3), ("Mul", 2)])
def test_renamed_saved_tensors_show_as_a_fallback(name, inputs, monkeypatch):
    monkeypatch.setitem(internals._INPUTS, name, ("gone",) * inputs)
    model, (x, y) = mlp(3, 20, 1), regression(600)
    optimizer = ALAS(model.parameters(), variant="adaptive")
    optimizer.step(lambda: ((model(x) - y) * (model(x) - y)).mean())
    assert (
        optimizer.last_step.status == "accepted" and optimizer.last_step.hessian != "gauss-newton"
    )


@pytest.mark.parametrize("kind", SYSTEMS)
@pytest.mark.parametrize("name", ["one output", "third order", "coefficient"])
def test_a_scale_changes_the_dampings_units(name, kind):
    model, x = setting()
    scale = torch.rand_like(flat(model)).mul(3).round()
    values = RESIDUALS[name](model, x)
    matrix = reference(values, model) * scale
    shifted = matrix.T @ matrix + 0.1 * torch.eye(len(scale))
    step = damped_step(
        lambda: RESIDUALS[name](model, x).square().sum() / 2, model, kind, 2, scale=scale
    )
    assert_solves(step, -torch.linalg.solve(shifted, matrix.T @ values - 0.001))


def test_a_small_sketch_gains_nearly_all_that_the_exact_step_does():
    model, x = mlp(2, 12, 12, 1), torch.rand(600, 2).double().requires_grad_()
    values = third_order(model, x) - x[:, 0].sin()
    matrix, best = reference(values, model), expected_step(values, model)

    def gain(d):
        return (
            values @ values - (values + matrix @ d).square().sum() - 0.1 * (d - 0.01).square().sum()
        )

    def closure():
        return (third_order(model, x) - x[:, 0].sin()).square().sum() / 2

    step = damped_step(closure, model, lambda p: SketchedSystem(p, SketchSize([47]), 0.1, 0), 2)
    assert 0.999 * gain(best) < gain(step) < gain(best)
