"""The layered Hessian's per-sample derivatives in closed form, for a plain chain of layers.

A small net spends most of a step on the overhead of one backward pass for each unit. Where each
layer's input is the last one's output, through an activation known here, the chain rule gives the
same derivatives in a few batched products. The samples run along the last axis throughout.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.devices import work_size
from torch_alas.core.internals import has_hooks, is_a
from torch_alas.engine.closures.graph import Graph, LinearCall, pull_back
from torch_alas.engine.closures.nodes import inputs_of

# These give σ′ and σ″ / σ′ from the activation's output.
_ACTIVATIONS: dict[internals.Operations, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    internals.TANH: lambda a: (1 - a * a, -2 * a),
    internals.SIGMOID: lambda a: (a - a * a, 1 - 2 * a),
    internals.RELU: lambda a: (a.sign(), 0 * a),
}
_BY_ENTRY = internals.VIEWS.union(*_ACTIVATIONS)
_MAX_ELEMENTS = 2**21  # Once the largest product has more entries, overhead no longer matters.
# With more inputs, a lone layer's products outweigh its passes, and the general way halves them.
_NARROW = 4


def chain_hessian(graph: Graph, is_whole: bool) -> Tensor | None:
    """Give the upper blocks, with the diagonal ones halved, or None if this is no small chain.

    Rows are ordered by layer, unit and input, with the bias last, and one spare row follows.
    ``is_whole`` is what `is_whole_graph` says.
    """
    layers = graph.layers()
    like = graph.parameters.zeros()
    if not _is_small_chain(layers, like):
        return None
    calls = [call for call, _ in layers]
    rows = len(layers[0][1])
    deltas = [delta.detach().T for _, delta in layers]
    weights: list[Any] = [call.weight.detach() for call in calls]  # type: ignore[union-attr]
    ones = like.new_ones(1, rows)
    inputs = [torch.cat([call.input.detach().T, ones]) for call in calls]
    # These belong to the activation before each layer but the first.
    pairs = [_derivatives(calls[m].input.grad_fn, inputs[m][:-1]) for m in range(1, len(calls))]
    firsts = [first for first, _ in pairs]
    seconds = [second for _, second in pairs]

    # ∂δ/∂z within each layer, from the last back.
    within = [_loss_curvature(graph, *layers[-1], is_whole)]
    for m in reversed(range(len(layers) - 1)):
        inner = _through(weights[m + 1], firsts[m], within[0])
        outer = _through(weights[m + 1], firsts[m], inner.transpose(0, 1))
        outer.diagonal().T.addcmul_(seconds[m], deltas[m])
        within.insert(0, outer)

    sizes = [delta.shape[0] * a.shape[0] for delta, a in zip(deltas, inputs, strict=True)]
    starts = [sum(sizes[:m]) for m in range(len(sizes) + 1)]
    hessian = like.new_zeros(starts[-1] + 1, starts[-1] + 1)
    for m, (delta, a) in enumerate(zip(deltas, inputs, strict=True)):
        columns = slice(starts[m], starts[m + 1])
        # How this layer's gradient, δ ⊗ ã, moves with the output z of a layer no later than it.
        moves = (within[m][:, :, None] * a).flatten(1, 2)
        for earlier in reversed(range(m + 1)):
            # With the wider factor on the right, a CPU's GEMM fills its vector registers.
            block = (inputs[earlier] @ moves.flatten(0, 1).T).view(-1, moves.shape[0], sizes[m])
            room = hessian[starts[earlier] : starts[earlier + 1], columns]
            share = 1 if earlier < m else 0.5
            room.view(moves.shape[0], -1, sizes[m]).add_(block.transpose(0, 1), alpha=share)
            if earlier:
                moves = _through(weights[earlier], firsts[earlier - 1], moves)
            if earlier == m > 0:  # The previous layer also moves ã itself.
                by_input = moves.view(moves.shape[0], -1, a.shape[0], rows)
                by_input.diagonal(0, 0, 2).addcmul_(delta[:, :, None], firsts[m - 1].T)
    return hessian


def is_whole_graph(graph: Graph) -> bool:
    """Say whether only a sum over a chain's rows lies between its layers and the loss.

    That proves `chain_hessian`'s premises, as no other path can reach a parameter.
    """
    calls = [call for call, _ in graph.layers()]
    owned = {p for call in calls for p in call[:2]}
    if not calls or not 2 * len(calls) == len(owned) == len(graph.parameters.tensors):
        return False
    if graph.parameters.has_hooks or any(has_hooks(call.input) for call in calls):
        return False
    node = _beneath(graph.loss.grad_fn, internals.VIEWS)
    if calls[0].input.requires_grad or not is_a(node, internals.ROW_LOSSES):
        return False
    node, *targets = inputs_of(node)
    node = _beneath(node, _BY_ENTRY)
    if is_a(node, internals.LOG_SOFTMAX) and internals.saved_axis(node) in (1, -1):
        (node,) = inputs_of(node)
    return node is calls[-1].output.node and not any(targets)


def _beneath(node: Any, operations: internals.Operations) -> Any:
    while is_a(node, operations):
        (node,) = inputs_of(node)
    return node


def _derivatives(activation: Any, output: Tensor) -> tuple[Tensor, Tensor]:
    return next(rule for each, rule in _ACTIVATIONS.items() if is_a(activation, each))(output)


def _through(weight: Tensor, first: Tensor, derivative: Tensor) -> Tensor:
    """Turn a ``derivative`` by a layer's output, along its first axis, into one by the last's."""
    product = weight.T @ derivative.reshape(weight.shape[0], -1)
    return product.view(first.shape[0], -1, first.shape[1]).mul_(first.unsqueeze(1))


def _loss_curvature(graph: Graph, call: LinearCall, delta: Tensor, is_whole: bool) -> Tensor:
    """Find the loss's Hessian by its input.

    Cross-entropy and a loss on each entry take one pass, and others one for each unit.
    """
    rows, units = delta.shape
    if is_whole and units > 1 and delta.requires_grad:
        loss = _beneath(graph.loss.grad_fn, internals.VIEWS)
        below = inputs_of(loss)[0]
        if not is_a(_beneath(below, _BY_ENTRY), internals.LOG_SOFTMAX):
            (diagonal,) = pull_back(delta, [call.output], torch.ones_like(delta))
            return torch.diag_embed((delta.detach() * 0 if diagonal is None else diagonal), 0, 0, 1)
        if is_a(loss, internals.NLL) and is_a(below, internals.LOG_SOFTMAX):
            (adjoint,) = pull_back(graph.loss, [GradientEdge(below, 0)], None)
            logs = internals.saved_result(below)
            assert adjoint is not None and logs is not None
            p = logs.detach().T.contiguous().exp()
            weighted = p * adjoint.sum(1)  # The adjoint is minus the row's weight, at its class.
            curvature = weighted[:, None] * p
            curvature.diagonal().sub_(weighted.T)
            return curvature
    columns = []
    for unit in range(units):
        seed = delta.new_zeros(rows, units)
        seed.select(1, unit).fill_(1)
        (column,) = pull_back(delta, [call.output], seed) if delta.requires_grad else (None,)
        columns.append((seed * 0 if column is None else column).T)
    return torch.stack(columns)


def _is_small_chain(layers: Sequence[tuple[LinearCall, Tensor]], like: Tensor) -> bool:
    if not layers:
        return False
    for index, (call, delta) in enumerate(layers):
        if call.weight is None or call.bias is None or call.bias.shape != delta.shape[1:]:
            return False
        if delta.dim() != 2 or not delta.numel() or call.input.layout != torch.strided:
            return False
        if not delta.dtype == call.weight.dtype == call.bias.dtype == like.dtype:
            return False
        node = call.input.grad_fn
        is_known = any(is_a(node, each) for each in _ACTIVATIONS)
        if index and not (is_known and inputs_of(node)[0] is layers[index - 1][0].output.node):
            return False
    widest = max(delta.numel() for _, delta in layers)
    largest = max(call.weight.numel() for call, _ in layers)  # type: ignore[union-attr]
    if len(layers) == 1 and layers[0][1].shape[1] > 1:
        largest *= max(1, layers[0][0].input.shape[1] // _NARROW)
    return widest * largest <= work_size(_MAX_ELEMENTS, like.device)
