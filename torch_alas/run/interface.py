"""What the driver asks of a stepper and of a monitor.

Each holds only what follows from the call's arguments. All else is in its state: a record of
numbers and tensors that goes in and comes out, and is never changed in place. So a run can be saved
at any moment, as it was after its last whole step.
"""

from abc import ABC, abstractmethod
from typing import Any, Generic, NamedTuple, TypeVar

from torch_alas.engine.whitened.step import NAME as WHITENED
from torch_alas.report import StepRecord
from torch_alas.run.weights import Score, Weights

_State = TypeVar("_State")


class Unshuffled(Exception):
    """The rows have turned out to be sorted, so the run is undone. The user gets a ValueError."""


class Progress(NamedTuple):
    """A step, its rows, any reason to end there, any held-out score, and a word for the bar.

    Attributes:
        effort: What it takes of the default budget, in which a Newton step counts as 1.
        is_early: The rows so far may be unlike those to come, so no early stop should follow.
    """

    record: StepRecord
    rows: int
    reason: str = ""
    score: Score | None = None
    note: str = ""
    effort: float = 1.0
    is_early: bool = False

    @property
    def is_whitened(self) -> bool:
        return self.record.hessian == WHITENED


class Stepper(ABC, Generic[_State]):
    """The steps of a run, which are taken on the model's own parameters."""

    @abstractmethod
    def start(self) -> _State:
        """Give the state before any step."""

    @abstractmethod
    def step(self, state: _State) -> tuple[Progress, _State]: ...

    def verdict(self, state: _State) -> str:
        """Say why no step should follow, if none should. It is asked after the callback."""
        return ""

    def resume(self, state: _State) -> None:  # noqa: B027
        """Bring anything outside the record up to a ``state`` that has been loaded."""

    def finish(self, state: _State) -> None:  # noqa: B027
        """Leave the model as it should be if the run ends at ``state``."""


class Monitor:
    """A watch on the loss of data that is not trained on. This base class watches nothing."""

    def start(self) -> Any:
        """Give the state before any step."""

    def after_step(self, state: Any, progress: Progress) -> tuple[Any, Score | None]:
        """Follow a step, and give the score if it is due."""
        return state, None

    def last_look(self, state: Any) -> tuple[Any, Score | None]:
        """Measure once more as the run ends.

        This is not saved, so it cannot steer a run that goes on.
        """
        return state, None

    def has_ended(self, state: Any) -> bool:
        """Say whether the loss no longer improves."""
        return False

    def best(self, state: Any) -> Weights | None:
        """Give what the model should end with, if not its last weights."""
        return None
