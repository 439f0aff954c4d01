"""What `fit` and `solve` give back. Pickles name these classes by their ``__module__``."""

from dataclasses import dataclass
from typing import NamedTuple

from torch_alas.report import StepRecord


class Progress(NamedTuple):
    """A step, the rows that it saw, and the reason to end there if it is the last."""

    step: StepRecord
    rows: int
    reason: str = ""


@dataclass(frozen=True)
class FitRecord(StepRecord):
    """A `StepRecord`, with the seconds since training began and the rows in the step's batch.

    Example::

        def is_done(record: FitRecord) -> bool:
            return record.new_loss < 1e-3 or record.time > 60

        fit(model, loss_fn, X, y, callback=is_done)

    Attributes:
        validation_loss: The held-out loss after the step, if it was measured then.
    """

    __module__ = "torch_alas.fit"

    time: float
    batch_size: int
    validation_loss: float | None = None


class History(list[FitRecord]):
    """The record of each step.

    Example::

        history: History = fit(model, loss_fn, X, y, max_steps=3)
        print(len(history), history.reason)  # 3 max_steps

    Attributes:
        reason: Why training ended: ``"converged"``, ``"validation"``, ``"max_steps"``,
            ``"max_seconds"``, ``"callback"`` or ``"stalled"``.
        weight_decay: The decay that ``weight_decay="auto"`` chose, or else None.
    """

    __module__ = "torch_alas.fit"

    reason: str = "max_steps"
    weight_decay: float | None = None
