"""`fit`'s loop, and when it stops."""

import time
from collections.abc import Callable
from typing import Any

from torch import nn
from torch.nn.parallel import DistributedDataParallel

from torch_alas.fit.batches import GrowingBatches
from torch_alas.fit.data import LossFunction, prepare
from torch_alas.fit.records import FitRecord
from torch_alas.optimizer import ALAS
from torch_alas.options import is_count, is_number
from torch_alas.parameters import FlatParameters
from torch_alas.report import StepRecord, StepStatus

DEFAULT_STEPS = 1000
_STALL_STEPS, _STALL_SHARE = 10, 1e-3


def fit(
    model: nn.Module,
    loss_fn: LossFunction,
    X: Any,
    y: Any,
    *,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callable[[FitRecord], object] | None = None,
    **options: Any,
) -> list[FitRecord]:
    """Minimise ``loss_fn(model(X), y)`` in place, on batches that grow to the whole set.

    It stops at convergence on the whole set, or at a budget. Ctrl-C propagates, and leaves the
    last accepted weights.

    Args:
        model: Trained in the mode, on the device and in the dtype that it has.
        loss_fn: Maps outputs and targets to their mean or summed loss.
        X: A tensor or array, with one row for each sample.
        y: The targets. Class labels stay integers.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take. With no budget at all, it is 1,000.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given.

    Returns:
        The record of each step.
    """
    _check_call(model, max_seconds, max_steps, options)
    if max_seconds is None and max_steps is None:
        max_steps = DEFAULT_STEPS
    defaults: dict[str, Any] = {"variant": "adaptive", "patience": 0 if "eps" in options else None}
    optimizer = ALAS(model.parameters(), **(defaults | options))
    group = optimizer.param_groups[0]
    task = prepare(model, loss_fn, X, y, like=FlatParameters([group]).tensors[0])
    batches = GrowingBatches(model, loss_fn, task, subsample=group["variant"] == "adaptive")

    from tqdm.auto import tqdm  # Here, so that the optimizer needs torch alone.

    history: list[FitRecord] = []
    with tqdm(total=max_steps, desc="ALAS", unit="step", disable=not progress) as bar:
        # Not sooner: a process's first optimizer spends seconds on torch's own imports.
        start = time.perf_counter()
        while len(history) != max_steps:
            size, was_whole = batches.size, batches.is_whole
            optimizer.step(*batches.closures())
            record = FitRecord(
                **vars(optimizer.last_step), time=time.perf_counter() - start, batch_size=size
            )
            history.append(record)
            bar.set_postfix_str(f"loss={record.new_loss:.6g}, rows={size}", refresh=False)
            bar.update()
            if callback is not None and callback(record):
                break
            if was_whole and _is_finished(record, optimizer):
                break
            if max_seconds is not None and time.perf_counter() - start >= max_seconds:
                break
            batches.update(record)
            # ‖g‖ < ε alone would stop a small loss that is still falling fast.
            if group["patience"] is None and _has_stalled(history, len(task.x)):
                group["patience"] = 0
    return history


def _is_finished(record: StepRecord, optimizer: ALAS) -> bool:
    if record.status is StepStatus.STATIONARY:
        return optimizer.converged or optimizer.param_groups[0]["patience"] is None
    return record.status is not StepStatus.ACCEPTED


def _has_stalled(history: list[FitRecord], rows: int) -> bool:
    if len(history) < _STALL_STEPS or history[-_STALL_STEPS].batch_size < rows:
        return False
    earlier = history[-_STALL_STEPS].loss
    return earlier - history[-1].new_loss < _STALL_SHARE * abs(earlier)


def _check_call(model: nn.Module, seconds: Any, steps: Any, options: dict[str, Any]) -> None:
    if seconds is not None and not (is_number(seconds) and seconds > 0):
        raise ValueError(f"max_seconds must be None or a finite number above 0, not {seconds!r}.")
    if steps is not None and not is_count(steps):
        raise ValueError(f"max_steps must be None or an integer, 0 or more, not {steps!r}.")
    if isinstance(model, DistributedDataParallel) or options.get("process_group") is not None:
        raise ValueError(
            "fit runs in one process, as ranks would disagree on batch sizes and time. Call "
            "ALAS.step in a loop of your own for data-parallel training."
        )
