"""Whether a loss is still falling, and when a run is due for a check."""

import math
from typing import NamedTuple

from torch_alas.core.records import saved

_SHARE = 0.3  # Progress slows as a run goes on, so it has this share of the steps to show.


@saved
class Pace(NamedTuple):
    """The loss at the last real progress, the steps since then, and all that have been seen."""

    mark: float = math.inf
    waited: int = 0
    steps: int = 0

    def after(self, loss: float, progress: float) -> "Pace":
        """It is progress to reach the share ``progress`` of the mark."""
        if loss < progress * self.mark:
            return Pace(loss, 0, self.steps + 1)
        return Pace(self.mark, self.waited + 1, self.steps + 1)

    def is_level(self, patience: int) -> bool:
        return self.waited >= max(patience, _SHARE * self.steps)


def is_check_due(steps: int) -> bool:
    """After 4, 16, 64 and so on, so that the checks cost ever less beside the steps."""
    return steps > 1 and steps.bit_count() == 1 and steps.bit_length() % 2 == 1
