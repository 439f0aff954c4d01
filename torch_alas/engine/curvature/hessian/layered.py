"""The exact Hessian of trainable linear layers, at one backward pass per unit.

Write ã for a layer's input with a 1 appended, z for its output and δ = ∂loss/∂z. If samples i do
not interact, then for a layer l that runs no later than a layer m,

    H[(l,p,q), (m,k,j)] = Σᵢ ã_l[i,q] · ( ã_m[i,j] · ∂δ_l[i,p]/∂z_m[i,k]
                                        + δ_m[i,k] · ∂ã_m[i,j]/∂z_l[i,p] )

and the second term vanishes for l = m. One backward pass from a column of δ or ã gives its
derivatives for all samples at once. What remains is sums of triple products over the samples.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.noise import random_vector
from torch_alas.engine.closures.graph import Graph, LinearCall, pull_back
from torch_alas.engine.curvature.hessian.chain import chain_hessian, is_whole_graph
from torch_alas.engine.curvature.hessian.contraction import Factor, triple_product, weighted_gram

_STORED_ELEMENTS = 2**23  # Per-sample derivatives held at once; more units wait for their turn.


class NotLayered(ValueError):
    """The closure breaks a premise of the layered Hessian. The message says which."""


class _Layer(NamedTuple):
    call: LinearCall
    delta: Tensor
    units: int
    inputs: Factor  # ã
    span: slice  # Its rows in a Hessian ordered by layer, unit, then column of ã.


def layered_hessian(graph: Graph, seed: int, has_passed: bool = False) -> Tensor:
    """Give the Hessian in the flat parameters' order, confirmed against one autograd product.

    If an earlier step ``has_passed`` that check, a graph that proves the premises is spared it.
    """
    is_whole = graph.output is None and is_whole_graph(graph)
    half = chain_hessian(graph, is_whole) if graph.output is None else None
    if half is not None and has_passed and is_whole:
        return _whole(half, graph)
    layers = _describe(graph)
    with suppress(NotLayered):  # A path around the chain, which only the check can see.
        if half is not None:
            return _confirmed(_whole(half, graph), graph, seed)
    # The Hessian will be this plus its transpose. The spare row stays zero.
    size = layers[-1].span.stop
    half = graph.parameters.zeros(size + 1, size + 1)
    if graph.output is not None and graph.output.numel() == layers[0].inputs.rows:
        _add_gauss_newton(half, graph.output, graph.output_adjoint, layers)
    else:
        for index, layer in enumerate(layers):
            _add_delta_terms(half, layer, layers[index:])
            # Gauss-Newton graphs have δ = 0.
            if index and layer.call.weight is not None and graph.output is None:
                _add_input_terms(half, layer, layers[:index])
    return _confirmed(_whole(half, graph), graph, seed)


def _whole(half: Tensor, graph: Graph) -> Tensor:
    places = {p: place for place, p in enumerate(graph.parameters.tensors)}
    layers = tuple(
        (delta.shape[-1], *(None if p is None else places[p] for p in call[:2]))
        for call, delta in graph.layers()
    )
    order = _flat_order(layers, tuple(graph.parameters.sizes), half.device)
    half = half.index_select(0, order).index_select(1, order)
    return half + half.T


def _describe(graph: Graph) -> list[_Layer]:
    layers = []
    start = 0
    for call, delta in graph.layers():
        if delta.is_complex() or not delta.numel():
            raise NotLayered("a linear layer is complex or empty")
        units = delta.shape[-1]
        rows = delta.numel() // delta.shape[-1]
        columns = [] if call.weight is None else [call.input.detach().to_dense().reshape(rows, -1)]
        if call.bias is not None:
            columns.append(graph.parameters.zeros(1, 1).add_(1).expand(rows, 1))
        inputs = Factor(columns)
        stop = start + units * inputs.width
        layers.append(_Layer(call, delta, units, inputs, slice(start, stop)))
        start = stop
    owned = [p for layer in layers for p in layer.call[:2] if p is not None]
    uses = graph.uses()
    if set(uses) - set(owned):
        shape = tuple(next(p for p in uses if p not in set(owned)).shape)
        raise NotLayered(
            f"a trainable parameter of shape {shape} is not in a Linear layer whose output feeds "
            "the loss"
        )
    if len(owned) > len(uses) or max(uses.values()) > 1:
        raise NotLayered(
            "a parameter is used more than once, as with shared weights, two calls of the model, "
            "or a penalty on the weights (which weight_decay can replace)"
        )
    if len({layer.inputs.rows for layer in layers}) > 1:
        raise NotLayered("the Linear layers see different numbers of rows")
    return layers


def _column_derivatives(
    source: Tensor, targets: Sequence[_Layer]
) -> Iterator[tuple[range, _Layer, list[Tensor]]]:
    """Yield some columns of ``source``, a target, and each column's derivative by its output."""
    if not source.requires_grad:
        return
    width = source.shape[-1]
    rows = targets[0].inputs.rows
    edges = [target.call.output for target in targets]
    at_once = max(1, _STORED_ELEMENTS // (rows * sum(target.units for target in targets)))
    for first in range(0, width, at_once):
        columns = range(first, min(first + at_once, width))
        passes = []
        for column in columns:
            seed = source.new_zeros(source.shape)
            seed.select(-1, column).fill_(1)
            passes.append(pull_back(source, edges, seed))
        for target, derivatives in zip(targets, zip(*passes, strict=True), strict=True):
            if derivatives[0] is not None:
                yield columns, target, [derivative.reshape(rows, -1) for derivative in derivatives]


def _block(half: Tensor, first: _Layer, second: _Layer) -> Tensor:
    """Give a view of two layers' block, indexed by unit, input, unit, input."""
    block = half[first.span, second.span]
    return block.view(first.units, first.inputs.width, second.units, second.inputs.width)


def _add_delta_terms(half: Tensor, layer: _Layer, later: Sequence[_Layer]) -> None:
    for units, other, derivatives in _column_derivatives(layer.delta, later):
        block = _block(half, layer, other)
        if other is not layer:
            sums = triple_product(Factor(derivatives), layer.inputs, other.inputs, half)
            block[units.start : units.stop] += sums.unflatten(0, (len(units), -1)).transpose(1, 2)
            continue
        # Within a layer, each pair of units is needed once.
        pairs = [derivative[:, unit:] for unit, derivative in zip(units, derivatives, strict=True)]
        sums = triple_product(Factor(pairs), layer.inputs, layer.inputs, half)
        pieces = sums.split([pair.shape[1] for pair in pairs])
        for unit, piece in zip(units, pieces, strict=True):
            block[unit, :, unit:] = piece.transpose(0, 1)
            block[unit, :, unit] *= 0.5  # The transpose supplies the other half.


def _add_input_terms(half: Tensor, layer: _Layer, earlier: Sequence[_Layer]) -> None:
    delta = Factor([layer.delta.detach().reshape(-1, layer.units)])
    for inputs, other, derivatives in _column_derivatives(layer.call.input, earlier):
        sums = triple_product(Factor(derivatives), other.inputs, delta, half)
        sums = sums.unflatten(0, (len(inputs), -1)).permute(1, 2, 3, 0)
        _block(half, other, layer)[..., inputs.start : inputs.stop] += sums


def _add_gauss_newton(
    half: Tensor, output: Tensor, derivative: Tensor, layers: Sequence[_Layer]
) -> None:
    """Add JᵀΛJ, where Λ = ∂²loss/∂output². With one output a sample, it takes two backward passes.

    The general terms give the same matrix, but take a backward pass for each unit.
    """
    ones = torch.ones_like(output)
    rows = output.numel()
    (weights,) = pull_back(derivative, [output], ones) if derivative.requires_grad else (None,)
    if weights is None:
        return
    derivatives = pull_back(output, [layer.call.output for layer in layers], ones)
    pairs = [
        (Factor([(layer.delta.detach() if part is None else part).reshape(rows, -1)]), layer.inputs)
        for layer, part in zip(layers, derivatives, strict=True)
    ]
    half[:-1, :-1] = weighted_gram(pairs, weights.reshape(-1) / 2, half)


@lru_cache(maxsize=8)
def _flat_order(layers: tuple[Any, ...], sizes: tuple[int, ...], device: torch.device) -> Tensor:
    """Give each flat parameter's layered row, or the spare row for one that the loss ignores.

    ``layers`` has each one's units, and the places of its weight and bias among the parameters.
    """
    rows = {}
    start = 0
    for units, weight, bias in layers:
        if bias is not None and sizes[bias] != units:
            raise NotLayered("a bias is broadcast over its layer's units")
        stop = start + sum(sizes[place] for place in (weight, bias) if place is not None)
        grid = torch.arange(start, stop, device=device).view(units, -1)
        start = stop
        if weight is not None:
            rows[weight] = grid[:, : sizes[weight] // units].reshape(-1)
        rows[bias] = grid[:, -1]
    spare = torch.full((max(sizes),), start, device=device)
    return torch.cat([rows.get(place, spare[:size]) for place, size in enumerate(sizes)])


def _confirmed(hessian: Tensor, graph: Graph, seed: int) -> Tensor:
    """Samples can interact unseen, so compare one product with autograd's."""
    probe = random_vector(hessian[0], seed)
    expected = graph.multiply(probe)
    error, size = torch.stack([(hessian @ probe - expected).norm(), expected.norm()]).tolist()
    tolerance = torch.finfo(hessian.dtype).eps ** 0.7 * size
    if error <= tolerance:
        return hessian
    # Half precision or a saturated loss makes both sides noisy. A rescaled probe rounds
    # differently, which measures that noise.
    noise = (graph.multiply(probe * 0.7) / 0.7 - expected).norm().item()
    if not math.isfinite(noise):
        return hessian  # It is not finite by either method, which the caller reports.
    if not error <= tolerance + 10 * noise:
        raise NotLayered(
            "its result disagrees with autograd's. Either samples interact, as with BatchNorm or "
            "a pairwise loss, or the loss contains derivatives of the model"
        )
    return hessian
