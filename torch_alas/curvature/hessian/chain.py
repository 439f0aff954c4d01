"""The layered Hessian's per-sample derivatives in closed form, for a plain chain of layers.

A small net spends most of a step on the overhead of one backward pass for each unit. Where each
layer's input is the last one's output, through an activation known here, the chain rule gives the
same derivatives in a few batched products. The samples run along the last axis throughout.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.closures import internals
from torch_alas.closures.graph import LinearCall, pull_back
from torch_alas.closures.internals import is_a

# From the activation's output, σ′ and σ″ / σ′.
_ACTIVATIONS: dict[internals.Operations, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    internals.TANH: lambda a: (1 - a * a, -2 * a),
    internals.SIGMOID: lambda a: (a - a * a, 1 - 2 * a),
    internals.RELU: lambda a: (a.sign(), 0 * a),
}
_MAX_ELEMENTS = 2**21  # Of the largest product. Past that, overhead no longer matters.


def chain_hessian(layers: Sequence[tuple[LinearCall, Tensor]], like: Tensor) -> Tensor | None:
    """The upper blocks, with the diagonal ones halved, or None if this is no small chain.

    Rows are ordered by layer, unit and input, with the bias last, and one spare row follows.
    """
    if not _is_small_chain(layers):
        return None
    calls, rows = [call for call, _ in layers], len(layers[0][1])
    deltas = [delta.detach().T for _, delta in layers]
    weights: list[Any] = [call.weight.detach() for call in calls]  # type: ignore[union-attr]
    ones = like.new_ones(1, rows)
    inputs = [torch.cat([call.input.detach().T, ones]) for call in calls]
    # Of the activation before each layer but the first.
    firsts, seconds = zip(
        *(
            _derivatives(call.input.grad_fn, a[:-1])
            for call, a in zip(calls[1:], inputs[1:], strict=True)
        ),
        strict=True,
    )

    # ∂δ/∂z within each layer, from the last back.
    within = [_loss_curvature(*layers[-1])]
    for m in reversed(range(len(layers) - 1)):
        inner = _through(weights[m + 1], firsts[m], within[0])
        outer = _through(weights[m + 1], firsts[m], inner.transpose(0, 1))
        outer.diagonal().add_((seconds[m] * deltas[m]).T)
        within.insert(0, outer)

    sizes = [len(delta) * len(a) for delta, a in zip(deltas, inputs, strict=True)]
    starts = [sum(sizes[:m]) for m in range(len(sizes) + 1)]
    hessian = like.new_zeros(starts[-1] + 1, starts[-1] + 1)
    for m, (delta, a) in enumerate(zip(deltas, inputs, strict=True)):
        columns = slice(starts[m], starts[m + 1])
        # How this layer's gradient, δ ⊗ ã, moves with the output z of a layer no later than it.
        moves = (within[m][:, :, None] * a).flatten(1, 2)
        for earlier in reversed(range(m + 1)):
            block = (moves.flatten(0, 1) @ inputs[earlier].T).view(len(moves), sizes[m], -1)
            block = block.transpose(1, 2).reshape(sizes[earlier], sizes[m])
            span = slice(starts[earlier], starts[earlier + 1])
            hessian[span, columns] = block if earlier < m else block / 2
            if earlier:
                moves = _through(weights[earlier], firsts[earlier - 1], moves)
            if earlier == m > 0:  # The previous layer also moves ã itself.
                by_input = moves.view(len(moves), len(delta), len(a), rows)[:, :, :-1]
                by_input.diagonal(0, 0, 2).add_(delta[:, :, None] * firsts[m - 1].T)
    return hessian


def _derivatives(activation: Any, output: Tensor) -> tuple[Tensor, Tensor]:
    return next(rule for each, rule in _ACTIVATIONS.items() if is_a(activation, each))(output)


def _through(weight: Tensor, first: Tensor, derivative: Tensor) -> Tensor:
    """From a ``derivative`` by a layer's output, along its first axis, to one by the last's."""
    product = weight.T @ derivative.reshape(len(weight), -1)
    return product.view(len(first), -1, first.shape[1]).mul_(first[:, None])


def _loss_curvature(call: LinearCall, delta: Tensor) -> Tensor:
    rows, units = delta.shape
    columns = []
    for unit in range(units):
        seed = delta.new_zeros(rows, units)
        seed.select(1, unit).fill_(1)
        (column,) = pull_back(delta, [call.output], seed) if delta.requires_grad else (None,)
        columns.append((seed * 0 if column is None else column).T)
    return torch.stack(columns)


def _is_small_chain(layers: Sequence[tuple[LinearCall, Tensor]]) -> bool:
    if len(layers) < 2 or layers[0][1].device.type not in ("cpu", "cuda"):
        return False
    for index, (call, delta) in enumerate(layers):
        if call.weight is None or call.bias is None or delta.dim() != 2:
            return False
        if delta.dtype != call.weight.dtype or delta.dtype.itemsize < 4:
            return False
        node: Any = call.input.grad_fn
        if index and (
            not any(is_a(node, each) for each in _ACTIVATIONS)
            or node.next_functions[0][0] is not layers[index - 1][0].output.node
        ):
            return False
    widest = max(delta.numel() for _, delta in layers)
    return widest * max(call.weight.numel() for call, _ in layers) <= _MAX_ELEMENTS  # type: ignore[union-attr]
