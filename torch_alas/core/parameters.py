"""The trainable parameters, seen as one flat real vector."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.decay import Decay
from torch_alas.core.internals import has_hooks


def _as_real(tensor: Tensor) -> Tensor:
    # Not view_as_real, whose backward fails at an odd offset in the flat vector.
    return torch.stack([tensor.real, tensor.imag], -1) if tensor.is_complex() else tensor


class FlatParameters:
    """The parameters that require a gradient now, laid end to end.

    A complex entry takes two places. The vector is float64 if any parameter is, and float32
    otherwise, so that reading and writing back is exact for every dtype.
    """

    def __init__(self, groups: Sequence[Mapping[str, Any]]) -> None:
        # Keyed by tensor, so a tied parameter that is listed twice counts once.
        decays = {
            p: float(g["weight_decay"]) for g in groups for p in g["params"] if p.requires_grad
        }
        self.tensors: list[Tensor] = list(decays)
        _check(self.tensors)
        self.device = self.tensors[0].device
        wide = any(p.dtype in (torch.float64, torch.complex128) for p in self.tensors)
        self.dtype = torch.float64 if wide else torch.float32
        self.sizes = [p.numel() * (2 if p.is_complex() else 1) for p in self.tensors]
        self.size = sum(self.sizes)
        self.offsets = dict(zip(self.tensors, accumulate(self.sizes, initial=0), strict=False))
        listed = enumerate(p for group in groups for p in group["params"])
        self.layout = tuple((index, p.numel()) for index, p in listed if p.requires_grad)
        self.decays = list(decays.values())

    @cached_property
    def decay(self) -> Decay:
        if not any(self.decays):
            return Decay()
        parts = zip(self.sizes, self.decays, strict=True)
        return Decay(torch.cat([self.zeros(size) + decay for size, decay in parts]))

    @cached_property
    def is_net(self) -> bool:
        """Say whether there are two weight matrices or more, and so hidden layers."""
        return sum(p.dim() > 1 for p in self.tensors) > 1

    @property
    def has_hooks(self) -> bool:
        return any(map(has_hooks, self.tensors))

    def without_hooks(self, mask: Tensor) -> Tensor:
        """Give ``mask``, less the parameters whose gradient hooks may hold entries fixed."""
        pairs = zip(self.tensors, mask.split_with_sizes(self.sizes), strict=True)
        return torch.cat([piece & (not has_hooks(p)) for p, piece in pairs])

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=self.dtype, device=self.device)

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """Join one tensor per parameter, differentiably. None stands for zeros."""
        pieces = [
            self.zeros(size) if tensor is None else _as_real(tensor.to_dense()).reshape(-1)
            for tensor, size in zip(tensors, self.sizes, strict=True)
        ]
        return torch.cat(pieces).to(self.dtype)

    def unflatten(self, vector: Tensor) -> list[Tensor]:
        """Split a vector into one tensor per parameter, in the vector's precision."""
        return [
            torch.complex(piece[0::2], piece[1::2]).view(p.shape)
            if p.is_complex()
            else piece.view(p.shape)
            for p, piece in zip(self.tensors, vector.split_with_sizes(self.sizes), strict=True)
        ]

    def read(self) -> Tensor:
        with torch.no_grad():
            return self.flatten(self.tensors)

    def write(self, vector: Tensor) -> None:
        with torch.no_grad():
            for parameter, piece in zip(self.tensors, self.unflatten(vector), strict=True):
                parameter.copy_(piece)

    def write_grad(self, vector: Tensor) -> None:
        for parameter, piece in zip(self.tensors, self.unflatten(vector), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece)


def _check(tensors: Sequence[Tensor]) -> None:
    if not tensors:
        raise ValueError(
            "None of the optimizer's parameters requires a gradient. Unfreeze at least one with "
            "requires_grad_(True)."
        )
    marks = ("placements", "_is_flat_param", "_fsdp_flattened")
    if any(hasattr(p, mark) for p in tensors for mark in marks):
        raise ValueError(
            "The parameters are sharded (FSDP or DTensor), but ALAS needs all of them on every "
            "rank. Wrap the model in DistributedDataParallel instead."
        )
    devices = {p.device for p in tensors}
    if len(devices) > 1:
        raise ValueError(
            f"The parameters are on several devices ({', '.join(sorted(map(str, devices)))}). "
            "ALAS treats them as one vector: move the trainable ones to one device."
        )
    if any(map(torch.nn.parameter.is_lazy, tensors)):
        raise ValueError(
            "A lazy module has no parameter shapes yet. Run the model once before the first step."
        )
