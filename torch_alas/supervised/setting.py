"""What a call of `fit` asks of its stepper."""

from typing import NamedTuple

from torch_alas.core.messages import Warner
from torch_alas.engine.step.take import Groups
from torch_alas.run.weights import Trained
from torch_alas.supervised.held_out import HeldOutLoss


class FitSetting(NamedTuple):
    """The call's parameters, and the choices that it leaves to the stepper.

    Attributes:
        chooses_decay: It has ``weight_decay="auto"``.
        needs_end: It has neither a budget nor held-out rows.
        held_out: The user's. A stepper judges by them only if it chooses the decay.
    """

    groups: Groups
    trained: Trained
    warner: Warner
    chooses_decay: bool
    needs_end: bool
    held_out: HeldOutLoss | None
    max_seconds: float | None
