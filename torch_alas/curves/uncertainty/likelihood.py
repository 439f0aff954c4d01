"""The Hessian of a negative log-likelihood, checked where autograd's could mislead."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.devices import narrow, widen
from torch_alas.core.internals import is_a
from torch_alas.curves.uncertainty.spectrum import (
    ROUNDINGS,
    Factored,
    Spectrum,
    confidence_region,
    nonzero,
    require_finite,
)
from torch_alas.engine.closures.diagnostics import wrong_curvature
from torch_alas.engine.closures.graph import Graph, pull_back
from torch_alas.engine.closures.nodes import coarsest_precision, first_nodes, is_linear
from torch_alas.engine.closures.trials import error_of

_LEFTOVER = 10  # A margin on the curvature that a leftover gradient causes, for unlike sizes.
# Over a standard error, a likelihood departs from its parabola by less than this.
_QUADRATIC = 0.25
_AVERAGED = (
    "covariance needs nll summed over the rows, but this one is a mean, so the variances would be "
    'too large by the number of rows. Pass reduction="sum", or end in .sum() with no division.'
)


def of_likelihood(graph: Graph, evaluate: Callable[[], Graph], free: Tensor) -> Spectrum:
    """``evaluate`` makes the ``graph`` again, and ``free`` has the entries that count."""
    near = _Neighbourhood(graph, evaluate, free)
    _refuse_mean(graph)
    gradient = widen(graph.gradient(second_order=True))[free]
    precision = near.precision
    units = torch.eye(len(free), dtype=gradient.dtype, device=gradient.device)
    hessian = torch.stack([near.multiply(unit) for unit in units])
    require_finite(graph.loss, gradient, hessian)
    scales = nonzero(hessian.diagonal().abs().sqrt())
    values, vectors = _refined(near, (hessian + hessian.T) / 2 / scales / scales[:, None], scales)
    largest = values.abs().max().item() or 1.0
    # Along a curved valley of equal fits, what is left of the gradient shows as a little curvature.
    leftover = ((gradient / scales).norm() / (scales * widen(near.x)[free]).norm()).nan_to_num(0)
    doubt = ROUNDINGS * precision * largest + min(_LEFTOVER * leftover.item(), precision**0.25)
    directions = vectors / scales[:, None]
    near.check_functions(directions * values.abs().clamp(min=precision**0.5 * largest).rsqrt())
    is_lost = values <= doubt
    for index in (is_lost & (values > (ROUNDINGS * precision) ** 2 * largest)).nonzero()[:, 0]:
        is_lost[index] = not near.is_standard_error(directions[:, index] / values[index].sqrt())
    offset = ((gradient @ directions).square() / values)[~is_lost].sum()
    offset = offset.masked_fill(values[0] < -doubt, math.inf)
    factored = Factored(scales, vectors, values, is_lost, offset, precision)
    return Spectrum(factored, 1.0, confidence_region(len(free)))


class _Neighbourhood:
    """The likelihood around the fitted point. Vectors are in float64, over the free entries."""

    def __init__(self, graph: Graph, evaluate: Callable[[], Graph], free: Tensor) -> None:
        self._graph = graph
        self._evaluate = evaluate
        self._free = free
        self.x = graph.parameters.read()
        self.precision = coarsest_precision(graph.loss)

    def multiply(self, vector: Tensor) -> Tensor:
        return widen(self._graph.multiply(self._whole(vector)))[self._free]

    def is_standard_error(self, step: Tensor) -> bool:
        """Say whether the likelihood itself rises by a half over ``step``, as the Hessian says."""
        loss = self._graph.loss.item()
        length = max(1.0, math.sqrt(ROUNDINGS * self.precision * abs(loss) / _QUADRATIC))
        ends = (self._at(side * step, lambda graph: graph.loss) for side in (length, -length))
        return abs((sum(end.item() for end in ends) - 2 * loss) / length**2 - 1) < _QUADRATIC

    def check_functions(self, basis: Tensor) -> None:
        """Refuse a custom function with a wrong second derivative.

        The ``basis`` is in standard errors, so that no parameter's units hide another's fault.
        """
        if not (functions := self._graph.custom_functions()):
            return
        # The differences must stay clear of the parameters' own rounding.
        rounding = (widen(self.x)[self._free] / basis.norm(dim=1)).norm() * self.precision
        basis = basis * max(1.0, rounding.item() / self.precision**0.5)

        def gradient_at(z: Tensor) -> Tensor:
            gradient = self._at(basis @ widen(z), lambda graph: graph.gradient(False))
            return gradient.expand(len(self.x))[self._free] @ basis

        def multiply(z: Tensor) -> Tensor:
            return self.multiply(basis @ widen(z)) @ basis

        origin = self.x.new_zeros(len(basis))
        if complaint := wrong_curvature(functions, origin, multiply, gradient_at):
            raise ValueError(f"The covariance would be wrong. {complaint}")

    def _whole(self, vector: Tensor) -> Tensor:
        return narrow(vector.new_zeros(len(self.x)).index_copy(0, self._free, vector), self.x)

    def _at(self, step: Tensor, measure: Callable[[Graph], Tensor]) -> Tensor:
        """Evaluate the closure, or give NaN where it raises.

        The first graph is of no more use after this.
        """
        parameters = self._graph.parameters
        found = [step.new_full((), math.nan)]
        try:
            parameters.write(self.x + self._whole(step))
            error_of(lambda: found.append(widen(measure(self._evaluate()).detach())))
        finally:
            parameters.write(self.x)
        return found[-1]


def _refined(near: _Neighbourhood, hessian: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Give the eigenpairs of the scaled ``hessian``, with the small ones measured again.

    An entry's rounding drowns an eigenvalue below ε. A product with its eigenvector cancels within
    each row, before the rows are added up, and so keeps one down to about ε².
    """
    values, vectors = torch.linalg.eigh(hessian)
    count = int((values < near.precision ** (1 / 3) * values.abs().max()).sum())
    projected = torch.diag(values)
    for index in range(count):
        projected[:, index] = near.multiply(vectors[:, index] / scales) / scales @ vectors
    # This reads the lower triangle, where each entry comes from the smaller eigenvalue's product.
    values, rotation = torch.linalg.eigh(projected)
    return values, vectors @ rotation


def _refuse_mean(graph: Graph) -> None:
    """Only a mean that is taken as it is, or halved, surely lacks its factor of the rows."""
    ends = internals.MEAN | internals.SUM
    nodes = first_nodes(graph.loss, lambda node: is_a(node, ends) or not is_linear(node))
    sums = [node for node in nodes if is_a(node, internals.SUM) or internals.is_sum(node)]
    means = [node for node in nodes if is_a(node, internals.MEAN) or internals.is_mean(node)]
    edges = [GradientEdge(node, 0) for node in sums or means]
    factors = pull_back(graph.loss, edges, None) if edges else ()
    for edge, factor in zip(edges, factors, strict=True):
        if factor is None or factor.numel() != 1:
            continue
        source, slot = edge.node.next_functions[0]
        shape = internals.shape_of(source, slot) if sums and source is not None else torch.Size()
        # A sum is a mean once it is divided by the number of its rows, or of its entries.
        counts = {*shape[:1], shape.numel()} - {1, 2} if sums else {1}
        shares = (abs(factor.item()) * count for count in counts)
        if any(math.isclose(share, each, rel_tol=1e-6) for share in shares for each in (0.5, 1)):
            raise ValueError(_AVERAGED)
