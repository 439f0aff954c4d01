import pytest
import torch
from helpers import VARIANTS, flat, mlp, mse, regression, train
from torch import nn

from scripts.harness.timing import peak_growth
from torch_alas import ALAS
from torch_alas.engine.curvature.hessian.krylov import KrylovCurvature


def operator(matrix):
    return KrylovCurvature(matrix.mv, matrix[0], seed=0)


@pytest.mark.parametrize("seed", range(6))
def test_eigenpair_solve_and_subspace_match_dense_algebra(seed, device):
    torch.manual_seed(seed)
    size = 5 + 17 * seed
    values = torch.randn(size).double()
    values = values.round() if seed % 2 else values  # Few distinct eigenvalues: a breakdown.
    rotation = torch.linalg.qr(torch.randn(size, size).double()).Q
    matrix, vector = rotation * values @ rotation.T, torch.randn(size).double()
    curvature = operator(matrix)
    lowest, unit = curvature.min_eigenvalue(), curvature.min_eigenvector()
    assert lowest == pytest.approx(values.min().item(), abs=1e-10)
    torch.testing.assert_close(matrix @ unit, lowest * unit, rtol=0, atol=1e-9)
    solution = curvature.solve(vector, 0.5 - lowest)
    torch.testing.assert_close(matrix @ solution + (0.5 - lowest) * solution, vector)
    projected, basis = curvature.subspace(vector, 12, extra=rotation[0])
    torch.testing.assert_close(projected, basis @ matrix @ basis.T)
    torch.testing.assert_close(rotation[0] @ basis.T @ basis, rotation[0])


def test_a_zero_hessian_breaks_down_at_once(device):
    curvature = operator(torch.zeros(40, 40))
    assert curvature.min_eigenvalue() == 0
    assert len(curvature.subspace(torch.ones(40), 30, extra=torch.ones(40))[1]) == 1


@pytest.mark.parametrize("variant", VARIANTS)
def test_reproduces_the_dense_steps(variant, device):
    ends = []
    for hessian in ("layered", "matrix-free"):
        torch.manual_seed(0)
        model = mlp(3, 5 if variant == "adaptive" else 12, 1)
        train(
            ALAS(model.parameters(), variant=variant, hessian=hessian), mse(model, *regression()), 6
        )
        ends.append(flat(model))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-7)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("start", [0.0, 0.1], ids=["exact saddle", "orthogonal gradient"])
def test_finds_negative_curvature_that_the_gradient_does_not_show(variant, start, device):
    x = torch.full((1200,), start, dtype=torch.float64)
    x[0] = 0
    stiffness = torch.linspace(1, 5, 1199).round()
    optimizer = ALAS([x.requires_grad_()], variant=variant)
    records = train(optimizer, lambda: (stiffness * x[1:] ** 2).sum() + (x[0] ** 2 - 1) ** 2, 22)
    assert records[0].hessian == "matrix-free"
    assert x[0].abs().item() == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    "widths, activation, published, adaptive",
    [
        ((3, 99, 1), nn.Tanh, "layered", "layered"),  # 496 parameters
        ((3, 100, 1), nn.Tanh, "layered", "whitened"),
        ((999, 1), nn.Tanh, "layered", "layered"),
        ((1000, 1), nn.Tanh, "matrix-free", "whitened"),
        ((3, 19, 1), nn.PReLU, "autograd", "autograd"),  # 97
        ((3, 20, 1), nn.PReLU, "autograd", "matrix-free"),
        ((3, 40, 1), nn.PReLU, "matrix-free", "matrix-free"),
    ],
)
def test_auto_switches_at_the_documented_sizes(widths, activation, published, adaptive):
    for variant, expected in (("theory", published), ("adaptive", adaptive)):
        model = mlp(*widths, activation=activation)
        optimizer = ALAS(model.parameters(), variant=variant)
        train(optimizer, mse(model, *regression(inputs=widths[0])), 1)
        assert optimizer.last_step.hessian == expected


@pytest.mark.parametrize(
    "variant, hessian",
    [
        ("practical", "matrix-free"),
        *(("adaptive", h) for h in ("matrix-free", "kronecker", "gauss-newton")),
    ],
)
def test_a_million_parameters_step_in_under_a_gibibyte(variant, hessian):
    model = mlp(1000, 1000, 1, dtype=torch.float32)
    optimizer = ALAS(model.parameters(), variant=variant, hessian=hessian)
    closure = mse(model, *regression(16, 1000, torch.float32))
    assert 20 < peak_growth(lambda: optimizer.step(closure)) < 1024
    assert (optimizer.last_step.status, optimizer.last_step.hessian) == ("accepted", hessian)


def test_conjugate_gradients_stop_at_negative_curvature():
    # The first iterate is bᵀb / bᵀHb times b. The exact solution (1, −5) would climb.
    matrix, vector = torch.tensor([1, -0.1]).diag().double(), torch.tensor([1, 0.5]).double()
    solution = KrylovCurvature(matrix.mv, vector, seed=0).solve(vector, 0.0)
    torch.testing.assert_close(solution, 1.25 / 0.975 * vector)
