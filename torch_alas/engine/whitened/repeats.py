"""Noticing that the batch has stopped changing, so that steps from its curvature can take over."""

from typing import NamedTuple

from torch import Tensor

from torch_alas.core.records import saved

CONFIRMATIONS = 5  # Steps on one batch that show that it is fixed. Fewer may be the user's habit.
_FALLS = 4  # On new batches, the loss falls so often in a row at only one step in 120.
_SAME = 4  # Roundings within which two losses are one batch's.


@saved
class Repeats(NamedTuple):
    """The evidence that the batch has stopped changing.

    Each look costs a forward pass, so they come only while the loss falls steadily.

    Attributes:
        wanted: How many more repeats would show that the batch is fixed.
        expected: The next step's loss if its batch is the last one's, if that was measured.
        last, falls: The last step's loss, and how often in a row it had fallen.
    """

    wanted: int
    expected: Tensor | None = None
    last: float | None = None
    falls: int = 0

    @property
    def may_look(self) -> bool:
        return self.last is None or self.falls >= _FALLS or self.expected is not None

    def after(self, loss: float, expected: float, rounding: float) -> "Repeats":
        """Follow a step's ``loss``, given `expected` as a number."""
        if self.last is None:
            return Repeats(self.wanted, last=loss)
        is_same = self.expected is not None and abs(loss - expected) <= _SAME * rounding
        falls = (self.falls + 1) * (loss <= self.last and not self.may_look)
        return Repeats(self.wanted - 1 if is_same else CONFIRMATIONS, None, loss, falls)

    def looks(self, before: "Repeats") -> bool:
        """Say whether the step that led here from ``before`` should measure what to expect."""
        is_news = before.expected is None or self.wanted < before.wanted
        return before.may_look and is_news
