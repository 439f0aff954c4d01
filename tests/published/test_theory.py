import dataclasses
import math
from math import log, sqrt

import pytest
import torch

from torch_alas import ALAS, theory

# c_nc = 3·½/10 = 0.15; c_n = min(½, 0.15); c_rn = min(1/(1 + √5), 0.3). So c = 0.15.
WORKED = theory.Constants(
    gradient_lipschitz=3,
    hessian_lipschitz=8,
    gradient_bound=4,
    hessian_bound=3,
    eps=0.04,
    eta=2,
    theta=0.5,
)


def test_step_bounds_by_hand():
    assert theory.min_step_length(WORKED) == pytest.approx(0.03)
    assert theory.min_decrease(WORKED) == pytest.approx(9e-6)
    assert theory.max_direction_norm(WORKED) == 3
    assert theory.max_backtracks(WORKED) == 8  # j̄_rn = log₂(1/0.006) = 7.38 is the largest.
    flat = dataclasses.replace(WORKED, hessian_lipschitz=0, eta=1, gradient_bound=16)
    assert theory.min_step_length(flat) == pytest.approx(0.1)  # c = c_rn = 1/2.
    assert theory.max_direction_norm(flat) == 4


def test_iteration_and_evaluation_bounds_by_hand():
    # p·ĉ·ε^(3/2) = ½ · (0.15³/12) · 0.008 = 1.125e-6, and ε̂ = ε/9.
    assert theory.expected_iterations(WORKED, 9, 0.5) == pytest.approx(8e6 + 1, abs=1e-3)
    stop = 8 * (27 * 8e6 + 3)
    assert theory.expected_iterations(WORKED, 9, 0.5, patience=2) == pytest.approx(stop, abs=1e-2)
    assert theory.expected_evaluations(WORKED, 9, 0.5, 2) == pytest.approx((3 * stop, 10 * stop))


def test_each_term_of_the_sample_size_by_hand():
    # p = 0.6, so 1 − p̂ = 0.1, and δ_f = 2.25e-6.
    size = theory.sample_size(WORKED, 1000, loss_bound=2.25, p=0.6)
    assert size.rows == pytest.approx(16e12 * log(20))
    assert size.exceeds_data and "whole set" in str(size)
    gradient = 40_000 * (1 + sqrt(8 * log(10))) ** 2
    assert theory.sample_size(WORKED, 1000, 1e-9, 0.6).fraction == pytest.approx(gradient / 1000)
    steep = dataclasses.replace(WORKED, gradient_lipschitz=100)
    assert theory.sample_size(steep, 1000, 1e-9, 0.6).rows == pytest.approx(16e6 * log(20_000))
    # U_L = 4·3 + 1.5·9 = 25.5, so ϱ = 1 − 0.9 · 4.5e-6 / 5.1.
    size = theory.sample_size(WORKED, 10**9, 1e-9, 0.6)
    assert 1 - size.fraction == pytest.approx(4.05e-6 / 5.1) and not size.exceeds_data


@pytest.mark.parametrize(
    "confidence, p, patience",
    [(0.99, 0.9, 1), (0.991, 0.9, 2), (0.95, 0.5, 4), (0.3, 0.5, 0), (0.9, 1, 0)],
)
def test_patience_by_hand(confidence, p, patience):
    assert theory.patience_for(confidence, p) == patience


def test_bad_constants_are_named():
    with pytest.raises(ValueError, match="gradient_bound"):
        dataclasses.replace(WORKED, gradient_bound=0)
    with pytest.raises(ValueError, match="confidence"):
        theory.patience_for(1, 0.5)
    with pytest.raises(ValueError, match="p must"):
        theory.sample_size(WORKED, 10, 1, 1)


@pytest.mark.parametrize("seed", range(5))
def test_the_theory_variant_obeys_the_lemmas(seed):
    # fᵢ = 5 cos(aᵢᵀx + bᵢ) with ‖aᵢ‖ = 1, so that all four constants are 5.
    torch.manual_seed(seed)
    a, b = torch.nn.functional.normalize(torch.randn(30, 3).double()), 6 * torch.rand(30).double()
    bounds = theory.Constants(
        gradient_lipschitz=5, hessian_lipschitz=5, gradient_bound=5, hessian_bound=5, eps=1e-2
    )
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    optimizer = ALAS([x], variant="theory", eps=1e-2, max_backtracks=theory.max_backtracks(bounds))
    checked = 0
    for _ in range(30):
        rows, start = torch.randint(30, (4,)), x.detach().clone()
        optimizer.step(lambda: 5 * (a[rows] @ x + b[rows]).cos().mean())  # noqa: B023
        record, length = optimizer.last_step, (x - start).norm().item()
        following = (5 * (a[rows] @ x + b[rows]).sin() @ a[rows] / 4).norm()
        assert record.status == "accepted"
        assert length / record.step_size <= theory.max_direction_norm(bounds)
        if min(record.grad_norm, following) > 1e-2 or record.min_eigenvalue < -0.1:
            assert length >= theory.min_step_length(bounds)
            assert record.loss - record.new_loss >= theory.min_decrease(bounds)
            checked += 1
    assert checked > 20


@pytest.mark.parametrize(
    "lipschitz, eps, shortest",
    [(29, 1, 0.1), (0.5, 0.2, math.sqrt(0.4)), (29, 0.01, 0.002)],
    ids=["negative curvature", "newton", "regularised"],
)
def test_each_term_of_the_bound_on_backtracks(lipschitz, eps, shortest):
    constants = theory.Constants(
        gradient_lipschitz=1,
        hessian_lipschitz=lipschitz,
        gradient_bound=1,
        hessian_bound=1,
        eps=eps,
        eta=1,
    )
    assert theory.max_backtracks(constants) == math.floor(math.log(shortest, 0.9)) + 1
