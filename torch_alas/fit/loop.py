"""`fit`'s loop, and when it stops."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_alas.closures.kernels import plain_kernels
from torch_alas.curvature.selection import dense_limits
from torch_alas.fit import arguments
from torch_alas.fit.batches import GrowingBatches
from torch_alas.fit.head import find_head
from torch_alas.fit.linear import LinearSteps
from torch_alas.fit.probing import prepare
from torch_alas.fit.records import FitRecord, History
from torch_alas.fit.targets import LossFunction
from torch_alas.fit.task import Task
from torch_alas.fit.validation import Validation, check_validation, split
from torch_alas.optimizer import ALAS
from torch_alas.options import is_number
from torch_alas.parameters import FlatParameters
from torch_alas.report import StepRecord, StepStatus

DEFAULT_STEPS = 1000
_STALL_STEPS, _STALL_SHARE = 10, 1e-3
_RECENT_STEPS = 100  # Over which a run that ends at the default budget is seen to be improving.
# Options that only `ALAS.step` can honour, with the values at which they ask for nothing.
_STEP_OPTIONS = {"lr": 1.0, "variant": "adaptive", "patience": None, "max_backtracks": None}


def fit(
    model: nn.Module,
    loss_fn: LossFunction,
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    validation: Any = None,
    params: ParamsT | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callable[[FitRecord], object] | None = None,
    **options: Any,
) -> History:
    """Minimise ``loss_fn(model(X), y)`` in place, on batches that grow to the whole set.

    It stops at convergence on the whole set, when a held-out loss no longer improves, or at a
    budget. Ctrl-C propagates, and leaves the last accepted weights.

    Args:
        model: Trained in the mode, on the device and in the dtype that it has.
        loss_fn: Maps outputs and targets to their mean or summed loss.
        X: A tensor, array, frame or sparse matrix with one row for each sample, or a tuple or
            dict of them for a model with several inputs.
        y: The targets. They are given the shape and dtype that the loss needs.
        sample_weight: A weight for each row.
        validation: A fraction of the rows to hold out, or a pair ``(X, y)``. The model ends with
            the weights and buffers that did best on them.
        params: The parameters or groups to train. By default, the model's.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take. With no budget at all, it is 1,000.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given.

    Returns:
        A list of each step's record, whose ``reason`` says why training ended.
    """
    arguments.check_call(model, X, y, max_seconds, max_steps, options)
    check_validation(validation)
    arguments.check_columns(X, validation)
    has_budget = max_seconds is not None or max_steps is not None
    max_steps = max_steps if has_budget else DEFAULT_STEPS
    defaults: dict[str, Any] = {
        "variant": "adaptive",
        "patience": None if options.get("eps") is None else 0,
    }
    optimizer = ALAS(model.parameters() if params is None else params, **(defaults | options))
    parameters = FlatParameters(optimizer.param_groups)
    read = partial(
        prepare, model, loss_fn, trained=parameters.tensors, splits=is_number(validation)
    )
    task, held_out = read((X, y, sample_weight)), None
    if validation is not None:
        task, held_out_task = split(task, validation, read)
        held_out = Validation(held_out_task, parameters.tensors)
    if params is None:
        arguments.warn_of_untrained(loss_fn, parameters.tensors)

    from tqdm.auto import tqdm  # Here, so that the optimizer needs torch alone.

    history, shown = History(), ""
    with tqdm(total=max_steps, desc="ALAS", unit="step", disable=not progress) as bar:
        # Not sooner: a process's first optimizer spends seconds on torch's own imports.
        start = time.perf_counter()
        for step, rows, reason in _steps(optimizer, task, parameters) if max_steps != 0 else ():
            if not reason and len(history) + 1 == max_steps:
                reason = "max_steps"
            if not reason and max_seconds and time.perf_counter() - start >= max_seconds:
                reason = "max_seconds"
            loss = held_out.after_step(rows, is_last=bool(reason)) if held_out else None
            seconds = time.perf_counter() - start
            history.append(
                FitRecord(**vars(step), time=seconds, batch_size=rows, validation_loss=loss)
            )
            shown = shown if loss is None else f", validation={loss:.6g}"
            bar.set_postfix_str(f"loss={step.new_loss:.6g}{shown}, rows={rows}", refresh=False)
            bar.update()
            if callback is not None and callback(history[-1]):
                reason = "callback"
            if not reason and held_out and held_out.has_ended:
                reason = "validation"
            if not reason and max_seconds and time.perf_counter() - start >= max_seconds:
                reason = "max_seconds"
            if reason:
                history.reason = reason
                break
    if held_out:
        held_out.finish()
    if history.reason == "max_steps" and not has_budget and _is_improving(history):
        warnings.warn(
            f"ALAS's fit reached its default budget of {DEFAULT_STEPS:,} steps with the loss still "
            "falling. Pass a larger max_steps, or max_seconds, or validation.",
            RuntimeWarning,
            stacklevel=2,
        )
    return history


def _steps(
    optimizer: ALAS, task: Task, parameters: FlatParameters
) -> Iterator[tuple[StepRecord, int, str]]:
    """Each step's record, its rows, and the reason to end there, if it is the last."""
    group, losses = optimizer.param_groups[0], []
    is_plain = all(group[name] == value for name, value in _STEP_OPTIONS.items())
    head = (
        find_head(task, parameters)
        if is_plain and group["hessian"] in ("auto", "kronecker")
        else None
    )
    if head is not None:
        linear = LinearSteps(head, parameters)
        while True:
            with plain_kernels(parameters.device):
                step = linear.step()
            if step is None:
                break
            yield step, task.size, "converged" if step.status is StepStatus.STATIONARY else ""
    is_small = parameters.size <= dense_limits(group["variant"], parameters).layered
    batches = GrowingBatches(optimizer, task, is_small, is_whole=head is not None)
    while True:
        rows, step, reason = batches.size, batches.step(), ""
        if rows == task.size:
            losses.append(step.loss)
            if step.status is not StepStatus.STATIONARY:
                reason = "" if step.status is StepStatus.ACCEPTED else "stalled"
            elif optimizer.converged or group["patience"] is None:
                reason = "converged"
        yield step, rows, reason
        # ‖g‖ < ε alone would stop a small loss that is still falling fast.
        if group["eps"] and group["patience"] is None and len(losses) >= _STALL_STEPS:
            earlier = losses[-_STALL_STEPS]
            if earlier - step.new_loss < _STALL_SHARE * abs(earlier):
                for each in optimizer.param_groups:
                    each["patience"] = 0


def _is_improving(history: History) -> bool:
    earlier, recent = (
        sum(record.loss for record in history[-(lag + 1) * _RECENT_STEPS :][:_RECENT_STEPS])
        for lag in (1, 0)
    )
    return earlier - recent > _STALL_SHARE * abs(earlier)
