"""The losses on points that are never trained on, and the weights that did best on them."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_alas.core.pace import Pace
from torch_alas.core.records import saved
from torch_alas.pinn.balance import Balance
from torch_alas.run.weights import Weights

HELD_OUT_POINTS = 1000  # They stay the same, so that two steps' losses differ by no sampling noise.
_PROGRESS = 0.7  # The loss is still falling if it has reached this share of an earlier best.
_PATIENCE = 50  # It has this many steps to do so, which outlast a wave equation's plateau.
_PAST = 0.5  # A merit below this share of an impasse's shows that it was only a plateau.
_BLIND = 10  # The user's loss overlooks a term if its best weights have this many times the merit.


@saved
class Candidate(NamedTuple):
    """The model's weights, and each term's held-out loss at them."""

    weights: Weights
    losses: tuple[float, ...]


@saved
class HeldOut(NamedTuple):
    """The last candidate; the best, and the pace, by the user's loss and by the balance's merit."""

    points: Tensor
    last: Candidate
    by_loss: Candidate
    by_merit: Candidate
    loss_pace: Pace = Pace()
    merit_pace: Pace = Pace()

    @staticmethod
    def of(points: Tensor, first: Candidate) -> "HeldOut":
        return HeldOut(points, first, first, first)

    def after(self, new: Candidate, balance: Balance) -> "HeldOut":
        loss = sum(new.losses)
        merit = balance.merit(new.losses)
        return HeldOut(
            self.points,
            new,
            new if _is_lower(loss, sum(self.by_loss.losses)) else self.by_loss,
            new if _is_lower(merit, balance.merit(self.by_merit.losses)) else self.by_merit,
            self.loss_pace.after(loss, _PROGRESS),
            self.merit_pace.after(merit, _PROGRESS),
        )

    @property
    def is_level(self) -> bool:
        return self.loss_pace.is_level(_PATIENCE) and self.merit_pace.is_level(_PATIENCE)

    def best(self, balance: Balance | None) -> Candidate:
        """Choose by the user's loss, unless that overlooks a small term which can be met."""
        if balance is None:
            return self.by_loss
        least, other = (balance.merit(each.losses) for each in (self.by_merit, self.by_loss))
        is_compromise = balance.impasse > 0 and least > _PAST * balance.impasse
        return self.by_loss if is_compromise or other < _BLIND * least else self.by_merit


def _is_lower(new: float, old: float) -> bool:
    return math.isfinite(new) and not old <= new
