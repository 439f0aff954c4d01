"""Two real gloo processes on loopback. They run once, and each test reads its scenario."""

from pathlib import Path

import pytest
import torch
from distributed_worker import SKETCHES, SPLITS, bounded, minibatches, sketched, structured
from helpers import PATHS, flat, mlp, mse, on_two_ranks, regression, train

from torch_alas import ALAS


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    script = Path(__file__).parent / "distributed_worker.py"
    return on_two_ranks(script, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("split", SPLITS)
@pytest.mark.parametrize("variant, hessian", PATHS)
def test_shards_match_one_process_on_the_joined_batch(ranks, variant, hessian, split):
    first, second = ranks["minibatches", variant, hessian, split]
    assert torch.equal(first[0], second[0]) and first[1:] == second[1:]
    torch.testing.assert_close(first[:2], minibatches(variant, hessian)[:2], rtol=0, atol=1e-8)


@pytest.mark.parametrize("style", ["return", "backward"])
def test_a_ddp_model_needs_no_argument(ranks, style):
    model = mlp(3, 3, 1)
    train(ALAS(model.parameters(), variant="practical"), mse(model, *regression()), 3)
    torch.testing.assert_close(ranks["ddp", style, 0][0][0], flat(model))
    first, second = ranks["ddp", style, 1]
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first[1] == [3]


@pytest.mark.parametrize(
    "kind, call, outcomes, moved",
    [
        ("exception", 1, ("another rank", "rank 1"), False),
        ("exception", 3, ("another rank", "rank 1"), False),
        ("nan", 1, ("nonfinite", "nonfinite"), False),
        ("nan", 3, ("accepted", "accepted"), True),
        ("none", 1, ("accepted", "accepted"), True),
        ("none", 3, ("accepted", "accepted"), True),
    ],
)
def test_trouble_on_one_rank_neither_hangs_nor_splits(ranks, kind, call, outcomes, moved):
    results = ranks[kind, call]
    for result, outcome in zip(results, outcomes, strict=True):
        assert outcome in result[0] and result[1:3] == (moved, "accepted")
    assert torch.equal(results[0][3], results[1][3])


@pytest.mark.parametrize("width, method", [(2, "autograd"), (200, "matrix-free")])
def test_a_fallback_on_one_rank(ranks, width, method):
    first, second = ranks["fallback", width]
    assert first[0] == second[0] == method and torch.equal(first[1], second[1])


def test_separate_models_are_left_alone_and_a_group_starts_from_rank_zero(ranks):
    assert not torch.equal(*ranks["starts", False])
    assert torch.equal(*ranks["starts", True])


def test_a_dense_steps_collectives(ranks):
    (sizes, backtracks), n = ranks["collectives"][0], 11
    assert sizes == [n + 4, n * n + 3, *[3] * (1 + backtracks), 2, 1, n, 2, n]


def test_sharded_parameters_are_refused(ranks):
    assert all(
        "FSDP" in message and "DistributedDataParallel" in message for message in ranks["sharded"]
    )


@pytest.mark.parametrize("variant, hessian", PATHS)
def test_ranks_that_round_differently_stay_together(ranks, variant, hessian):
    first, second = ranks["rounding", variant, hessian]
    assert torch.equal(first[0], second[0]) and first[1] == second[1]


def test_a_static_graph_changes_nothing(ranks):
    assert torch.equal(ranks["static"][0], ranks["ddp", "return", 0][0][0])


def test_every_rank_ends_with_rank_zeros_buffers(ranks):
    (first, expected), (second, _) = ranks["buffers"]
    torch.testing.assert_close([first, second], [expected] * 2)


@pytest.mark.parametrize(
    "kind, message", [("zero", "directly"), ("join", "lambda: None"), ("norm", "LayerNorm")]
)
def test_what_cannot_work_is_refused_with_the_weights_unchanged(ranks, kind, message):
    assert all(message in text and is_unchanged for text, is_unchanged in ranks["refusal", kind])


@pytest.mark.parametrize("kind", ["rows", "idle"])
def test_gauss_newton_gathers_its_rows_from_the_ranks(ranks, kind):
    first, second = ranks["structured", kind]
    assert torch.equal(first[0], second[0])
    torch.testing.assert_close(first[0], structured(kind)[0], rtol=0, atol=1e-8)


@pytest.mark.parametrize("rows, buckets", SKETCHES)
def test_sketches_add_up_over_the_ranks(ranks, rows, buckets):
    (first, loss), (second, _) = ranks["sketched", rows, buckets]
    alone, expected = sketched(rows, buckets)
    assert torch.equal(first, second) and loss == pytest.approx(expected, rel=0.3)
    if buckets > rows:  # Both sketches are then exact.
        torch.testing.assert_close(first, alone, rtol=0, atol=1e-4)


@pytest.mark.parametrize("hessian", ["layered", "gauss-newton", "kronecker"])
def test_bounds(ranks, hessian):
    first, second = ranks["bounded", hessian]
    assert torch.equal(first, second) and first.abs().max() == 0.4
    if hessian != "kronecker":  # Whose noise differs by rank.
        torch.testing.assert_close(first, bounded(hessian), rtol=0, atol=1e-8)


def test_one_ranks_other_loss_turns_all_from_gauss_newton(ranks):
    first, second = ranks["structured", "odd"]
    assert torch.equal(first[0], second[0]) and first[1] == second[1] != "gauss-newton"
