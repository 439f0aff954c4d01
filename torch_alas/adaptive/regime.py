"""What kind of batch a step sees. It is decided once, and every later choice reads it."""

import math
from typing import NamedTuple

from torch_alas.adaptive.memory import Memory
from torch_alas.batch import Batch

_SAME_LOSS = 1e-14  # It allows for an all-reduce that adds in another order.


class Regime(NamedTuple):
    """Where a step's noise comes from.

    Attributes:
        is_repeated: The batch is the last step's, so there is no noise between the two.
        is_fixed: The batch has never changed.
        is_sampled: Curvature comes from a smaller sample of its own.
    """

    is_repeated: bool
    is_fixed: bool
    is_sampled: bool

    @property
    def is_noiseless(self) -> bool:
        """Neither the batch nor the curvature brings noise into this step."""
        return self.is_repeated and not self.is_sampled


def regime_of(batch: Batch, memory: Memory) -> Regime:
    if memory.loss is None:
        return Regime(False, not memory.has_varied, batch.is_subsampled)
    is_repeated = math.isclose(batch.point.loss, memory.loss, rel_tol=_SAME_LOSS)
    return Regime(is_repeated, is_repeated and not memory.has_varied, batch.is_subsampled)
