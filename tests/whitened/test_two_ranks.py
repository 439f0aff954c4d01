"""Whitened steps on two real gloo processes, which run once for all these tests."""

import net_worker
import pytest
import torch
from helpers import on_two_ranks
from net_worker import JOINED, STEPS, joined
from ordinary import same


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    return on_two_ranks(net_worker.__file__, tmp_path_factory.mktemp("ranks"))


@pytest.mark.parametrize("name", JOINED)
def test_the_ranks_take_the_steps_of_one_process_on_the_joined_batch(ranks, name):
    (first, _), (second, _) = ranks[name]
    assert torch.equal(first, second)
    torch.testing.assert_close(first, joined(thaws=name == "thawed")[0], rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["returned", "backward", "chunks", "unused", "static", "views"])
def test_ddp_reduces_each_gradient_itself_and_once(ranks, name):
    assert [count for _, count in ranks[name]] == [STEPS] * 2


@pytest.mark.parametrize("threads", [(1, 1), (1, 2)])
def test_weights_and_buffers_stay_bit_identical(ranks, threads):
    assert same(*ranks[threads])


@pytest.mark.parametrize("step", [0, 1, 9])
@pytest.mark.parametrize(
    "kind, seen", [("nan", ["nonfinite"] * 2), ("error", ["RuntimeError", "IndexError"])]
)
def test_one_ranks_bad_batch_changes_nothing_on_any(ranks, kind, seen, step):
    first, second = ranks[kind, step]
    assert [first[0], second[0]] == seen and first[1] and second[1]
    assert torch.equal(first[2], second[2])
