"""Runs of `fit` that were saved in formats 1 and 2, as runs of the present format."""

from typing import Any, NamedTuple

from torch_alas.core.records import saved_as
from torch_alas.run.snapshot import Run, Snapshot
from torch_alas.supervised.choice import FitState


class _Retired(NamedTuple):
    """All that is kept of a stepper that is gone. Its run goes on from the model's weights."""

    reason: str
    chosen: float


def _retired(fields: dict[str, Any]) -> _Retired:
    chosen = fields.get("chosen", getattr(fields.get("inner"), "chosen", 0.0))
    return _Retired(fields.get("reason", ""), chosen)


for _name in "AveragedState", "FreshState":
    saved_as(type(_name, (), {}), lambda _: None, _retired)


def upgraded(run: Run, fresh: Run, snapshot: Snapshot, has_other_rows: bool) -> Run:
    """If the call ``has_other_rows`` now, or other modes, its stepper starts again."""
    old = run.stepper
    last_fit = old.fit if getattr(old, "is_last", False) else old
    reason = getattr(last_fit, "reason", "")
    decay = getattr(old, "chosen", 0.0)
    state = FitState(tuple(snapshot.trainable), None if has_other_rows else old, reason, decay)
    monitor = run.monitor if type(run.monitor) is type(fresh.monitor) else fresh.monitor
    if monitor is not None:
        measurements = fresh.monitor.measurements
        monitor = monitor._replace(measurements=measurements, gained=monitor.best.step)
    return run._replace(stepper=state, monitor=monitor)
