"""Layers rewritten in the operations that the Jacobian's fast path can read."""

import re
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode


class PlainLayers(TorchFunctionMode):
    """A mode that rewrites layers into operations whose Jacobian has a fast path.

    ``was_used`` says whether any call within it has been rewritten.
    """

    was_used = False

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        rewrite = _REWRITTEN.get(func)
        result = rewrite(*args, **(kwargs or {})) if rewrite else None
        self.was_used |= result is not None
        return func(*args, **(kwargs or {})) if result is None else result


def _layer_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
) -> Tensor | None:
    """The fused kernel's third derivative is wrong, too, as it holds the moments constant."""
    axes = tuple(range(-len(normalized_shape), 0))
    scaled = _rms_norm(input - input.mean(axes, keepdim=True), normalized_shape, weight, eps)
    return scaled if bias is None or scaled is None else scaled + bias


def _rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor | None:
    if input.shape[-len(normalized_shape) :] != tuple(normalized_shape):
        return None  # Torch's own error explains it.
    squares = (input * input).mean(tuple(range(-len(normalized_shape), 0)), keepdim=True)
    scaled = input * (squares + (torch.finfo(input.dtype).eps if eps is None else eps)).rsqrt()
    return scaled if weight is None else scaled * weight


def _einsum(equation: Any, *operands: Any) -> Tensor | None:
    """Rewrite rows times a matrix, which torch computes as a batch of one product."""
    pattern = r"([\w.]+),([\w.]+)->([\w.]+)"
    parts = isinstance(equation, str) and re.fullmatch(pattern, equation.replace(" ", ""))
    if not parts:
        return None
    first, second, result = parts.groups()
    pair = operands[0] if len(operands) == 1 else operands
    both = [(first, pair[0]), (second, pair[1])]
    for (rows, x), (axes, matrix) in both, both[::-1]:
        inner = rows[-1]
        outer = result[-1]
        is_layer = rows[:-1] == result[:-1] and axes in (inner + outer, outer + inner)
        letters = (rows + outer).replace("...", "")
        if is_layer and matrix.dim() == 2 and len(set(letters)) == len(letters) and axes.isalpha():
            matrix = matrix if axes[0] == inner else matrix.T
            return x @ matrix if x.shape[-1] == len(matrix) else None
    return None


_REWRITTEN: dict[Any, Any] = {
    functional.layer_norm: _layer_norm,
    functional.rms_norm: _rms_norm,
    torch.einsum: _einsum,
}
