"""`fit`'s steps. Shortcuts take them, and the plain computation has the last word."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from torch_alas.closures.trials import error_of
from torch_alas.core.box import Box, box_of
from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.partition import Cutter, is_check_due
from torch_alas.data.task import Chunk, Cut, Task
from torch_alas.heads.detection import find_head
from torch_alas.optimizer import ALAS
from torch_alas.report import StepStatus
from torch_alas.training.batches import GrowingBatches
from torch_alas.training.head import HeadSteps, is_for_head_solver
from torch_alas.training.hints import Hints, find_hints, is_one_layer
from torch_alas.training.interface import Progress
from torch_alas.training.runaway import KEPT_POINTS, NO_MINIMISER, runs_off

STALL_SHARE = 1e-3  # With ``eps``, its test is applied once the loss falls by under this share.
_STALL_STEPS = 10  # That fall is measured over enough steps for the damping to adapt.


def steps(optimizer: ALAS, task: Task, on_start: Callable[[], None]) -> Iterator[Progress]:
    """It starts afresh, and calls ``on_start`` again, if a parameter is frozen or unfrozen."""

    def trainable() -> list[bool]:
        return [p.requires_grad for group in optimizer.param_groups for p in group["params"]]

    while True:
        on_start()
        flags = trainable()
        for progress in _steps(optimizer, task, FlatParameters(optimizer.param_groups)):
            yield progress
            if flags != trainable():
                break
            if progress.reason:
                return


def _steps(optimizer: ALAS, task: Task, parameters: FlatParameters) -> Iterator[Progress]:
    hints = find_hints(task, parameters.tensors)
    head = find_head(task, parameters) if is_for_head_solver(optimizer, task, hints) else None
    if head is not None:
        yield from HeadSteps(optimizer, head)
    is_whole, head = head is not None, None  # The features are no longer needed.
    yield from batch_steps(optimizer, task, parameters, hints, is_whole)


def batch_steps(
    optimizer: ALAS, task: Task, parameters: FlatParameters, hints: Hints, is_whole: bool
) -> Iterator[Progress]:
    group = optimizer.param_groups[0]
    box = box_of(optimizer.param_groups, parameters)
    if hints.is_linear or is_one_layer(parameters.tensors):
        _start_where_finite(task, parameters, box)
    cutter, losses = Cutter(task, parameters), []
    batches = GrowingBatches(optimizer, task, cutter, hints, parameters, is_whole)
    # A net's weights may grow without end while its function settles.
    path, may_run_off = list[Tensor](), hints.is_linear or not parameters.is_net
    while True:
        (step, rows), reason = batches.step(), ""
        if rows == task.size:
            losses.append(step.loss)
            if step.status is not StepStatus.STATIONARY:
                reason = "" if step.status is StepStatus.ACCEPTED else "stalled"
            elif optimizer.converged or group["patience"] is None:
                # The published variants call a plateau stationary.
                is_plateau = group["variant"] != "adaptive" and "plateau" in optimizer._warned
                reason = "stalled" if is_plateau else "converged"
            if (reason or is_check_due(len(losses))) and not cutter.confirm():
                optimizer._restart()
                reason = ""
        path = [*path, parameters.read()][-KEPT_POINTS:] if step.step_size else path
        if reason == "converged" and may_run_off and not any(parameters.decays):
            loss_at = partial(_loss_at, task, cutter.whole(), parameters, box)
            if runs_off(loss_at, path, torch.finfo(parameters.dtype).eps):
                warn(NO_MINIMISER)
        yield Progress(step, rows, reason)
        # ‖g‖ < ε alone would stop a small loss that is still falling fast.
        if group["eps"] and group["patience"] is None and len(losses) >= _STALL_STEPS:
            earlier = losses[-_STALL_STEPS]
            if earlier - step.new_loss < STALL_SHARE * abs(earlier):
                for each in optimizer.param_groups:
                    each["patience"] = 0


def _loss_at(task: Task, cut: Cut, parameters: FlatParameters, box: Box | None, x: Tensor) -> float:
    """It is NaN outside the ``box``, and where the loss raises."""
    start, found = parameters.read(), [math.nan]
    if box is None or torch.equal(x, box.clip(x)):
        try:
            parameters.write(x)
            error_of(lambda: found.append(task.value(cut)))
        finally:
            parameters.write(start)
    return found[-1]


def _start_where_finite(task: Task, parameters: FlatParameters, box: Box | None) -> None:
    """Raw features can overflow an exponential at ordinary first weights, but not at zero."""
    start, losses = parameters.read(), list[float]()
    pieces = [task.all_rows] if task.probe is None else task.pieces()

    def overflows() -> bool:
        losses.clear()
        error_of(lambda: losses.extend(task.value([Chunk(rows)]) for rows in pieces))
        # The gradient's square must not overflow either.
        return any(not abs(loss) < torch.finfo(start.dtype).max ** 0.5 for loss in losses)

    if parameters.has_hooks or not overflows():  # A hook may hold weights fixed.
        return
    first = sum(losses)
    try:
        zeros = torch.zeros_like(start)
        parameters.write(zeros if box is None else box.clip(zeros))
        overflows()
        if math.isfinite(sum(losses)) and losses and not first <= sum(losses):
            start = parameters.read()
    finally:
        parameters.write(start)
