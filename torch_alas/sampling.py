"""Seeded batch samplers, for ``DataLoader(dataset, batch_sampler=...)``."""

from collections.abc import Iterator, Sized

import torch
from torch.utils.data import BatchSampler, RandomSampler, Sampler

from torch_alas.core.limits import require_rows
from torch_alas.core.options import is_count, is_number


class PartitionSampler(Sampler[list[int]]):
    """A fresh disjoint partition of the data each epoch, as in the paper's experiments.

    Example::

        loader = DataLoader(dataset, batch_sampler=PartitionSampler(dataset, 0.05))

    An epoch has ``round(1 / fraction)`` batches, whose sizes differ by one row at most. Torch's
    `BatchSampler` would leave a last batch of perhaps a few rows, which a Newton step overfits.

    Args:
        data: The dataset, or its length.
        fraction: The share of the data in a batch, in (0, 1].
        seed: Fixes the sequence of epochs. By default torch's global generator decides.
    """

    def __init__(self, data: Sized | int, fraction: float, *, seed: int | None = None) -> None:
        self._rows = _count_rows(data, fraction)
        self._batches = min(self._rows, round(1 / fraction))
        self._generator = _generator(seed)

    def __len__(self) -> int:
        return self._batches

    def __iter__(self) -> Iterator[list[int]]:
        order = torch.randperm(self._rows, generator=self._generator, device="cpu")
        return (batch.tolist() for batch in order.tensor_split(self._batches))


class UniformSampler(BatchSampler):
    """Batches drawn uniformly with replacement, as in the paper's theory.

    Example::

        loader = DataLoader(dataset, batch_sampler=UniformSampler(dataset, 0.05, seed=0))

    An epoch has ``round(1 / fraction)`` batches. The arguments are `PartitionSampler`'s.
    """

    def __init__(self, data: Sized | int, fraction: float, *, seed: int | None = None) -> None:
        rows = _count_rows(data, fraction)
        size = max(1, round(fraction * rows))
        draws = size * min(rows, round(1 / fraction))
        sampler = RandomSampler(range(rows), True, draws, generator=_generator(seed))
        super().__init__(sampler, size, drop_last=False)

    def __iter__(self) -> Iterator[list[int]]:
        batches = super().__iter__()
        while True:
            with torch.device("cpu"):  # Torch's sampler draws on the default device.
                batch = next(batches, None)
            if batch is None:
                return
            yield batch


def _generator(seed: int | None) -> torch.Generator | None:
    return None if seed is None else torch.Generator().manual_seed(seed)


def _count_rows(data: Sized | int, fraction: float) -> int:
    rows = len(data) if isinstance(data, Sized) else data
    if not is_count(rows) or rows == 0:
        raise ValueError(f"data must be a non-empty dataset or its length, but has {rows!r} rows.")
    if not (is_number(fraction) and 0 < fraction <= 1):
        raise ValueError(f"fraction must be in (0, 1], such as 0.05 for 5%, but is {fraction!r}.")
    require_rows("data", int(rows))
    return int(rows)
