"""What kind of batch a step sees. It is decided once, and every later choice reads it."""

from typing import NamedTuple

from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.objective.rounding import MARGIN

_EXACT = 1e-14  # A match as close as this does not happen by chance.
# Near a zero loss, a change up to this many roundings of the largest loss may be rounding too.
_NEAR_ZERO = 100
_REPEATS_PER_CHANGE = 3  # A batch counts as fixed again after this many repeats for each change.
_MOST_REPEATS = 25  # This many always do, so that a long minibatch phase is forgotten.


class Regime(NamedTuple):
    """Where a step's noise comes from.

    Attributes:
        is_repeated: The batch is the last step's, so there is no noise between the two.
        is_fixed: The batch has never changed, or not for long.
        is_sampled: Curvature comes from a smaller sample of its own.
    """

    is_repeated: bool
    is_fixed: bool
    is_sampled: bool

    @property
    def is_noiseless(self) -> bool:
        """Neither the batch nor the curvature brings noise into this step."""
        return self.is_repeated and not self.is_sampled


def regime_of(batch: Batch, memory: Memory) -> tuple[Regime, Memory]:
    """A batch is repeated if its loss is, to within rounding, where the last step left it."""
    if batch.is_solving:  # Most of its points stay, and an equation has no noise.
        return Regime(True, False, batch.is_subsampled), memory
    if memory.loss is None:
        return Regime(False, True, batch.is_subsampled), memory
    difference = abs(batch.point.loss - memory.loss)
    is_expected = memory.repeats > 0 or memory.steps == 1
    if not _is_rounding(difference, batch, memory.peak_loss if is_expected else 0.0):
        memory = memory._replace(repeats=0, changes=memory.changes + 1)
        return Regime(False, False, batch.is_subsampled), memory
    # In float32 a new batch can match by chance, though hardly twice running.
    is_repeated = is_expected or difference <= _EXACT * abs(batch.point.loss)
    memory = memory._replace(repeats=memory.repeats + 1)
    if memory.repeats >= min(_REPEATS_PER_CHANGE * memory.changes, _MOST_REPEATS):
        memory = memory._replace(changes=0)
    return Regime(is_repeated, not memory.changes, batch.is_subsampled), memory


def _is_rounding(difference: float, batch: Batch, peak_loss: float) -> bool:
    """Only the doubtful cases pay for the full estimate."""
    point = batch.point
    if difference <= max(_EXACT, MARGIN * point.precision) * abs(point.loss):
        return True
    is_doubtful = difference <= max(point.doubt, _NEAR_ZERO * point.precision * peak_loss)
    return is_doubtful and difference <= batch.rounding_error()
