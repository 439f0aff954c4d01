"""Operations on lists of tensors, each of which is one launch. All take an empty list."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.internals import foreach

Tensors = Sequence[Tensor]


def copies(tensors: Tensors) -> list[Tensor]:
    found = [torch.empty_like(tensor) for tensor in tensors]
    copy_(found, tensors)
    return found


def joined(tensors: Tensors) -> Tensor:
    """Lay the ``tensors`` end to end, in a new vector."""
    return torch.cat([tensor if tensor.dim() == 1 else tensor.reshape(-1) for tensor in tensors])


def _on_any(name: str) -> Any:
    operation = foreach(name)
    return lambda tensors, *args, **options: operation(tensors, *args, **options) if tensors else []


add, add_, copy_, lerp_, mul, norm = map(_on_any, ("add", "add_", "copy_", "lerp_", "mul", "norm"))
clamp_min_, clamp_max_, sqrt_ = map(_on_any, ("clamp_min_", "clamp_max_", "sqrt_"))
