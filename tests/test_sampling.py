import pytest
import torch
from torch.utils.data import DataLoader

from torch_alas import PartitionSampler, UniformSampler


def test_each_epoch_is_a_fresh_even_partition():
    loader = DataLoader(range(101), batch_sampler=PartitionSampler(range(101), 0.1, seed=1))
    first, second = list(loader), list(loader)
    assert len(loader) == len(first) == 10
    assert {len(batch) for batch in first} == {10, 11}
    assert sorted(torch.cat(first).tolist()) == list(range(101))
    assert not torch.equal(torch.cat(first), torch.cat(second))


def test_uniform_batches_are_drawn_with_replacement():
    (batch,) = UniformSampler(10_000, 1.0, seed=1)
    assert len(batch) == 10_000
    assert len(set(batch)) == pytest.approx(6321, abs=150)  # 1 - 1/e of the rows.


@pytest.mark.parametrize("sampler", [PartitionSampler, UniformSampler])
def test_seeds_and_bad_input(sampler):
    assert list(sampler(50, 0.2, seed=3)) == list(sampler(50, 0.2, seed=3))
    assert list(sampler(50, 0.2, seed=3)) != list(sampler(50, 0.2, seed=4))
    assert [len(batch) for batch in sampler(3, 0.01)] == [1, 1, 1]
    with pytest.raises(ValueError, match="fraction"):
        sampler(50, 5)
    with pytest.raises(ValueError, match="non-empty"):
        sampler([], 0.5)
