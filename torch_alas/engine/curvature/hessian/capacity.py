"""Whether a dense Hessian fits."""

import torch

from torch_alas.core.limits import capacity

# The Hessian itself, its float64 copy, the eigenvectors, and the eigensolver's workspace.
_BYTES_PER_ENTRY = 48


def dense_fits(size: int, device: torch.device) -> bool:
    return _BYTES_PER_ENTRY * size**2 <= capacity(device)


def require_room(method: str, size: int, device: torch.device) -> None:
    """Refuse a dense method that would run out of memory."""
    if method in ("autograd", "layered") and not dense_fits(size, device):
        raise RuntimeError(
            f"A dense Hessian of {size:,} parameters takes {8 * size**2 / 2**30:,.1f} GiB, and "
            f"{_BYTES_PER_ENTRY * size**2 / 2**30:,.1f} GiB with its factors, but {device} has "
            f"{capacity(device) / 2**30:,.1f} GiB of memory. Use hessian='matrix-free' or "
            "'auto', or train fewer parameters."
        )
