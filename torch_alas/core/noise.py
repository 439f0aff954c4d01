"""The library's own random numbers, which are drawn on the host from seeds."""

from functools import cache

import torch
from torch import Tensor

from torch_alas.core.devices import narrow

# The number of stored signs is a prime, so that no number of buckets shares their period.
_STORED = 262_139
_STRIDE = 162_011  # That over the golden ratio, whose multiples stay far apart.


def random_vector(like: Tensor, seed: int) -> Tensor:
    """Give a Gaussian vector that is the same on every rank and leaves the user's stream alone."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return values.to(like.device)


def random_signs(like: Tensor, *draws: tuple[tuple[int, ...], int]) -> list[Tensor]:
    """Give a tensor for each pair of a shape and a seed. They go to the device in one transfer."""
    hosts = [(torch.empty(shape, dtype=torch.float32, device="cpu"), seed) for shape, seed in draws]
    signs = narrow(torch.cat([random_vector(*each).view(-1) for each in hosts]).sign(), like)
    pieces = signs.split([host.numel() for host, _ in hosts])
    return [piece.view(shape) for piece, (shape, _) in zip(pieces, draws, strict=True)]


def stored_signs(like: Tensor, count: int, seed: int) -> Tensor:
    """Take a run from a table that stays on the device, so that the host waits for no copy."""
    places = torch.arange(count, device=like.device) + seed * _STRIDE % _STORED
    return _table(like.device)[places % _STORED].to(like.dtype)


@cache
def _table(device: torch.device) -> Tensor:
    host = torch.empty(_STORED, dtype=torch.float32, device="cpu")
    return random_vector(host, seed=0).sign().to(device)
