"""The weights of `solve`'s terms.

While all the terms can reach zero, the weights do not change the solution, only how soon it is
found. So each term counts alike. If that stalls, the user's own weights decide the compromise.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from torch_alas.core.pace import Pace
from torch_alas.core.records import saved
from torch_alas.run.weights import Weights

_UNIT = 30.0  # About the gain of a net's own output, to which the first damping is suited.
# Noise stops a loss at once, where a hard problem only slows it.
_PROGRESS = 0.9
_PATIENCE = 5
_SETTLED = 0.99  # The user's loss is at its minimum once it no longer reaches this share.
# A compromise settles within tens of steps. A loss that falls as a power of the steps never does.
_LONG_DETOUR = 300


@saved
class Detour(NamedTuple):
    """Steps on the user's own loss, times a ``factor`` that keeps the damping apt.

    Attributes:
        start, merit: The model's weights as it began, and their merit.
    """

    start: Weights
    merit: float
    factor: float
    pace: Pace


@saved
class Balance(NamedTuple):
    """The weights of the terms.

    A term's weight is the inverse of its gain, which removes its units.

    Attributes:
        pace, patience: The merit's, and the steps without progress that call for a detour.
        impasse: The merit at which the last detour began, or 0.
    """

    gains: tuple[float, ...]
    pace: Pace = Pace()
    patience: int = _PATIENCE
    detour: Detour | None = None
    impasse: float = 0.0

    @property
    def weights(self) -> list[float]:
        if self.detour:
            return [self.detour.factor] * len(self.gains)
        return [_UNIT / gain for gain in self.gains]

    @property
    def is_stalled(self) -> bool:
        return (self.detour or self).pace.is_level(self.patience)

    @property
    def is_settling(self) -> bool:
        """Say whether a detour is under way, for whose end the run should wait."""
        return self.detour is not None and self.detour.pace.steps < _LONG_DETOUR

    def merit(self, losses: Sequence[float]) -> float:
        """Give a total that no term's units or weight can change."""
        return sum(loss / gain for loss, gain in zip(losses, self.gains, strict=True))

    def with_gains(self, gains: Sequence[float], losses: Sequence[float]) -> "Balance":
        """Take the ratios of new ``gains``, and keep the merit of these ``losses`` as it is."""
        merit = self.merit(losses)
        factor = self._replace(gains=tuple(gains)).merit(losses) / merit if merit else math.nan
        if not 0 < factor < math.inf:
            return self
        return self._replace(gains=tuple(factor * gain for gain in gains))

    def after(self, losses: Sequence[float]) -> "Balance":
        """Follow the held-out ``losses`` of a step on the whole domain."""
        if self.detour:
            pace = self.detour.pace.after(sum(losses), _SETTLED)
            return self._replace(detour=self.detour._replace(pace=pace))
        return self._replace(pace=self.pace.after(self.merit(losses), _PROGRESS))

    def on_detour(self, losses: Sequence[float], start: Weights) -> "Balance":
        total = sum(weight * loss for weight, loss in zip(self.weights, losses, strict=True))
        detour = Detour(start, self.merit(losses), total / sum(losses), Pace())
        return self._replace(detour=detour, impasse=min(self.pace.mark, detour.merit))

    def resumed(self) -> "Balance":
        """The stall may have been a plateau, so balanced steps get another turn, twice as long."""
        return self._replace(
            detour=None, patience=2 * self.patience, pace=self.pace._replace(waited=0)
        )
