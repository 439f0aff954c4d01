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


def packed(tensors: Tensors) -> list[Tensor]:
    """Copy many small ``tensors`` of one dtype and device, with one allocation for them all."""
    if any(tensor.layout is not torch.strided for tensor in tensors):
        return [tensor.clone() for tensor in tensors]
    pieces = joined(tensors).split_with_sizes([tensor.numel() for tensor in tensors])
    pairs = zip(pieces, tensors, strict=True)
    return [piece if tensor.dim() == 1 else piece.view(tensor.shape) for piece, tensor in pairs]


def joined(tensors: Tensors) -> Tensor:
    """Lay the ``tensors`` end to end, in a new vector."""
    return torch.cat([tensor if tensor.dim() == 1 else tensor.reshape(-1) for tensor in tensors])


def _on_any(name: str) -> Any:
    operation = foreach(name)
    return lambda tensors, *args, **options: operation(tensors, *args, **options) if tensors else []


add, add_, copy_, mul, norm = map(_on_any, ("add", "add_", "copy_", "mul", "norm"))
clamp_min_, clamp_max_ = map(_on_any, ("clamp_min_", "clamp_max_"))
