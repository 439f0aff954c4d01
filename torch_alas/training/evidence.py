"""The decay that makes the data most probable, from the curvature and with no rows held out.

The rule is MacKay's, in "A practical Bayesian framework for backpropagation networks".
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive.models.preconditioner import Factors
from torch_alas.closures.graph import Graph, Trace, pull_back
from torch_alas.closures.nodes import count_edges
from torch_alas.closures.replay import probing
from torch_alas.core import internals
from torch_alas.core.devices import widen
from torch_alas.core.internals import is_a, tree_map_only
from torch_alas.core.noise import random_vector
from torch_alas.core.parameters import FlatParameters
from torch_alas.curvature.kronecker.factors import Layer, loose_places
from torch_alas.curvature.kronecker.seeds import Noise, noisy_adjoints
from torch_alas.curvature.uses import find_uses
from torch_alas.data.task import Chunk, Task
from torch_alas.training.hints import ends_in_link

# MacKay's decay is divided by this. Kronecker factors overstate a net's freedom, and the noise of
# small batches already does part of a decay's work. From 2 on, small noisy sets are overfitted.
_LENIENCE = 1.5
_LEAST_LEFT = 0.1  # Of the observations, to estimate the noise from, however free the model is.
_DRAWS = 4  # For a diagonal of the curvature. With one, many entries would be near zero by chance.


class Reading(NamedTuple):
    """A loss, taken as a multiple of a negative log-likelihood.

    Attributes:
        temperature: That multiple, times the observations. For a mean square it is twice the loss.
        outputs: The observations in a row.
        is_estimated: The temperature comes from the residuals, which fitting makes too small.
    """

    loss: float
    temperature: float
    outputs: float
    is_estimated: bool

    @staticmethod
    def on(task: Task, chunks: Sequence[Chunk]) -> "Reading":
        """A likelihood's squared gradient equals its curvature, so their ratio is the multiple."""
        sums, count, is_estimated = [], 0, True
        for chunk in chunks:
            with torch.enable_grad(), probing(task.y.device):
                found, entries, is_estimated = _sums(task, chunk)
            sums.append(found)
            count += entries
        loss, square, bend = torch.stack(sums).sum(0).tolist()
        outputs = count / sum(len(task.indices(chunk.rows)) for chunk in chunks)
        if bend:
            return Reading(loss, count * square / abs(bend), outputs, is_estimated)
        # A loss with no curvature is taken for Laplace's, unless its input is a log-probability.
        weight = math.sqrt(square * outputs / count) * count
        return Reading(loss, abs(loss) if is_estimated else weight, outputs, is_estimated)

    def decay(self, rows: int, freedom: float, square: float) -> float:
        """For weights of this squared norm, of which the data fixes ``freedom`` directions."""
        count = rows * self.outputs
        left = max(_LEAST_LEFT, 1 - freedom / count) if self.is_estimated else 1.0
        return freedom * self.temperature / (_LENIENCE * left * count * square) if square else 0.0


def _sums(task: Task, chunk: Chunk) -> tuple[Tensor, int, bool]:
    """The loss, its squared gradient and its curvature by the outputs; and those outputs' count."""
    output, leaves = task.output(chunk.rows), list[Tensor]()

    def loss_at(factor: float) -> Tensor:
        def detached(tensor: Tensor) -> Tensor:
            if not tensor.requires_grad:
                return tensor
            leaves.append((factor * tensor.detach()).requires_grad_())
            return leaves[-1].clone()

        leaves.clear()
        return chunk.share * task.loss(tree_map_only(Tensor, detached, output), chunk.rows)

    loss = value = loss_at(1)
    # A class has no noise level to estimate, and at zero logits its ratio is exact.
    if is_class := any(is_a(node, internals.SATURATING) for node in count_edges(loss)):
        value = loss_at(0)
    square = bend = widen(loss.detach()).new_zeros(())
    adjoints = pull_back(value, leaves, None, create_graph=True) if leaves else ()
    for leaf, adjoint in zip(leaves, adjoints, strict=True):
        signs = random_vector(leaf, seed=0).sign()
        if adjoint is not None:
            square = square + widen(adjoint.detach()).square().sum()
            (moved,) = pull_back(adjoint, [leaf], signs) if adjoint.requires_grad else [None]
            bend = bend if moved is None else bend + widen(moved * signs).sum()
    count = sum(leaf.numel() for leaf in leaves) or len(task.indices(chunk.rows))
    is_class = is_class or (isinstance(output, Tensor) and ends_in_link(output))
    return torch.stack([widen(loss.detach()).reshape(()), square, bend]), count, not is_class


def has_layers(task: Task, parameters: FlatParameters) -> bool:
    """Whether there are Kronecker factors to be had."""
    chunk = Chunk(task.all_rows if task.probe is None else task.probe)
    with torch.enable_grad(), probing(task.y.device):
        uses = find_uses(_graph(task, chunk, parameters), keeps_shared=True)[0]
        return any(use.data is not None for use in uses)


def factored_spectra(factors: Factors, count: int, places: Collection[int]) -> list[Tensor]:
    """The Gauss-Newton matrix's eigenvalues, for these ``places`` among ``count`` parameters."""
    layers, values = [Layer(*each) for each in factors.layers], factors.values
    found = dict(zip(loose_places(layers, count), values[2 * len(layers) :], strict=True))
    for index, layer in enumerate(layers):
        found[layer.weight] = torch.outer(*values[2 * index : 2 * index + 2])
    return [found[place] for place in places if place in found]


def diagonal_spectra(
    task: Task, chunks: Sequence[Chunk], parameters: FlatParameters, places: Collection[int]
) -> list[Tensor]:
    """The same where there are no factors, with the diagonal in the eigenvalues' place."""
    total, noise = parameters.zeros(parameters.size), Noise(0, 0)
    for chunk in chunks:
        with torch.enable_grad(), probing(task.y.device):
            graph = _graph(task, chunk, parameters)
            for _ in range(_DRAWS):
                adjoints = noisy_adjoints(graph, parameters.tensors, noise)
                total += parameters.flatten(adjoints).square() / _DRAWS
    pieces = total.split_with_sizes(parameters.sizes)
    return [pieces[place] for place in places]


def _graph(task: Task, chunk: Chunk, parameters: FlatParameters) -> Graph:
    loss = chunk.share * task.loss(task.output(chunk.rows), chunk.rows)
    return Graph(loss, parameters, Trace([], []))
