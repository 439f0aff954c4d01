"""Noticing a user who clamps the parameters after each step, and so keeps undoing it."""

from typing import NamedTuple

from torch import Tensor

from torch_alas.core.parameters import FlatParameters

_LOOK_EVERY = 4  # Steps, until one is undone. It keeps the cost out of a small step.
_TOO_OFTEN = 5  # Undone steps, less those that were not. An occasional edit never gets this far.


class Clamping(NamedTuple):
    """A check for weights that the user clamps between steps.

    ``move`` is the last step's start and end, if the next is to look at them.
    """

    move: tuple[Tensor, Tensor] | None = None
    score: int = 0

    @property
    def is_habit(self) -> bool:
        return self.score >= _TOO_OFTEN

    def after(self, was_undone: bool) -> "Clamping":
        change = 1 if was_undone else -1 if self.move else 0
        return Clamping(None, max(0, self.score + change))

    def watching(self, start: Tensor, parameters: FlatParameters, steps: int) -> "Clamping":
        """The end is read back, since a narrow dtype may have rounded a move away."""
        is_due = self.score or steps % _LOOK_EVERY == _LOOK_EVERY - 1
        return self._replace(move=(start, parameters.read())) if is_due else self


def undone(move: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
    """Count the coordinates that moved and are now exactly back, as a clamped one is."""
    start, end = move
    is_same = (start.shape, start.dtype, start.device) == (x.shape, x.dtype, x.device)
    return ((x == start) & (end != start)).sum() if is_same else x.new_zeros(())
