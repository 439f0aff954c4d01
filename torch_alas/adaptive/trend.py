"""How the loss moves over windows of steps.

The loss at the start of a step is measured before the batch has been fitted. So on changing
batches, its mean over a window is an honest estimate of the whole set's.
"""

from typing import NamedTuple

_SHORTEST, _GROWTH = 10, 6  # A window has this many steps, or a run's steps over this.
_UP, _DOWN, _PLUNGE, _WORSE = 1.25, 0.7, 0.3, 0.25
_LEAST_PACE = 0.01


class Trend(NamedTuple):
    """Numbers only.

    Attributes:
        total, length: The window so far.
        first, previous, latest, best: Mean losses of whole windows; ``first`` is the first step's.
        pace: Up to 1. It falls when a window does not improve on the last.
    """

    total: float = 0.0
    length: int = 0
    first: float | None = None
    previous: float | None = None
    latest: float | None = None
    best: float | None = None
    pace: float = 1.0

    def after(self, loss: float, steps: int) -> "Trend":
        total, length = self.total + loss, self.length + 1
        if self.first is None or self.latest is None or self.best is None:
            return Trend(0.0, 0, loss, None, loss, loss)
        if length < max(_SHORTEST, steps // _GROWTH):
            return self._replace(total=total, length=length)
        mean = total / length
        is_worse = mean - self.best > _WORSE * abs(self.best)
        factor = _UP if mean < self.latest else _PLUNGE if is_worse else _DOWN
        pace = max(_LEAST_PACE, min(1.0, self.pace * factor))
        return Trend(0.0, 0, self.first, self.latest, mean, min(mean, self.best), pace)

    @property
    def remaining(self) -> float:
        """The share of the first loss that is left."""
        if not self.first or self.latest is None or self.latest < 0:
            return 1.0
        return min(1.0, abs(self.latest / self.first))
