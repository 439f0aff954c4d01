"""Whether Gauss-Newton earns its cost, judged by the progress that it makes.

Work is counted in steps of the other method, and never in seconds, so that runs repeat exactly.
"""

import math
from typing import NamedTuple

from torch_alas.objective.evaluation import Point

NEAR_ZERO = 0.03  # The share of the first loss below which the residuals count as small.
_OVERHEAD = 1e8  # Operations that would take as long as a step's fixed costs.
_CHEAP = 4  # A step that costs no more than this many others needs no trial.
_TRIAL, _WAIT = 10, 4  # Steps in a trial, and how much work must grow after a lost one.
_REVIEW, _GOOD_ENOUGH = 1.3, 0.7


class Contest(NamedTuple):
    """Numbers only.

    Attributes:
        is_on: Whether Gauss-Newton has the turn.
        work, due, barred_until: The work so far, at the next review, and before another trial.
        marked_work, marked_loss: As of the last review.
        rate: The other method's latest, as the loss's fall against the work's growth, in logs.
    """

    is_on: bool = False
    work: float = 0.0
    due: float = 2.0
    barred_until: float = 0.0
    marked_work: float = 1.0
    marked_loss: float = 0.0
    rate: float = 0.0

    def after(self, point: Point, is_near_zero: bool, is_dense: bool) -> "Contest":
        cost = 1.0 if is_dense else _cost(point.rows, len(point.x))
        work = self.work + (cost if self.is_on else 1)
        if work < self.due:
            return self._replace(work=work)
        fall = (
            math.log(self.marked_loss / point.loss) if min(self.marked_loss, point.loss) > 0 else 0
        )
        rate = fall / math.log(work / self.marked_work)
        new = self._replace(
            work=work, due=_REVIEW * work + 1, marked_work=work, marked_loss=point.loss
        )
        if self.is_on and is_near_zero and (cost <= _CHEAP or rate > _GOOD_ENOUGH * self.rate):
            return new._replace(due=max(new.due, work + _TRIAL * cost))
        if self.is_on:
            return new.lost()
        is_affordable = cost <= _CHEAP or work >= 2 * _TRIAL * cost
        if is_near_zero and is_affordable and work >= self.barred_until:
            return new._replace(is_on=True, due=work + _TRIAL * cost, rate=rate)
        return new

    def lost(self) -> "Contest":
        return self._replace(is_on=False, barred_until=_WAIT * self.work)


def _cost(rows: int, size: int) -> float:
    """A Gauss-Newton step over a Kronecker one. Factored rows are about 4√size numbers long."""
    gram = rows**2 * 4 * math.sqrt(size) if rows < size else rows * size**2
    return (_OVERHEAD + gram + min(rows, size) ** 3) / (_OVERHEAD + 8 * rows * size)
