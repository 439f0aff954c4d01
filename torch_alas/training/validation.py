"""Held-out rows: when to measure them, when to stop, and the best weights so far."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_alas.core.internals import tree_map_only
from torch_alas.core.messages import Warner
from torch_alas.core.options import is_number
from torch_alas.core.records import saved
from torch_alas.data.loading import is_dataset
from torch_alas.data.partition import Coupling, Splitter, Splitting, is_check_due
from torch_alas.data.rows import joined, take
from torch_alas.data.task import Task
from torch_alas.training.interface import Monitor
from torch_alas.training.metric import Metric, measure_metric
from torch_alas.training.weights import Best, Score, Trained, Weights

_SPACING = 1.25  # Rows trained between measurements, for each held-out row. A step costs far more.
# A noisy loss has surely stopped improving only when its best is old by all of these measures.
_MEASUREMENTS = 6  # One or two misses happen by chance.
_STEPS = 20  # The damping needs this many to adapt.
_SHARE = 0.3  # Of the run, since progress slows as it goes on.
_NOT_FINITE = (
    "ALAS's fit measured a validation {name} that is not finite ({value}), and ignores such "
    "measurements. If none is finite, the model keeps its last weights. Check the held-out rows "
    "for values that the model or the loss cannot take, such as the log of a negative number."
)


def check_validation(validation: Any) -> None:
    is_share = is_number(validation) and 0 < validation < 1
    is_pair = isinstance(validation, tuple | list) and len(validation) in (2, 3)
    if not (validation is None or is_share or is_pair or is_dataset(validation)):
        shown = repr(validation) if is_number(validation) else f"a {type(validation).__name__}"
        raise ValueError(
            "validation must be a fraction strictly between 0 and 1, a pair (X, y), or a dataset, "
            f"not {shown}."
        )


@saved
class Measurements(NamedTuple):
    """How the held-out rows may be split, and how often they have been measured."""

    splitting: Splitting
    total: int = 0


class HeldOutLoss:
    """The loss and any ``metric`` on held-out rows, in evaluation mode."""

    def __init__(self, task: Task, metric: Metric | None, warner: Warner) -> None:
        self._metric = metric
        self.task, self._splitter, self._warner = task, Splitter(task, None), warner

    def start(self) -> Measurements:
        with evaluating(self.task.model):
            return Measurements(self._splitter.first_look())

    def measure(self, state: Measurements, warns: bool = True) -> tuple[Score, Measurements]:
        splitting, splitter = state.splitting, self._splitter
        with evaluating(self.task.model):
            # Also at the second, since zero weights can hide that the rows interact.
            if state.total == 1 or is_check_due(state.total):
                splitting = splitter.confirmed(splitting)
            splitting = splitter.with_whole(splitting)
            assert splitting.whole is not None
            loss = splitter.value(splitting, self.task.value(splitting.whole))
            metric = None if self._metric is None else self._metric_of(self._metric, splitting)
        name, value = ("loss", loss) if metric is None else ("metric", metric)
        if warns and not math.isfinite(value):
            self._warner.tell({"validation": _NOT_FINITE.format(name=name, value=value)})
        return Score(loss, metric), Measurements(splitting, state.total + 1)

    def _metric_of(self, metric: Metric, splitting: Splitting) -> float:
        """It gets all the rows at once, since one such as AUC is no sum over them."""
        task = self.task
        pieces = task.pieces() if splitting.coupling is Coupling.NONE else [task.all_rows]

        forms = [task.y] if task.given_y is None else [task.given_y, task.y]

        def value() -> float:
            outputs = [tree_map_only(Tensor, Tensor.detach, task.output(rows)) for rows in pieces]
            own = joined(outputs), [take(form, task.all_rows, copy=True) for form in forms]
            return measure_metric(metric, *joined(task.team.gather(own)))

        return task.team.first(task.quietly(value))


@saved
class ValidationState(NamedTuple):
    """``rows`` are counted since the last measurement, and ``misses`` since the best one."""

    measurements: Measurements
    best: Best = Best()
    steps: int = 0
    rows: int = 0
    misses: int = 0


class Validation(Monitor):
    """It stops the run, and keeps the best weights. The starting ones count as a candidate."""

    def __init__(self, loss: HeldOutLoss, trained: Trained) -> None:
        self._loss, self._trained = loss, trained

    def start(self) -> ValidationState:
        return self._measured(ValidationState(self._loss.start()))[0]

    def after_step(self, state: ValidationState, rows: int) -> tuple[ValidationState, Score | None]:
        state = state._replace(steps=state.steps + 1, rows=state.rows + rows)
        return (
            self._measured(state)
            if state.rows >= _SPACING * self._loss.task.total
            else (state, None)
        )

    def last_look(self, state: ValidationState) -> tuple[ValidationState, Score | None]:
        return self._measured(state) if state.rows else (state, None)

    def has_ended(self, state: ValidationState) -> bool:
        waited = state.steps - state.best.step
        return state.misses >= _MEASUREMENTS and waited >= max(_STEPS, _SHARE * state.steps)

    def best(self, state: ValidationState) -> Weights | None:
        return state.best.weights

    def _measured(self, state: ValidationState) -> tuple[ValidationState, Score]:
        score, measurements = self._loss.measure(state.measurements, warns=state.steps > 0)
        best = self._trained.better(state.best, score, state.steps)
        misses = state.misses + 1 if best is state.best and best.weights else 0
        return ValidationState(measurements, best, state.steps, 0, misses), score


class LastLoss(Monitor):
    """It only reports the held-out loss as the run ends, for a stepper that judges by it itself."""

    def __init__(self, loss: HeldOutLoss) -> None:
        self._loss = loss

    def last_look(self, state: None) -> tuple[None, Score | None]:
        return state, self._loss.measure(self._loss.start())[0]


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules() if hasattr(module, "training")}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode
