"""The one rule for a loss that has stopped falling, and when a run is due for a check.

A loss is falling while its `fall` exceeds some share. It has stopped once it has gone without such
a fall for so long that it `is_overdue`. Each caller gives the share and the patience for its steps.
"""

import math
from typing import NamedTuple

from torch_alas.core.records import saved

_SHARE = 0.3  # Progress slows as a run goes on, so it has this share of the steps to show.


def fall(before: float, after: float, scale: float | None = None) -> float:
    """Give the decrease as a share of the loss ``before``, or of another ``scale``."""
    size = abs(before if scale is None else scale)
    if 0 < size < math.inf:
        return (before - after) / size
    return math.inf if after < before else 0.0


def is_overdue(waited: int, steps: int, patience: int) -> bool:
    """Say whether a run of so many ``steps`` has ``waited`` too long for its loss to fall."""
    return waited >= max(patience, _SHARE * steps)


@saved
class Pace(NamedTuple):
    """The loss at the last real progress, the steps since then, and all that have been seen."""

    mark: float = math.inf
    waited: int = 0
    steps: int = 0

    def after(self, loss: float, progress: float) -> "Pace":
        """Follow a ``loss``, which has fallen if it is under ``progress`` times the mark."""
        if fall(self.mark, loss) > 1 - progress:
            return Pace(loss, 0, self.steps + 1)
        return Pace(self.mark, self.waited + 1, self.steps + 1)

    def is_level(self, patience: int) -> bool:
        return is_overdue(self.waited, self.steps, patience)


def is_check_due(steps: int) -> bool:
    """Say whether this is step 4, 16, 64 and so on.

    So the checks cost ever less beside the steps.
    """
    return steps > 1 and steps.bit_count() == 1 and steps.bit_length() % 2 == 1
