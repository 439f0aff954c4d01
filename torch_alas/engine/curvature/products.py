"""Large matrix products, which are most of a step on a head or a wide layer."""

import torch
from torch import Tensor

from torch_alas.core.internals import onednn_linear

_LARGE = 2**24  # Multiplications, from which oneDNN's set-up is worth its cost.


def times_transpose(matrix: Tensor, x: Tensor) -> Tensor:
    """Give ``matrix`` ``x``ᵀ. ``x`` may be sparse."""
    if x.is_sparse:
        return (x @ matrix.T).T.contiguous()
    # On AMD's CPUs, oneDNN does these shapes about half as fast again as the default BLAS.
    if (x.device.type, x.dtype) == ("cpu", torch.float32) and len(matrix) * x.numel() >= _LARGE:
        is_dense = x.is_contiguous() or x.T.is_contiguous()
        if is_dense and (product := onednn_linear(matrix.contiguous(), x)) is not None:
            return product
    return matrix @ x.T
