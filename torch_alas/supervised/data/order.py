"""Noticing a loader that gives its rows sorted by their targets."""

from torch import Tensor

_FEWEST_BATCHES = 8  # A pass of fewer comes round too soon for its order to matter.
_SMOOTH = 0.25  # Of the squared step between two batches' means, which is 1 in a random order.


class Order:
    """The targets' mean from batch to batch, which shows whether the rows are sorted."""

    def __init__(self) -> None:
        self._count = 0
        self._last = self._mean = 0.0
        self._between = self._within = self._steps = 0.0  # These are sums of squares.

    def add(self, y: Tensor) -> None:
        rows = (y.real if y.is_complex() else y).reshape(len(y), -1).double()
        values = rows.cumsum(1).mean(1)  # A plain mean would be the same for all one-hot rows.
        mean = values.mean().item()
        self._within += (values - mean).square().mean().item()
        self._steps += (mean - self._last) ** 2 if self._count else 0.0
        self._count += 1
        change = mean - self._mean
        self._mean += change / self._count
        self._between += change * (mean - self._mean)
        self._last = mean

    @property
    def is_sorted(self) -> bool:
        """Say whether most of the targets' variance is a slow drift from batch to batch."""
        is_drift = self._steps < _SMOOTH * 2 * self._between
        return self._count >= _FEWEST_BATCHES and is_drift and self._between > self._within

    @property
    def may_be_sorted(self) -> bool:
        """Targets that are all alike so far may be the first of several classes."""
        return self._between >= self._within and self._steps <= 2 * self._between * (1 - _SMOOTH)
