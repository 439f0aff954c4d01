"""Gauss-Newton steps for many residuals and parameters, through a sketch B = SJ.

Under the shift s only a few directions matter: the effective dimension, tr(K(K + sI)⁻¹) with
K = JJᵀ. A sketch of a few times that size gives good directions, and the step minimises the exact
model over their span.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.engine.curvature.hessian.dense import cholesky_solver
from torch_alas.engine.curvature.jacobian.gram import ColumnInverse, RowInverse
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares
from torch_alas.engine.curvature.jacobian.linearisation import Linearised
from torch_alas.engine.curvature.jacobian.shared import SharedRows
from torch_alas.engine.curvature.jacobian.sketch import Sketch

MAX_ELEMENTS = 2**26  # In B, which is 512 MiB.
_MAX_BUCKETS = 4096  # The Gram matrix and its factor then take 384 MiB.
# The largest term starts with so many, as a crude net has few directions that matter.
_FIRST_BUCKETS = 128
_FEWEST_BUCKETS = 32  # No term has fewer.
# More buckets than this for each effective dimension make the steps little better.
_OVERSAMPLING = 2.5
_SPARE = 40  # Further buckets, since a small sketch is the noisiest and costs the least.
_GROWTH = 1.5  # The most at one step, since a sketch that is too small cannot tell by how much.
_SHRINKAGE = 0.98  # The damping swings from step to step, and the size should not follow it down.
# While the shift is above this share of ‖J‖², float32's rounding of J hardly changes the step.
_SINGLE_SHIFT = 1e-12
_SINGLE_RANGE = 1e15  # Nor does it overflow, while ‖J‖² and ‖r‖² are within this factor of 1.
_DEPENDENT = 1e-14  # An eigenvalue of the directions' correlations that shows a redundant one.


class SketchSize(NamedTuple):
    """What one step's sketch tells the next.

    Attributes:
        buckets, dimensions: For each term, the buckets wanted and its effective dimension.
        rows: Each term's.
    """

    buckets: Sequence[float] = ()
    dimensions: Sequence[float] = ()
    trace: float = 0.0
    rows: Sequence[int] = ()


class SketchedSystem:
    """A `System`. ``shift`` is roughly the one that it will be given."""

    def __init__(self, problem: LeastSquares, last: SketchSize, shift: float, seed: int) -> None:
        self._problem = problem
        rows = problem.term_rows
        first = [max(_FEWEST_BUCKETS, _FIRST_BUCKETS * n / max(rows)) for n in rows]
        self._wanted = last.buckets if len(last.buckets) == len(rows) else first
        self._sketch = sketch = Sketch(problem, _counts(problem, self._wanted), seed)
        fits = all(1 / _SINGLE_RANGE < n < _SINGLE_RANGE for n in (last.trace, problem.square))
        is_enough = fits and shift > _SINGLE_SHIFT * last.trace
        problem.is_single = is_enough or problem.point.x.dtype == torch.float32
        product = torch.zeros_like(problem.gradient)
        parts = []
        counts = [sum(each) for each in sketch.table]
        own = product.new_zeros(counts[problem.ranks.rank], len(product))

        def add(_: int, linear: Linearised, residuals: Tensor) -> None:
            sketch.add_jacobian(linear, own)
            product.add_(linear.jacobian.transposed(residuals))
            parts.append(residuals)

        product, self._residuals = problem.sum(
            add, lambda: [product, sketch.times(parts)], product.shape, (sketch.size,)
        )
        own = own if problem.scale is None else own.mul_(problem.scale)
        self._matrix = matrix = SharedRows(problem, own, counts)
        self._inverse: RowInverse | ColumnInverse
        if sketch.size < len(product):
            self._inverse = RowInverse(problem, matrix, matrix.row_gram)
        else:
            self._inverse = ColumnInverse(problem, matrix.column_gram(), matrix)
        self.trace = problem.confirm(product, self._inverse.trace)

    def shift(self, shift: float) -> None:
        self._shift = shift
        self._inverse.shift(shift)

    def step(self, prior: Tensor | None) -> tuple[Tensor, Tensor]:
        """The sketch's own solution alone can diverge, and the gradient alone levels off."""
        problem = self._problem
        inverse = self._inverse
        shift = self._shift
        target = -problem.gradient if prior is None else shift * prior - problem.gradient
        span = _Span(problem, shift, target)
        own = inverse.solve(problem.pull(shift, prior), -self._residuals)
        span.add([own, inverse.solve(-problem.gradient), *([] if prior is None else [prior])])
        # A sketch at its cap needs this refinement, and a larger one loses nothing by it.
        span.add([inverse.solve(span.remainder())])
        return span.step, span.curvature

    def correction(self, moved: Sequence[Tensor], step: Tensor) -> Tensor:
        ranks = self._problem.ranks
        sketch = self._sketch
        (reached,) = ranks.summed(lambda: [sketch.times(moved)], (sketch.size,))
        return self._inverse.solve(None, self._residuals + self._matrix.multiply(step) - reached)

    def curvature(self, step: Tensor) -> Tensor:
        """Give an unbiased estimate of the curvature."""
        return self._matrix.multiply(step).square().sum() + step.dot(self._problem.decay * step)

    def next_size(self) -> SketchSize:
        """Size the next sketch by each term's share of the present effective dimension."""
        leverages = self._inverse.leverages(self._sketch.probes)
        table = self._sketch.table
        parts = [part.sum() for part in leverages.split([n for counts in table for n in counts])]
        shares = torch.stack(parts).view(len(table), -1).sum(0)
        dimensions = self._problem.ranks.read(*shares)
        buckets = []
        for old, dimension in zip(self._wanted, dimensions, strict=True):
            wanted = min(_GROWTH * old, _OVERSAMPLING * dimension + _SPARE)
            buckets.append(max(_FEWEST_BUCKETS, _SHRINKAGE * old, wanted))
        return SketchSize(buckets, dimensions, self.trace, self._problem.term_rows)


def _counts(problem: LeastSquares, wanted: Sequence[float]) -> list[int]:
    """Give the buckets that are wanted, within the terms' rows and the cap on memory."""
    wanted = [min(pair) for pair in zip(wanted, problem.term_rows, strict=True)]
    most = min(_MAX_BUCKETS, MAX_ELEMENTS // problem.parameters.size)
    return [max(1, int(each * min(1.0, most / sum(wanted)))) for each in wanted]


class _Span:
    """The minimiser of ½ dᵀ(G + sI)d − ``target``ᵀd over the span of some vectors.

    Attributes:
        step, curvature: That d, and dᵀGd.
    """

    def __init__(self, problem: LeastSquares, shift: float, target: Tensor) -> None:
        self._problem = problem
        self._shift = shift
        self._target = target
        self._vectors = target.new_zeros(0, len(target))
        self._products: dict[int, Tensor] = {}  # J times the vectors, for each chunk.

    def add(self, vectors: Sequence[Tensor]) -> None:
        problem = self._problem
        new = torch.stack(list(vectors))
        new = problem.ranks.agree(new / new.norm(dim=1, keepdim=True).clamp(min=1e-300))
        self._vectors = basis = torch.cat([self._vectors, new])
        gram = basis.new_zeros(len(basis), len(basis))

        def multiply(number: int, linear: Linearised, _: Tensor) -> None:
            found = torch.stack([linear.jacobian.multiply(new[i]) for i in range(len(new))])
            products = torch.cat([self._products.get(number, found[:0]), found])
            self._products[number] = products
            gram.addmm_(products, products.T)

        (gram,) = problem.sum(multiply, lambda: [gram], gram.shape)
        gram = gram + (basis * problem.decay) @ basis.T
        metric = gram + self._shift * basis @ basis.T
        sizes = metric.diagonal().clamp(min=1e-300).rsqrt()
        metric = metric * sizes * sizes[:, None]
        metric.diagonal().add_(_DEPENDENT)
        weights = sizes * cholesky_solver(metric)(sizes * (basis @ self._target))
        self._weights = weights = problem.ranks.agree(weights)
        self.curvature = weights.dot(gram @ weights)
        self.step = weights @ basis

    def remainder(self) -> Tensor:
        """Give ``target`` − (G + sI) `step`, which is zero at the whole model's minimiser."""
        problem = self._problem
        pulled = problem.pulled(lambda i, j, r: self._weights @ self._products[i])
        return self._target - pulled - (problem.decay + self._shift) * self.step
