"""A whole batch's sum of squares, gathered from its chunks and ranks.

The objective is ½‖r‖² + ½ xᵀDx up to a constant, where the diagonal D holds the weight decay and
any penalty on the parameters' squares. Its Gauss-Newton matrix is G = JᵀJ + D.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count

import torch
from torch import Tensor

from torch_alas.closures.graph import Graph
from torch_alas.closures.parts import Visit
from torch_alas.curvature.interface import NonFiniteCurvature
from torch_alas.curvature.jacobian.factored import Jacobian
from torch_alas.curvature.jacobian.linearisation import Linearised, linearise
from torch_alas.curvature.residuals import Term, find_squares, find_terms
from torch_alas.objective.evaluation import Objective, Point
from torch_alas.objective.ranks import NotApplicable, Shape
from torch_alas.parameters import widen

# Sees a chunk's number, its Jacobian, and its residuals.
_Visit = Callable[[int, Linearised, Tensor], None]


class LeastSquares:
    """Creating it finds the residuals, which is cheap. Jacobians are made when first visited.

    Attributes:
        rows, square: The number of residuals, and ‖r‖².
        decays: D, as one number for each parameter.
        has_derivatives: Whether the residuals hold derivatives of the model, as a PINN's do.
    """

    def __init__(self, objective: Objective, point: Point, max_passes: int) -> None:
        self.point, self.parameters, self.ranks = point, objective.parameters, objective.ranks
        self._objective, self._max_passes = objective, max_passes
        self._surveyed: list[tuple[Graph, list[Term]]] = []
        self._kept: list[tuple[Linearised, Tensor]] | None = None
        self._layouts: list[tuple[int, Linearised]] = []
        tensors, ranks = self.parameters.tensors, self.ranks
        zero = widen(self.parameters.zeros())
        rows, sums = 0, dict.fromkeys([None, *tensors], zero)  # ‖r‖², then each penalty.

        def survey(graph: Graph) -> None:
            nonlocal rows
            terms = self._terms(graph, sums)
            rows += sum(term.values.numel() for term in terms)
            for term in terms:
                sums[None] = sums[None] + widen(term.values.detach() * term.scale).square().sum()
            if not objective.is_streamed:
                self._surveyed.append((graph, terms))

        def compute() -> Sequence[Tensor]:
            objective.each(True, survey)
            counts = [rows * (rank == ranks.rank) for rank in range(ranks.size)]
            known = [zero + n for n in (*counts, objective.uses_derivatives)]
            return [torch.stack([*sums.values(), *known])]

        numbers = ranks.sum(compute, (len(sums) + ranks.size + 1,))[0].tolist()
        self.square, penalties = numbers[0], numbers[1 : len(sums)]
        counts, self.has_derivatives = numbers[len(sums) : -1], bool(numbers[-1])
        self.rows, self._first_row = int(sum(counts)), int(sum(counts[: ranks.rank]))
        self.decays = [a + b for a, b in zip(penalties, self.parameters.decays, strict=True)]
        if not (self.rows and math.isfinite(sum(numbers))):
            raise NotApplicable("the loss is not a sum of squared residuals with positive weights")

    def diagonal(self) -> Tensor | float:
        if len(set(self.decays)) == 1:
            return self.decays[0]
        zeros = (widen(self.parameters.zeros(size)) for size in self.parameters.sizes)
        return torch.cat([part + decay for part, decay in zip(zeros, self.decays, strict=True)])

    def sum(
        self, visit: _Visit, result: Callable[[], Sequence[Tensor]], *shapes: Shape
    ) -> Sequence[Tensor]:
        """Show ``visit`` each chunk on this rank, and add up the ranks' ``result``."""

        def compute() -> Sequence[Tensor]:
            self._each(visit)
            return result()

        return self.ranks.sum(compute, *shapes)

    def stacked(self, stride: int = 1) -> tuple[Jacobian, Tensor]:
        """Every ``stride``-th row of J and r, on every rank."""
        found: list[tuple[Linearised, Tensor]] = []
        size, rows = self.parameters.size, -(-self.rows // stride)
        if self.ranks.group is None and stride == 1:
            self._each(lambda _, *part: found.append(part))
            blocks = [block for linear, _ in found for block in linear.jacobian.blocks]
            return Jacobian(blocks, self.parameters), torch.cat([r for _, r in found])
        table, position = widen(self.parameters.zeros(rows, size + 1)), self._first_row

        def place(_: int, linear: Linearised, residuals: Tensor) -> None:
            nonlocal position
            first, row = -position % stride, -(-position // stride)
            kept = residuals[first::stride]
            table[row : row + len(kept), -1] = kept
            for dense in linear.jacobian.dense_rows(first, stride):
                table[row : row + len(dense), :-1] = dense
                row += len(dense)
            position += len(residuals)

        (table,) = self.sum(place, lambda: [table], table.shape)
        return Jacobian.of_matrix(table[:, :-1], self.parameters), table[:, -1]

    def reader(self) -> tuple[Visit, list[Tensor]]:
        """A visitor for a trial point's graphs, and the list that it fills with their residuals.

        They have the start's weights. A chunk whose terms have changed is left as NaN.
        """
        zero, numbers = widen(self.parameters.zeros()), count()
        found = [zero.expand(rows) * math.nan for rows, _ in self._layouts]

        def read(graph: Graph) -> None:
            with suppress(NotApplicable, IndexError):
                values = [square.values for square in find_squares(graph)]
                values = [each for each in values if each not in self.parameters.offsets]
                if values:
                    number = next(numbers)
                    layout = self._layouts[number][1]
                    if [each.shape for each in values] == [each.shape for each in layout.scales]:
                        found[number] = layout.arrange(values)

        return read, found

    def stack(self, residuals: Sequence[Tensor]) -> Tensor:
        """Join every rank's residuals from a `reader`."""
        joined = torch.cat([widen(self.parameters.zeros(0)), *residuals])
        after = self.rows - self._first_row - len(joined)
        padded = torch.nn.functional.pad(joined, (self._first_row, after))
        return self.ranks.sum(lambda: [padded], (self.rows,))[0]

    def confirm(self, product: Tensor, trace: Tensor) -> float:
        """Check that ``product``, Jᵀr, is the gradient of the loss. Returns ``trace``, ‖J‖²."""
        point = self.point
        error = (product + self.diagonal() * widen(point.x) - widen(point.gradient)).norm()
        difference, size = self.ranks.read(error, trace)
        if not math.isfinite(size):
            raise NonFiniteCurvature
        rounding = point.precision**0.75 * math.sqrt(size * self.square)
        if not difference <= 1e-3 * point.grad_norm + rounding:
            raise NotApplicable("the squares that it found do not give the loss's gradient")
        return size

    def _terms(self, graph: Graph, penalties: dict[Tensor | None, Tensor]) -> list[Term]:
        """This rank's share of the terms, without those that go to ``penalties``."""
        terms, share = [], self.ranks.share
        for values, scale in find_terms(graph):
            if values in self.parameters.offsets:
                penalties[values] = penalties.get(values, 0) + share * widen(scale).square().mean()
            else:
                terms.append(Term(values, scale if share == 1 else scale * math.sqrt(share)))
        return terms

    def _each(self, visit: _Visit) -> None:
        numbers, layouts = count(), []

        def show(graph: Graph, terms: list[Term]) -> None:
            if terms:
                linear = linearise(graph, terms, self._max_passes)
                residuals = linear.arrange([term.values for term in terms])
                empty = Jacobian([], self.parameters)
                layouts.append((len(residuals), linear._replace(jacobian=empty)))
                if self._kept is not None:
                    self._kept.append((linear, residuals))
                visit(next(numbers), linear, residuals)

        if self._kept is not None:
            for number, part in enumerate(self._kept):
                visit(number, *part)
            return
        if self._objective.is_streamed:
            self._objective.each(True, lambda graph: show(graph, self._terms(graph, {})))
        else:
            self._kept = []
            while self._surveyed:
                show(*self._surveyed.pop(0))
        self._layouts = layouts
