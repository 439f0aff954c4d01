"""What a device can hold, and how much it should do at once."""

from functools import cache

import torch
from torch import Tensor

# An accelerator is idle between small kernels. With this many times a CPU's rows, a chunk's
# activations take 256 MiB, which leaves room for its second derivatives on a small GPU.
_ACCELERATOR = 16


@cache
def has_float64(device: torch.device) -> bool:
    """Say whether ``device`` can hold float64; Apple's MPS cannot."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def work_size(on_cpu: int, device: torch.device) -> int:
    """Say how much to do at once on ``device``, given what suits a CPU and its cache."""
    return on_cpu if device.type == "cpu" else _ACCELERATOR * on_cpu


def widen(tensor: Tensor) -> Tensor:
    """Convert to float64 for the small algebra: on the same device if it can, else the CPU."""
    if tensor.dtype is torch.float64:
        return tensor
    return tensor.double() if has_float64(tensor.device) else tensor.cpu().double()


def narrow(tensor: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`. The dtype changes first, as the device may not accept float64."""
    if tensor.dtype is not like.dtype:
        tensor = tensor.to(like.dtype)
    return tensor if tensor.is_cpu and like.is_cpu else tensor.to(like.device)
