"""Kronecker factors of the Gauss-Newton matrix.

For a linear layer with inputs a and adjoints δ at its outputs, the curvature is about S ⊗ A, where
A is the mean of aaᵀ and S the sum of δδᵀ. The adjoints come from `seeds`.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.curvature.kronecker.seeds import RandomSeeds, noisy_adjoints
from torch_alas.engine.curvature.products import times_transpose
from torch_alas.engine.curvature.uses import Use, find_uses
from torch_alas.engine.objective.evaluation import Objective, Point
from torch_alas.engine.objective.ranks import NotApplicable, Shape

MAX_SIDE = 1100  # A wider side keeps only its diagonal.


class Layer(NamedTuple):
    """A weight and its bias, by their places among the parameters; -1 stands for no bias."""

    weight: int
    bias: int
    is_transposed: bool  # The weight has a row for each input.
    outputs: int
    inputs: int  # The bias counts as one.
    is_first: bool  # Its inputs are data, so that A hardly changes.


def find_layers(objective: Objective, point: Point) -> list[Layer]:
    """Give the layers, in the order of the parameters. Every other parameter gets a diagonal."""
    tensors = objective.parameters.tensors
    places = {tensor: place for place, tensor in enumerate(tensors)}

    def measure(graph: Graph) -> Sequence[Tensor]:
        table = [[0.0] * 4 for _ in tensors]
        uses = find_uses(graph, keeps_shared=True)[0]
        biases = {_matrix_node(use): use.parameter for use in uses if use.data is None}
        products = [use for use in uses if use.data is not None]
        hidden = {use.parameter for use in products if use.data.requires_grad}  # type: ignore[union-attr]
        # A closure's own backward pass uses each weight again, transposed and with no bias. The
        # use with a bias is the layer's, and without one either side will do.
        for use in sorted(products, key=lambda u: (u.output.node in biases, not u.is_transposed)):
            bias = places.get(biases.get(use.output.node), -1)  # type: ignore[arg-type]
            table[places[use.parameter]] = [1, bias, use.is_transposed, use.parameter in hidden]
        return [torch.tensor(table, dtype=point.x.dtype, device=point.x.device)]

    layers, taken, (table,) = [], set(), objective.total(True, measure, (len(tensors), 4))
    for place, (seen, *sums) in enumerate(table.tolist()):
        if seen:
            bias, is_transposed, is_hidden = (round(value / seen) for value in sums)
            rows, columns = (1, *tensors[place].shape)[-2:]
            outputs, inputs = (columns, rows) if is_transposed else (rows, columns)
            bias = -1 if bias in taken or tensors[bias].numel() != outputs else bias
            taken.add(bias)
            inputs += bias >= 0
            layers.append(Layer(place, bias, bool(is_transposed), outputs, inputs, not is_hidden))
    if not layers:
        raise NotApplicable("the loss passes through no trainable Linear layer")
    return layers


def _matrix_node(bias: Use) -> Any:
    """Give the product that a bias is added to."""
    node: Any = bias.output.node
    while is_a(node, internals.ADD | internals.VIEWS):
        node = next((n for n, _ in node.next_functions if n and internals.leaf_of(n) is None), None)
    return node


def loose_places(layers: Sequence[Layer], count: int) -> list[int]:
    covered = {place for layer in layers for place in layer[:2]}
    return [place for place in range(count) if place not in covered]


def measure_factors(
    objective: Objective, point: Point, layers: Sequence[Layer], seed: int, skips_data: bool
) -> list[Tensor]:
    """Give S and A for each layer in turn, and then a diagonal for each other parameter.

    With ``skips_data``, the A of a first layer comes back empty.
    """
    parameters = objective.parameters
    loose = loose_places(layers, len(parameters.tensors))
    widths = [0 if skips_data and layer.is_first else layer.inputs for layer in layers]
    sides = [n for layer, width in zip(layers, widths, strict=True) for n in (layer.outputs, width)]
    shapes: list[Shape] = [(side,) if side > MAX_SIDE else (side, side) for side in sides]
    shapes += [(parameters.sizes[place],) for place in loose] + [(len(layers),)]
    noise = RandomSeeds(seed, objective.ranks.rank)
    weight = objective.ranks.weight

    def measure(graph: Graph) -> Sequence[Tensor]:
        uses: dict[Tensor, list[Use]] = defaultdict(list)
        for use in find_uses(graph, keeps_shared=True)[0]:
            uses[use.parameter].append(use)
        by_layer = [uses[parameters.tensors[layer.weight]] for layer in layers]
        edges = [use.output for each in by_layer for use in each]
        adjoints = noisy_adjoints(graph, edges + [parameters.tensors[i] for i in loose], noise)
        results = []
        counts = []
        for layer, each, width in zip(layers, by_layer, widths, strict=True):
            pairs = [(use, adjoints.pop(0)) for use in each]
            deltas, inputs = _rows(layer, pairs, parameters)
            # A is a mean over all the ranks' rows, so it undoes the weighting of the ranks.
            results += [_second_moment(deltas), _second_moment(inputs[:, :width]) / weight]
            counts.append(parameters.zeros() + len(inputs) / weight)
        found = dict(zip(loose, adjoints, strict=True))
        flat = parameters.flatten([found.get(place) for place in range(len(parameters.sizes))])
        pieces = flat.split_with_sizes(parameters.sizes)
        results += [pieces[place].square() for place in loose]
        return [*results, torch.stack(counts)]

    *sums, counts = objective.total(False, measure, *shapes)
    for index in range(len(layers)):
        sums[2 * index + 1] = sums[2 * index + 1] / counts[index].clamp(min=1e-30)
    return sums


def _rows(
    layer: Layer, uses: Sequence[tuple[Use, Tensor | None]], parameters: FlatParameters
) -> tuple[Tensor, Tensor]:
    """Stack every use's δ and a, one above the other."""
    deltas = [parameters.zeros(0, layer.outputs)]
    inputs = [parameters.zeros(0, layer.inputs)]
    is_shared = len(uses) > 1
    for use, adjoint in uses:
        if adjoint is None or use.data is None:
            continue
        delta = use.by_row(adjoint)
        data = use.data.detach()
        is_forward = use.is_transposed == layer.is_transposed
        if not is_forward:  # A product from the closure's own backward pass, or a tied layer.
            delta, data = data, delta
        if layer.bias >= 0:
            data = torch.nn.functional.pad(data, (0, 1), value=float(is_forward))
        if is_shared:  # Balance the two sides of each use, whose product alone is fixed.
            balance = (data.norm() / (delta.norm() + 1e-30)).sqrt()
            delta = delta * balance
            data = data / (balance + 1e-30)
        deltas.append(delta.to(parameters.dtype))
        inputs.append(data.to(parameters.dtype))
    delta, data = (rows[1] if len(rows) == 2 else torch.cat(rows) for rows in (deltas, inputs))
    return delta, data


def _second_moment(rows: Tensor) -> Tensor:
    return rows.square().sum(0) if rows.shape[1] > MAX_SIDE else times_transpose(rows.T, rows.T)
