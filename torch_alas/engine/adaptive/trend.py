"""How the loss moves, as its mean over windows of steps.

The loss at the start of a step is measured before the batch has been fitted. So on changing
batches, its mean over a window is an unbiased estimate of the whole set's.
"""

from typing import NamedTuple

from torch_alas.core.pace import fall

_SHORTEST = 10  # Steps in a window, which are enough to average out a batch's noise.
_WINDOWS = 6  # Later, a window is the run over this, since the loss moves ever more slowly.
_STALLED = 0.05  # A window that gains under this share would need a hundred like it to gain 100×.


class Trend(NamedTuple):
    """The loss's means over windows of steps.

    It holds only numbers, so that it can go into a checkpoint.

    Attributes:
        total, length: The sum of the losses in the present window, and their count.
        first: The first step's loss.
        previous, latest: The means of the last two whole windows.
    """

    total: float = 0.0
    length: int = 0
    first: float | None = None
    previous: float | None = None
    latest: float | None = None

    def after(self, loss: float, steps: int) -> "Trend":
        if self.latest is None:
            return Trend(first=loss, latest=loss)
        total = self.total + loss
        length = self.length + 1
        if length < max(_SHORTEST, steps // _WINDOWS):
            return self._replace(total=total, length=length)
        return Trend(0.0, 0, self.first, self.latest, total / length)

    @property
    def remaining(self) -> float:
        """Give the share of the first loss that is left."""
        if not self.first or self.latest is None or self.latest < 0:
            return 1.0
        return min(1.0, abs(self.latest / self.first))

    @property
    def has_just_stalled(self) -> bool:
        """Say whether a window has ended with this step, and gained little."""
        return not self.length and self.recent_gain < _STALLED

    @property
    def recent_gain(self) -> float:
        """Give the share of the loss by which the last window improved on the one before."""
        if self.previous is None or not self.latest:
            return 1.0
        return fall(self.previous, self.latest, scale=self.latest)
