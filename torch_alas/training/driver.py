"""The training loop: budgets, the progress bar, the callback and the history."""

import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

from torch_alas.core.messages import warn
from torch_alas.core.options import is_count, is_number
from torch_alas.report import FitRecord, History
from torch_alas.training.interface import Progress

Callback = Callable[[FitRecord], object]


class Budget(NamedTuple):
    seconds: Any
    steps: Any

    def check(self) -> None:
        seconds, steps = self
        if seconds is not None and not (is_number(seconds) and seconds > 0):
            raise ValueError(
                f"max_seconds must be None or a finite number above 0, not {seconds!r}."
            )
        if steps is not None and not is_count(steps):
            raise ValueError(f"max_steps must be None or an integer, 0 or more, not {steps!r}.")

    def spent(self, steps: int, start: float) -> str:
        """The name of the budget that has run out, if any."""
        if steps == self.steps:
            return "max_steps"
        return "max_seconds" if self.seconds and time.perf_counter() - start >= self.seconds else ""


class HeldOut(Protocol):
    """Watches a loss on data that is not trained on."""

    @property
    def has_ended(self) -> bool:
        """Whether that loss no longer improves."""

    def after_step(self, rows: int, is_last: bool) -> float | None:
        """The loss, if it is due after a step on so many rows."""


def run(
    steps: Iterable[Progress],
    budget: Budget,
    held_out: HeldOut | None,
    progress: bool,
    callback: Callback | None,
) -> History:
    """Draw ``steps`` until they end, or something else stops them."""
    from tqdm.auto import tqdm  # Here, so that the optimizer needs torch alone.

    history, shown = History(), ""
    with tqdm(total=budget.steps, desc="ALAS", unit="step", disable=not progress) as bar:
        # Not sooner: a process's first optimizer spends seconds on torch's own imports.
        start = time.perf_counter()
        for step, rows, reason in steps if budget.steps != 0 else ():
            stop = budget.spent(len(history) + 1, start)
            loss = held_out.after_step(rows, is_last=bool(reason or stop)) if held_out else None
            seconds = time.perf_counter() - start
            record = FitRecord(**vars(step), time=seconds, batch_size=rows, validation_loss=loss)
            history.append(record)
            shown = shown if loss is None else f", validation={loss:.6g}"
            bar.set_postfix_str(f"loss={step.new_loss:.6g}{shown}, rows={rows}", refresh=False)
            bar.update()
            if callback is not None and _asks_to_stop(callback(record)):
                reason = stop = "callback"
            if not stop and held_out and held_out.has_ended:
                stop = "validation"
            stop = stop or budget.spent(len(history), start)
            history.reason = reason or stop
            if stop:
                break
    return history


def _asks_to_stop(answer: object) -> bool:
    """Anything true stops the run, though it may be a metric that was returned by the way."""
    is_boolean = isinstance(answer, bool) or "bool" in str(getattr(answer, "dtype", ""))
    if answer and not is_boolean:
        warn(
            f"The callback returned a {type(answer).__name__} that counts as True, which stops the "
            "run. Return None or False to go on, and True to stop."
        )
    return bool(answer)
