"""The loop of every run: the budget, the bar, the callback, the history and the checkpoint."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from itertools import compress
from typing import Any, NamedTuple

from torch_alas.core.messages import LOG, progress_bar
from torch_alas.core.options import is_count, is_number
from torch_alas.report import FitRecord, History
from torch_alas.run.checkpoint import Checkpoint
from torch_alas.run.interface import Monitor, Stepper, Unshuffled
from torch_alas.run.signals import HeldSignals
from torch_alas.run.snapshot import Run
from torch_alas.run.weights import Trained

Callback = Callable[[FitRecord], object]
_BUDGETS = "max_steps", "max_seconds"


class Budget(NamedTuple):
    """The user's two limits, and one on the steps' `Progress.effort` for a call that has none."""

    seconds: Any
    steps: Any
    effort: float = math.inf

    @property
    def is_open(self) -> bool:
        return self.seconds is None and self.steps is None

    def check(self) -> None:
        seconds, steps, _ = self
        if seconds is not None and not (is_number(seconds) and seconds > 0):
            raise ValueError(
                f"max_seconds must be None or a finite number above 0, not {seconds!r}."
            )
        if steps is not None and not is_count(steps):
            raise ValueError(f"max_steps must be None or an integer, 0 or more, not {steps!r}.")

    def spent(self, steps: int, run: Run) -> str:
        """Give the name of the budget that has run out, if any.

        There is always time for one step.
        """
        if (self.steps is not None and steps >= self.steps) or run.effort >= self.effort:
            return "max_steps"
        return "max_seconds" if steps and run.seconds >= (self.seconds or math.inf) else ""


class Driver:
    """The loop of one run. Creating it starts a run, or loads the one in the ``checkpoint``.

    Attributes:
        run, history: As of the last whole step.
    """

    def __init__(
        self,
        stepper: Stepper[Any],
        monitor: Monitor,
        trained: Trained,
        checkpoint: Checkpoint | None,
    ) -> None:
        self._stepper = stepper
        self._monitor = monitor
        self._trained = trained
        self._checkpoint = checkpoint
        self._ranks = trained.ranks
        self.run = Run(stepper.start(), monitor.start())
        self.history = History()
        if checkpoint is not None:
            self.run, self.history = checkpoint.open(self.run, stepper.resume)
        self._last_look: Any = None  # The monitor's state after one, at the present weights.

    def drive(self, budget: Budget, progress: bool, callback: Callback | None) -> History:
        """Take steps until something ends them. Even after an error, the best weights are kept."""
        history = self.history
        checkpoint = self._checkpoint
        ranks = self._ranks
        first_steps = len(history)
        before = self._trained.read() if callback else None
        at_first = self._trained.read_first()
        undo = None
        try:
            is_hidden = bool(ranks.rank or not progress)
            bar = progress_bar(
                total=budget.steps, initial=len(history), unit="step", disable=is_hidden
            )
            signals = HeldSignals.for_run(ranks, checkpoint is not None)
            with bar, signals, checkpoint or nullcontext():
                # The clock starts only here, so that no import or check of the data is on it.
                start = time.perf_counter() - self.run.seconds
                shown = ""
                while not (reason := self._ending(budget, time.perf_counter() - start)):
                    record, note = self._step(budget, start)
                    if record.validation_loss is not None:
                        shown = f", validation={record.validation_loss:.6g}"
                    if record.validation_metric is not None:
                        shown += f", metric={record.validation_metric:.6g}"
                    text = f"loss={record.new_loss:.6g}{shown}, rows={record.batch_size}"
                    bar.set_postfix_str(f"{note}, {text}" if note else text, refresh=False)
                    bar.update()
                    is_asked = ranks.any(self._call_back(callback, record, start))
                    if signals.is_waiting():
                        if checkpoint is not None:
                            checkpoint.write()
                        signals.deliver()
                    if is_asked:
                        reason = "callback"
                        break
            self._last_look = self._last_look or self._monitor.last_look(self.run.monitor)[0]
        except _Unclear as error:
            undo = before if len(history) == first_steps + 1 else None  # A long run is kept.
            raise TypeError(error) from None
        except Unshuffled as error:
            undo = at_first
            raise ValueError(error) from None
        finally:
            self._stepper.finish(self.run.stepper)
            if best := undo or self._monitor.best(self._last_look or self.run.monitor):
                self._trained.write(best)
        ranks.share(self._trained.model.buffers())
        history.reason = reason
        LOG.info("The run ended after %d steps: %s.", len(history), reason)
        return history

    def _ending(self, budget: Budget, seconds: float) -> str:
        run = self.run._replace(seconds=seconds)
        reason = self._stepper.verdict(run.stepper) or self._spent(budget, len(self.history), run)
        return reason or ("validation" if self._monitor.has_ended(self.run.monitor) else "")

    def _spent(self, budget: Budget, steps: int, run: Run) -> str:
        """Name a budget that has run out on any rank."""
        own = budget.spent(steps, run)
        counts = self._ranks.sum(*(own == name for name in _BUDGETS))
        return next(compress(_BUDGETS, counts), "")

    def _step(self, budget: Budget, start: float) -> tuple[FitRecord, str]:
        self._trained.notice_unfrozen()
        progress, stepped = self._stepper.step(self.run.stepper)
        watched, score = self._monitor.after_step(self.run.monitor, progress)
        score = score or progress.score
        last_look = None
        run = Run(stepped, watched, time.perf_counter() - start, self.run.effort + progress.effort)
        is_last = progress.reason or self._spent(budget, len(self.history) + 1, run)
        if is_last and score is None:
            last_look, score = self._monitor.last_look(watched)
        seconds = time.perf_counter() - start
        loss, metric = score or (None, None)
        record = FitRecord(
            **vars(progress.record),
            time=seconds,
            batch_size=progress.rows,
            validation_loss=loss,
            validation_metric=metric,
        )
        self.run = run._replace(seconds=seconds)
        self._last_look = last_look
        self.history.append(record)
        return record, progress.note

    def _call_back(self, callback: Callback | None, record: FitRecord, start: float) -> bool:
        """Say whether it asks to stop. The step counts as done even if it raises."""
        try:
            return callback is not None and asks_to_stop(callback(record))
        finally:
            if self._checkpoint is not None:
                run = self.run._replace(seconds=time.perf_counter() - start)
                self._checkpoint.note(run, self.history)


class _Unclear(Exception):
    """A callback's answer may ask to stop, or may be a metric that was returned by the way."""


def asks_to_stop(answer: object) -> bool:
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    if not is_boolean and (math.prod(getattr(answer, "shape", ())) != 1 or answer):
        raise _Unclear(
            f"The callback returned a {type(answer).__name__}, which may or may not ask to stop. "
            "Return None or False to go on, and True to stop."
        )
    return bool(answer)
