"""`solve`'s points, which follow the residuals and grow in number with the net's needs."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.records import saved
from torch_alas.pinn.equations import PinnProblem
from torch_alas.pinn.measurement import Measurement

FIRST_POINTS = 256  # A crude net has far fewer directions than this to fit.
MAX_POINTS = 16_384  # It bounds the memory.
# With fewer residuals than this for each effective dimension, the points are overfitted.
_ROWS_PER_DIMENSION = 4
# A step renews this share of the points. With many more, the last step's direction is lost.
_RENEWED = 0.1
# Candidates for each new point. With few, a shock can steepen between the points faster than they
# find it.
_POOL = 8
_LEAST_POOL = 500  # It finds a feature that takes up a fraction of a percent of the domain.
_OVERFITTED = 2  # The pool's loss over the training points', above which there are too few.
_GROWTH = 1.1  # The points then grow by this factor.
_RELEASE = 0.99  # Otherwise that demand fades, since one steep residual may have caused it.


@saved
class Window(NamedTuple):
    """The points whose ``column`` is in (``start``, ``end``], which is a ``share`` of them all."""

    column: int
    start: float
    end: float
    share: float

    def of(self, points: Tensor) -> Tensor:
        times = points.reshape(len(points), -1)[:, self.column]
        return points[(self.start < times) & (times <= self.end)]


@saved
class Points(NamedTuple):
    """The points of the next step.

    Attributes:
        least: The fewest that overfitting has shown to be needed.
        draws: The size of each draw so far.
        window: That of new points, if they are not to come from the whole domain.
    """

    values: Tensor
    least: float
    draws: tuple[int, ...] = ()
    window: Window | None = None

    @staticmethod
    def of(values: Tensor, draws: tuple[int, ...] = ()) -> "Points":
        return Points(values, float(len(values)), draws)

    def pool(self, problem: PinnProblem) -> tuple[Tensor, "Points"]:
        """Draw candidates for the next new points."""
        count = _POOL * self._renewed + _LEAST_POOL
        return self._drawn(problem, count / (self.window.share if self.window else 1), self.window)

    def renewed(self, found: Measurement, excess: float, dimension: float) -> "Points":
        """Replace the oldest points from the pool.

        ``excess`` is its loss over theirs, and ``dimension`` the number of points that would just
        fix the directions that a step can fit.
        """
        count = len(self.values)
        least = max(self.least, count) * _GROWTH if excess > _OVERFITTED else self.least * _RELEASE
        wanted = max(FIRST_POINTS, least, _ROWS_PER_DIMENSION * dimension, count - self._renewed)
        values = torch.cat([self.values, _chosen(found, min(self._renewed, found.usable))])
        return self._replace(values=values[-round(min(wanted, MAX_POINTS)) :], least=least)

    def within(self, problem: PinnProblem, window: Window) -> "Points":
        """Move to a window with the same start. A new stretch gets points as dense as the old."""
        old = self.window
        kept = window.of(self.values)
        if old and window.share > old.share:
            new, points = self._drawn(
                problem, len(kept) / old.share, window._replace(start=old.end)
            )
        else:
            new, points = self._drawn(
                problem, max(1, FIRST_POINTS - len(kept)) / window.share, window
            )
        values = torch.cat([kept, new])
        # They are shuffled, as the oldest leave first, and the stretch must not leave at once.
        order = torch.randperm(len(values), device="cpu")[:MAX_POINTS].to(values.device)
        return points._replace(values=values[order], window=window if window.share < 1 else None)

    def _drawn(
        self, problem: PinnProblem, count: float, window: Window | None
    ) -> tuple[Tensor, "Points"]:
        """Those outside the ``window`` are rejected, which suits any domain."""
        found = problem.draw(math.ceil(count))
        return window.of(found) if window else found, self._replace(draws=(*self.draws, len(found)))

    @property
    def _renewed(self) -> int:
        return round(_RENEWED * len(self.values))


def _chosen(found: Measurement, count: int) -> Tensor:
    """Draw with chances in proportion to r² / mean r² + 1, so half are where the net is wrong."""
    pool = found.pool
    losses = found.by_point
    sizes = losses.nan_to_num(0, 0)
    weights = (sizes / sizes.mean()).nan_to_num(0) + losses.isfinite()
    # This is torch.multinomial, without the check for which the host would wait.
    return pool[(weights / torch.empty_like(weights).exponential_()).topk(count)[1].to(pool.device)]
