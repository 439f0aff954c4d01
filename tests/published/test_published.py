"""Algorithms 1 and 2, against derivatives worked out by hand."""

from math import sqrt

import numpy as np
import pytest
import torch
from helpers import METHODS, flat, mlp, mse, point, reference_derivatives, regression, train

from torch_alas import ALAS

pytestmark = pytest.mark.usefixtures("device")
ROOT_EPS = sqrt(1e-5)
PUBLISHED = ("practical", "theory")


def quadratic(x, gradient, diagonal):
    """At x = 0 its gradient is ``gradient``, and its Hessian diag(``diagonal``)."""
    g, h = x.new_tensor(gradient), x.new_tensor(diagonal)
    return lambda: (g * x).sum() + 0.5 * (h * x * x).sum()


@pytest.mark.parametrize("hessian", ["autograd", "matrix-free"])
@pytest.mark.parametrize(
    "variant, gradient, diagonal, kind, step, eigenvalue",
    [
        # R = -3 < -√4, so d = R·g/‖g‖.
        ("practical", [4, 0], [-3, 1], "gradient_curvature", [-3, 0], None),
        # -2 < R = 1 < 2, so d = -g/√‖g‖.
        ("practical", [4, 0], [1, -9], "gradient", [-2, 0], None),
        # ‖g‖ = 5, R = (9·-3 + 16·10)/25 > √5, λ = -3 < -√5, and v opposes g.
        ("practical", [3, 4], [-3, 10], "negative_curvature", [-3, 0], -3),
        ("practical", [3, 4], [3, 8], "newton", [-1, -0.5], 3),
        # λ = -1 is above -√‖g‖ but below -√ε: the two algorithms part here.
        ("practical", [0, 4], [-1, 6], "regularized_newton", [0, -4 / (8 + ROOT_EPS)], -1),
        ("theory", [3, 4], [-1, 6], "negative_curvature", [-1, 0], -1),
        # R < √‖g‖, but ‖g‖ < ε rules the gradient step out.
        ("practical", [9e-6, 0], [0, 1], "regularized_newton", [-9e-6 / (3e-3 + ROOT_EPS), 0], 0),
        ("theory", [3, 4], [3, 8], "newton", [-1, -0.5], 3),
        ("theory", [4, 0], [1, 5], "regularized_newton", [-4 / (3 + ROOT_EPS), 0], 1),
        ("practical", [0, 0], [-1e-3, 2], "zero", [0, 0], -1e-3),
        ("theory", [0, 0], [-1e-3, 2], "zero", [0, 0], -1e-3),
    ],
)
def test_each_kind_of_step(variant, gradient, diagonal, kind, step, eigenvalue, hessian):
    x = point(0, 0)
    optimizer = ALAS([x], variant=variant, hessian=hessian)
    closure = quadratic(x, gradient, diagonal)
    assert optimizer.step(closure) == 0
    record = optimizer.last_step
    assert x.tolist() == pytest.approx(step, abs=1e-12)
    assert (record.kind, record.hessian, record.backtracks) == (kind, hessian, 0)
    assert record.status == ("stationary" if kind == "zero" else "accepted")
    assert record.min_eigenvalue == pytest.approx(eigenvalue)
    assert record.grad_norm == pytest.approx(np.linalg.norm(gradient))
    assert record.new_loss == closure().item()


@pytest.mark.parametrize("variant, backtracks", [("practical", 9), ("theory", 3)])
def test_decrease_is_quadratic_or_cubic(variant, backtracks):
    # d = -1, and the decrease is 4α - 2α². With η = 16, it must reach 8α², so α ≤ 0.4, or
    # (8/3)α³, so α ≤ 0.906. The trials are 1.2·0.9ʲ in the second case and 0.9ʲ in the first.
    x = point(0)
    lr = 1.2 if variant == "theory" else 1.0
    optimizer = ALAS([x], lr=lr, variant=variant, eta=16)
    optimizer.step(quadratic(x, [4], [4]))
    assert optimizer.last_step.backtracks == backtracks
    assert -x.item() == pytest.approx(lr * 0.9**backtracks) == optimizer.last_step.step_size


@pytest.mark.parametrize("variant", PUBLISHED)
def test_escapes_an_exact_saddle(variant):
    x = point(0, 0)
    optimizer = ALAS([x], variant=variant)
    records = train(optimizer, lambda: x[0] ** 2 - x[1] ** 2 + x[1] ** 4 / 4, 20)
    assert records[0].kind == "negative_curvature"
    assert x.abs().tolist() == pytest.approx([0, sqrt(2)], abs=1e-7)


@pytest.mark.parametrize("variant", PUBLISHED)
def test_converges_quadratically(variant):
    x = point(0.3, -0.2)
    optimizer, errors = ALAS([x], variant=variant), [x.norm().item()]
    for _ in range(4):
        optimizer.step(lambda: (x.expm1() - x).sum())
        errors.append(x.norm().item())
        assert optimizer.last_step.kind == "newton"
    assert all(new <= 0.6 * old**2 + 1e-16 for old, new in zip(errors, errors[1:], strict=False))
    assert errors[-1] < 1e-13


def algorithm_box(variant, loss_at, x, g, hessian, eps=1e-5, eta=1e-2):
    """The paper's boxes, transcribed line by line in NumPy."""
    norm, (values, vectors) = np.linalg.norm(g), np.linalg.eigh(hessian)
    rayleigh, practical = g @ hessian @ g / norm**2, variant == "practical"
    if practical and rayleigh < -sqrt(norm):
        d = rayleigh / norm * g
    elif practical and rayleigh < sqrt(norm) and norm >= eps:
        d = -g / sqrt(norm)
    elif values[0] < -sqrt(norm if practical else eps):
        d = values[0] * vectors[:, 0] * np.sign(vectors[:, 0] @ g)
    elif values[0] > sqrt(norm):
        d = np.linalg.solve(hessian, -g)
    else:
        d = np.linalg.solve(hessian + (sqrt(norm) + sqrt(eps)) * np.eye(len(g)), -g)
    for j in range(51):
        length = 0.9**j * np.linalg.norm(d)
        needed = eta / 2 * length**2 if practical else eta / 6 * length**3
        if loss_at(x + 0.9**j * d) - loss_at(x) <= -needed:
            return x + 0.9**j * d


@pytest.mark.parametrize("hessian", METHODS)
@pytest.mark.parametrize("variant", PUBLISHED)
def test_follows_the_algorithm_box_on_a_net(variant, hessian):
    model, twin = mlp(3, 3, 1), mlp(3, 3, 1)
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
    for _ in range(12):
        x, y = regression()

        def loss_at(vector, x=x, y=y):
            torch.nn.utils.vector_to_parameters(torch.tensor(vector), twin.parameters())
            return mse(twin, x, y)().item()

        state = (flat(model), *reference_derivatives(mse(model, x, y), list(model.parameters())))
        expected = algorithm_box(variant, loss_at, *(part.cpu().numpy() for part in state))
        optimizer.step(mse(model, x, y))
        assert flat(model).tolist() == pytest.approx(expected, abs=1e-8)


def test_weight_decay_is_a_penalty_per_group():
    a, b = point(1), point(1)
    optimizer = ALAS(
        [{"params": [a], "weight_decay": 4}, {"params": [b]}], variant="practical", weight_decay=1
    )
    loss = optimizer.step(lambda: 4 * ((a - 2) ** 2 + (b - 2) ** 2).sum())
    assert (a.item(), b.item()) == pytest.approx((16 / 12, 16 / 9))
    assert (loss.item(), optimizer.last_step.loss) == (8, 8 + 2 + 0.5)


@pytest.mark.parametrize("variant", PUBLISHED)
def test_step_seven_prime_holds_x_and_ends_at_the_point_that_passed(variant):
    x = point(0)
    optimizer = ALAS([x], variant=variant, patience=2)
    for expected, converged in [(0, False), (0, False), (-1, True)]:
        optimizer.step(quadratic(x, [4], [4]))
        assert optimizer.last_step.status == "stationary"
        assert (x.item(), optimizer.converged) == (expected, converged)


def test_hessian_closure_supplies_the_curvature_only():
    x = point(0)
    ALAS([x], variant="practical").step(quadratic(x, [4], [4]), quadratic(x, [-100], [8]))
    assert x.item() == pytest.approx(-0.5)
