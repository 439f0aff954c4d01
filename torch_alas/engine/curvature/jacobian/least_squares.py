"""A whole batch's sum of squares, gathered from its chunks and ranks.

The objective is ½‖r‖² + ½ xᵀDx up to a constant, where the diagonal D holds the weight decay and
any penalty on the parameters' squares. Its Gauss-Newton matrix is G = JᵀJ + D.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import TypeVar

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.engine.closures.graph import Graph
from torch_alas.engine.closures.parts import Visit
from torch_alas.engine.curvature.interface import require_finite
from torch_alas.engine.curvature.jacobian.factored import Jacobian
from torch_alas.engine.curvature.jacobian.linearisation import Linearised, linearise
from torch_alas.engine.curvature.residuals import SquaredTerm, find_squares, find_terms
from torch_alas.engine.objective.evaluation import Objective, Point
from torch_alas.engine.objective.ranks import NotApplicable, Shape

_Result = TypeVar("_Result")
# Sees a chunk's number, its Jacobian, and its residuals.
_Visit = Callable[[int, Linearised, Tensor], None]
_TERMS = 32  # Rows are counted by their term's place in its chunk. Later terms share these counts.
# A Jacobian above this size is dropped before a trial, whose graph is about as large again.
_KEPT_BYTES = 2**29


class WrongGradient(NotApplicable):
    """Jᵀr is not the loss's gradient."""


class LeastSquares:
    """A batch's loss as a sum of squares.

    Creating it finds the residuals, which is cheap. Jacobians are made when first visited. Its
    vectors are in units of ``scale``, if there is one: the parameters move by ``scale`` · d.

    Attributes:
        rows, square: The number of residuals, and ‖r‖².
        term_rows, first_rows: For each term, its rows on all ranks, and on those before this.
        rank_rows: For each term, its rows on each rank.
        decays, decay: D, as a number for each parameter, and as a diagonal.
        has_derivatives: Whether the residuals hold derivatives of the model, as a PINN's do.
        is_single: Whether Jacobians are to be made in float32.
    """

    def __init__(
        self, objective: Objective, point: Point, max_passes: int, scale: Tensor | None = None
    ) -> None:
        self.point = point
        self.parameters = objective.parameters
        self.ranks = objective.ranks
        self.scale = None if scale is None else widen(scale)
        self.is_single = False
        self.gradient = self._scaled(widen(point.gradient))
        self._objective = objective
        self._max_passes = max_passes
        self._may_guess = True
        self._kept: list[tuple[Linearised, Tensor]] | None = None
        self._kept_bytes = 0
        self._layouts: list[tuple[int, Linearised]] = []
        self._survey()

    def _survey(self) -> None:
        ranks = self.ranks
        zero = widen(self.parameters.zeros())
        # The first sum is ‖r‖², and the others are the penalties.
        sums = dict.fromkeys([None, *self.parameters.tensors], zero)
        table = [[0] * _TERMS for _ in range(ranks.size)]

        def survey(graph: Graph) -> None:
            for number, term in enumerate(self._terms(graph, sums)):
                table[ranks.rank][number % _TERMS] += term.values.numel()
                sums[None] = sums[None] + widen(term.values.detach() * term.scale).square().sum()

        def compute() -> Sequence[Tensor]:
            self._objective.each(True, survey)
            found = torch.stack([*sums.values(), zero + self._objective.uses_derivatives])
            return [found] if ranks.group is None else [found, zero.new_tensor(table)]

        found, *shared = ranks.summed(compute, (len(sums) + 1,), (ranks.size, _TERMS))
        self.square, *penalties, has_derivatives = numbers = found.tolist()
        columns = [c for c in zip(*(shared[0].long().tolist() if shared else table)) if any(c)]  # noqa: B905
        self.rank_rows = columns
        self.term_rows = [sum(column) for column in columns]
        self.first_rows = [sum(column[: ranks.rank]) for column in columns]
        self.rows, self.has_derivatives = sum(self.term_rows), bool(has_derivatives)
        if not (self.rows and math.isfinite(sum(numbers))):
            raise NotApplicable("the loss is not a sum of squared residuals with positive weights")
        self.decays = [a + b for a, b in zip(penalties, self.parameters.decays, strict=True)]
        self.decay: Tensor | float = self.decays[0]
        if len(set(self.decays)) > 1:
            pairs = zip(self.parameters.sizes, self.decays, strict=True)
            self.decay = torch.cat([zero.expand(size) + decay for size, decay in pairs])

    def checked(self, build: Callable[[], _Result]) -> _Result:
        """``build`` must call `confirm`. If that fails, it runs again with no term guessed."""
        with suppress(WrongGradient):
            return build()
        self._may_guess = False
        self._kept = None
        return build()

    def pull(self, shift: float, prior: Tensor | None) -> Tensor | None:
        """Give ``shift`` · ``prior`` − Dx, which moves the step even where J is zero."""
        towards = None if prior is None else shift * prior
        if not any(self.decays):
            return towards
        decayed = self._scaled(self.decay * widen(self.point.x))
        return -decayed if towards is None else towards - decayed

    def pulled(self, vector: Callable[[int, Jacobian, Tensor], Tensor]) -> Tensor:
        """Give Jᵀ times a ``vector`` that is made from each chunk's number, J and r."""
        total = torch.zeros_like(self.gradient)

        def add(number: int, linear: Linearised, residuals: Tensor) -> None:
            total.add_(linear.jacobian.transposed(vector(number, linear.jacobian, residuals)))

        return self.sum(add, lambda: [total], total.shape)[0]

    def sum(
        self, visit: _Visit, result: Callable[[], Sequence[Tensor]], *shapes: Shape
    ) -> Sequence[Tensor]:
        """Show ``visit`` each chunk on this rank, and add up the ranks' ``result``."""

        def compute() -> Sequence[Tensor]:
            self._each(visit)
            return result()

        return self.ranks.summed(compute, *shapes)

    def stacked(self) -> tuple[Jacobian, Tensor]:
        """Give all of J and r, on every rank."""
        found: list[tuple[Linearised, Tensor]] = []
        if self.ranks.group is None:
            self._each(lambda _, *part: found.append(part))
            blocks = [block for linear, _ in found for block in linear.jacobian.blocks]
            return Jacobian(blocks, self.parameters, self.scale), torch.cat([r for _, r in found])
        table = widen(self.parameters.zeros(self.rows, self.parameters.size + 1))
        row = sum(self.first_rows)

        def place(_: int, linear: Linearised, residuals: Tensor) -> None:
            nonlocal row
            table[row : row + len(residuals), -1] = residuals
            for dense in linear.jacobian.dense_rows():
                table[row : row + len(dense), :-1] = dense
                row += len(dense)

        (table,) = self.sum(place, lambda: [table], table.shape)
        return Jacobian.of_matrix(table[:, :-1], self.parameters), table[:, -1]

    def reader(self) -> tuple[Visit, list[Tensor]]:
        """Give a visitor for a trial's graphs, and the list that it fills with residuals.

        They have the start's weights. A chunk whose terms have changed is left as NaN.
        """
        if self._kept_bytes > _KEPT_BYTES:
            self._kept = None
        zero = widen(self.parameters.zeros())
        numbers = count()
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
        before = sum(self.first_rows)
        padded = torch.nn.functional.pad(joined, (before, self.rows - before - len(joined)))
        return self.ranks.summed(lambda: [padded], (self.rows,))[0]

    def confirm(self, product: Tensor, trace: Tensor) -> float:
        """Check that ``product``, Jᵀr, is the gradient of the loss. Returns ``trace``, ‖J‖²."""
        decayed = self._scaled(self.decay * widen(self.point.x))
        error = (product + decayed - self.gradient).norm()
        difference, norm, size = self.ranks.read(error, self.gradient.norm(), trace)
        require_finite(size)
        precision = max(self.point.precision, self.is_single * torch.finfo(torch.float32).eps)
        if not difference <= 1e-3 * norm + precision**0.75 * math.sqrt(size * self.square):
            raise WrongGradient("the squares that it found do not give the loss's gradient")
        return size

    def _terms(self, graph: Graph, penalties: dict[Tensor | None, Tensor]) -> list[SquaredTerm]:
        """Give this rank's share of the terms, without those that go to ``penalties``."""
        terms = []
        share = self.ranks.weight_share
        for values, scale in find_terms(graph):
            if values in self.parameters.offsets:
                penalties[values] = penalties.get(values, 0) + share * widen(scale).square().mean()
            else:
                terms.append(SquaredTerm(values, scale if share == 1 else scale * math.sqrt(share)))
        return terms

    def _scaled(self, vector: Tensor) -> Tensor:
        return vector if self.scale is None else self.scale * vector

    def _each(self, visit: _Visit) -> None:
        if self._kept is not None:
            for number, part in enumerate(self._kept):
                visit(number, *part)
            return
        kept = []
        layouts = []

        def show(graph: Graph) -> None:
            if terms := self._terms(graph, {}):
                linear = linearise(graph, terms, self._max_passes, self._may_guess)
                convert = Tensor.float if self.is_single else widen
                linear = linear._replace(jacobian=linear.jacobian.converted(convert, self.scale))
                residuals = linear.arrange([term.values for term in terms])
                empty = Jacobian([], self.parameters)
                layouts.append((len(residuals), linear._replace(jacobian=empty)))
                if not self._objective.is_streamed:
                    kept.append((linear, residuals))
                visit(len(layouts) - 1, linear, residuals)

        self._objective.each(True, show)
        self._layouts = layouts
        self._kept = None if self._objective.is_streamed else kept
        self._kept_bytes = sum(f.nbytes for linear, _ in kept for f in linear.jacobian.factors())
