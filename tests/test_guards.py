"""Tolerances and fallbacks that ordinary runs do not reach."""

import math
from types import SimpleNamespace

import pytest
import torch
from helpers import VARIANTS, point, train
from torch.backends import cuda, mha

from torch_alas import ALAS, theory
from torch_alas.closures.replay import Replay
from torch_alas.curvature.dense import DenseCurvature
from torch_alas.curvature.krylov import KrylovCurvature


@pytest.mark.parametrize("change, is_repeated", [(2e-15, True), (1e-12, False)])
def test_a_batch_is_repeated_to_within_rounding(change, is_repeated):
    # An overshoot reverses the next step. That shortens it, unless the batch is the same.
    x = point(1)
    optimizer = ALAS([x], lr=1.5, variant="adaptive")
    optimizer.step(lambda: (x**2).sum())
    optimizer.step(lambda: (x**2).sum() * (1 + change))
    assert (optimizer.last_step.step_size == 1.5) == is_repeated


@pytest.mark.parametrize("change, is_refused", [(2e-15, False), (1e-8, True)])
def test_a_closure_is_repeatable_to_within_rounding(change, is_refused):
    x, factors = point(1), iter([1 + change])
    optimizer = ALAS([x])

    def closure():
        return (x**2).sum() * next(factors, 1)

    if is_refused:
        with pytest.raises(RuntimeError, match="not repeatable"):
            optimizer.step(closure)
    else:
        assert train(optimizer, closure, 1)[0].status == "accepted"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "log",
    [
        lambda x: torch.distributions.LogNormal(0, 1e6).log_prob(x).neg() - 14.7,
        lambda x: -torch.nn.functional.binary_cross_entropy(x, torch.ones_like(x)),
    ],
    ids=["within the support", "between 0 and 1"],
)
def test_a_range_error_is_a_backtrack(variant, log):
    x = point(0.1)
    optimizer = ALAS([x], variant=variant, lr=3)
    optimizer.step(lambda: (100 * x - log(x)).sum())
    assert optimizer.last_step.backtracks > 0 and 0 < x < 0.1


def test_the_devices_random_state_is_replayed(monkeypatch):
    draws = [0]
    backend = SimpleNamespace(
        get_rng_state=lambda device: draws[0],
        set_rng_state=lambda state, device: draws.__setitem__(0, state),
    )
    monkeypatch.setattr(torch, "meta", backend, raising=False)
    replay = Replay(torch.device("meta"))
    with replay.first_call():
        draws[0] += 5
    replay.rewind()
    assert draws == [0]
    replay.finish(keep_buffers=True)
    assert draws == [5]


def test_fused_attention_is_off_within_a_step():
    def switches():
        fused = cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.cudnn_sdp_enabled()
        return *fused, mha.get_fastpath_enabled(), cuda.math_sdp_enabled()

    x, seen = point(1), set()
    cuda.enable_math_sdp(False)
    try:
        before = switches()
        ALAS([x]).step(lambda: seen.add(switches()) or (x**2).sum())
        assert switches() == before
    finally:
        cuda.enable_math_sdp(True)
    assert seen == {(False, False, False, False, True)}


def test_a_singular_system_gets_its_shortest_solution():
    solution = DenseCurvature(torch.ones(2, 2), "autograd").solve(torch.ones(2), 0.0)
    assert solution.tolist() == pytest.approx([0.5, 0.5])


def test_conjugate_gradients_stop_at_negative_curvature():
    # The first iterate is bᵀb / bᵀHb times b. The exact solution (1, −5) would climb.
    matrix, vector = torch.tensor([1, -0.1]).diag().double(), torch.tensor([1, 0.5]).double()
    solution = KrylovCurvature(matrix.mv, vector, seed=0).solve(vector, 0.0)
    torch.testing.assert_close(solution, 1.25 / 0.975 * vector)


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
