"""The trainable parameters, seen as one flat real vector."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.internals import has_hooks

# An accelerator is idle between small kernels. With this many times a CPU's rows, a chunk's
# activations take 256 MiB, which leaves room for its second derivatives on a small GPU.
_ACCELERATOR = 16


@cache
def has_float64(device: torch.device) -> bool:
    """Whether ``device`` can hold float64; Apple's MPS cannot."""
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True


def work_size(on_cpu: int, device: torch.device) -> int:
    """How much to do at once on ``device``, given what suits a CPU and its cache."""
    return on_cpu if device.type == "cpu" else _ACCELERATOR * on_cpu


def widen(tensor: Tensor) -> Tensor:
    """Convert to float64 for the small algebra: on the same device if it can, else the CPU."""
    return tensor.double() if has_float64(tensor.device) else tensor.cpu().double()


def narrow(tensor: Tensor, like: Tensor) -> Tensor:
    """Undo `widen`. The dtype changes first, as the device may not accept float64."""
    return tensor.to(like.dtype).to(like.device)


def random_vector(like: Tensor, seed: int) -> Tensor:
    """A Gaussian vector that is the same on every rank and leaves the user's stream alone."""
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(like.shape, generator=generator, dtype=like.dtype, device="cpu")
    return values.to(like.device)


def random_signs(like: Tensor, *draws: tuple[tuple[int, ...], int]) -> list[Tensor]:
    """A tensor for each pair of a shape and a seed. They go to the device in one transfer."""
    hosts = [(torch.empty(shape, dtype=torch.float32, device="cpu"), seed) for shape, seed in draws]
    signs = narrow(torch.cat([random_vector(*each).view(-1) for each in hosts]).sign(), like)
    pieces = signs.split([host.numel() for host, _ in hosts])
    return [piece.view(shape) for piece, (shape, _) in zip(pieces, draws, strict=True)]


def cut(tensor: Tensor, sizes: Sequence[int]) -> list[Tensor]:
    """Views of the last axis."""
    return list(tensor.split_with_sizes(list(sizes), -1))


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
        self.decay: Tensor | None = None
        if any(decays.values()):
            parts = zip(self.sizes, decays.values(), strict=True)
            self.decay = torch.cat([self.zeros(size) + decay for size, decay in parts])

    @property
    def is_net(self) -> bool:
        """Whether there are two weight matrices or more, and so hidden layers."""
        return sum(p.dim() > 1 for p in self.tensors) > 1

    @property
    def has_hooks(self) -> bool:
        return any(map(has_hooks, self.tensors))

    def without_hooks(self, mask: Tensor) -> Tensor:
        """``mask``, less the parameters whose gradient hooks may be holding some entries fixed."""
        pairs = zip(self.tensors, cut(mask, self.sizes), strict=True)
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
            for p, piece in zip(self.tensors, cut(vector, self.sizes), strict=True)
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
