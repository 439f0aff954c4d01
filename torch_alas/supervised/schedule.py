"""How many rows a batch has. It grows as its noise comes to hide the progress."""

import math
from typing import NamedTuple

from torch_alas.engine.adaptive import plan
from torch_alas.supervised.data.task import MIN_ROWS

_FIRST_SHARE = 0.05  # The exact Hessian's first batch has this share of the rows, as in the paper.
_MAX_FIRST_ROWS = 5000  # This many give a good first direction.
# After a step with the exact Hessian, the loss is measured on other rows. If they see less than
# this share of the batch's own decrease, the step was fitting noise, and the batch grows.
_CARRY_OVER = 0.3
# A linear model has one minimum and needs few Newton steps, so noisy ones are worth less to it.
_LINEAR_CARRY_OVER = 0.7
_GROWTH_RATE = 0.7  # The batch at most doubles, when a step raises the other rows' loss.
LEAP = 4  # The growth when a batch size has nothing more to give.
_NEARLY_ALL = 0.6  # Past this share of the rows, all of them cost little more, and have no noise.


class _Fixed(NamedTuple):
    """The first rows, the growth at each step, and the size up to which a set is taken whole."""

    first: int
    growth: float
    few: int


# These models' steps cost little more than measuring other rows would, so their growth is fixed.
# Gauss-Newton averages over batches by its momentum, so its batches can stay small. But on a small
# set its sketch of all the rows costs about as much, and has no noise.
_FIXED = {plan.KRONECKER: _Fixed(1000, 1.008, 2500), plan.GAUSS_NEWTON: _Fixed(256, 1.001, 12_000)}


class Schedule(NamedTuple):
    """The batch sizes of one method on ``total`` rows. Fractions let slow growth add up."""

    method: str
    total: int
    rows_interact: bool
    is_linear: bool

    @property
    def is_measured(self) -> bool:
        """Say whether the growth depends on other rows' loss."""
        return self.method not in _FIXED

    def first(self) -> float:
        if self.is_measured:
            return min(max(_FIRST_SHARE * self.total, MIN_ROWS), _MAX_FIRST_ROWS)
        return self._fixed.first if self.total > _FIXED[self.method].few else self.total

    def rows(self, size: float) -> int:
        return self.total if size > _NEARLY_ALL * self.total else round(size)

    def grown(self, size: float, carried: float) -> float:
        """``carried`` is the share of the step's decrease that other rows saw, if `is_measured`."""
        if not self.is_measured:
            return size * self._fixed.growth
        if self.is_linear and not carried >= _LINEAR_CARRY_OVER:
            return LEAP * self.rows(size)
        if not carried >= _CARRY_OVER:
            return self.rows(size) * math.exp(_GROWTH_RATE * min(1.0, _CARRY_OVER - carried))
        return size

    @property
    def _fixed(self) -> _Fixed:
        """Rows that interact must reach the whole set, which the slower growth may never do."""
        return _FIXED[plan.KRONECKER if self.rows_interact else self.method]
