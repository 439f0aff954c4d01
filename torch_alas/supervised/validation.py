"""Early stopping: when to measure the held-out rows, when to stop, and the best weights so far."""

import math
from typing import NamedTuple

from torch_alas.core.pace import fall, is_overdue
from torch_alas.core.records import saved
from torch_alas.run.interface import Monitor, Progress
from torch_alas.run.weights import Best, Score, Trained, Weights
from torch_alas.supervised.held_out import HeldOutLoss, Measurements

_SPACING = 1.25  # So many rows are trained on between measurements, for each held-out row.
# A noisy loss has surely stopped improving only when its last gain is old by all these measures.
_MEASUREMENTS = 6  # One or two misses happen by chance.
_STEPS = 20  # The damping needs this many to adapt.
# Whitened steps are so cheap that measurements come only once in this share of the run.
_WHITENED_SPACING = 0.05
_WHITENED_STEPS = 300  # Each gains little, so a stop waits for this many.
_WHITENED_GAIN = 2e-3  # Their average creeps down without end, so a smaller share is no gain.
# A loss counts as at least this share of its whole fall, or a separable one would halve for ever.
_NEGLIGIBLE = 1e-2


@saved
class ValidationState(NamedTuple):
    """The state of the watch on held-out rows.

    Attributes:
        rows, waited: The rows and the steps since the last measurement.
        gained, mark, misses: The step and the score of the last gain, and the measurements since.
        first: The loss at the start.
        is_whitened: The last step was.
    """

    measurements: Measurements
    best: Best = Best()
    steps: int = 0
    rows: int = 0
    misses: int = 0
    waited: int = 0
    gained: int = 0
    mark: Score | None = None
    first: float = math.inf
    is_whitened: bool = False


class Validation(Monitor):
    """Early stopping, which keeps the best weights. The starting ones count as a candidate."""

    def __init__(self, loss: HeldOutLoss, trained: Trained) -> None:
        self._loss = loss
        self._trained = trained

    def start(self) -> ValidationState:
        state, score = self._measured(ValidationState(self._loss.start()))
        return state._replace(first=score.loss)

    def after_step(
        self, state: ValidationState, progress: Progress
    ) -> tuple[ValidationState, Score | None]:
        state = state._replace(
            steps=state.steps + 1,
            rows=state.rows + progress.rows,
            waited=state.waited + 1,
            is_whitened=progress.is_whitened,
        )
        is_due = state.rows >= _SPACING * state.measurements.rows
        is_due &= not state.is_whitened or state.waited >= _WHITENED_SPACING * state.steps
        state, score = self._measured(state) if is_due else (state, None)
        return state._replace(gained=state.steps, misses=0) if progress.is_early else state, score

    def last_look(self, state: ValidationState) -> tuple[ValidationState, Score | None]:
        return self._measured(state) if state.rows else (state, None)

    def has_ended(self, state: ValidationState) -> bool:
        patience = _WHITENED_STEPS if state.is_whitened else _STEPS
        waited = state.steps - state.gained
        return state.misses >= _MEASUREMENTS and is_overdue(waited, state.steps, patience)

    def best(self, state: ValidationState) -> Weights | None:
        return state.best.weights

    def _measured(self, state: ValidationState) -> tuple[ValidationState, Score]:
        score, measurements = self._loss.measure(state.measurements, warns=state.steps > 0)
        best = self._trained.better(state.best, score, state.steps)
        if best.weights is None or (best is not state.best and _is_gain(state, score)):
            state = state._replace(gained=state.steps, mark=best.score, misses=0)
        else:
            state = state._replace(misses=state.misses + 1)
        return state._replace(measurements=measurements, best=best, rows=0, waited=0), score


def _is_gain(state: ValidationState, best: Score) -> bool:
    if not state.is_whitened or state.mark is None or best.metric != state.mark.metric:
        return True
    whole = abs(state.first - best.loss)
    scale = min(max(abs(best.loss), _NEGLIGIBLE * whole), whole)  # The loss may hold a constant.
    return fall(state.mark.loss, best.loss, scale) > _WHITENED_GAIN


class LastLoss(Monitor):
    """A monitor that only reports the last held-out loss, for a stepper that watches it itself."""

    def __init__(self, loss: HeldOutLoss) -> None:
        self._loss = loss

    def last_look(self, state: None) -> tuple[None, Score | None]:
        return state, self._loss.measure(self._loss.start())[0]
