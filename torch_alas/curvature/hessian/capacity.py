"""Whether a dense Hessian fits."""

import os
from functools import cache
from pathlib import Path

import torch

# The Hessian itself, its float64 copy, the eigenvectors, and the eigensolver's workspace.
_BYTES_PER_ENTRY = 48
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_ASSUMED_BYTES = 16 * 2**30  # Where the system does not say.


@cache
def _capacity(device: torch.device) -> int:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError):
        return _ASSUMED_BYTES
    texts = [Path(path).read_text().strip() for path in _CONTAINER_LIMITS if os.path.exists(path)]
    return min(limits + [int(text) for text in texts if text.isdigit()])


def dense_fits(size: int, device: torch.device) -> bool:
    return _BYTES_PER_ENTRY * size**2 <= _capacity(device)


def require_room(method: str, size: int, device: torch.device) -> None:
    """Refuse a dense method that would run out of memory."""
    if method in ("autograd", "layered") and not dense_fits(size, device):
        raise RuntimeError(
            f"A dense Hessian of {size:,} parameters takes {8 * size**2 / 2**30:,.1f} GiB, and "
            f"{_BYTES_PER_ENTRY * size**2 / 2**30:,.1f} GiB with its factors, but {device} has "
            f"{_capacity(device) / 2**30:,.1f} GiB of memory. Use hessian='matrix-free' or "
            "'auto', or train fewer parameters."
        )
