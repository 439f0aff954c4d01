"""`fit`: training in one call, for data that fits in memory."""

from os import PathLike
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_alas.core.box import moved_into_box
from torch_alas.core.messages import Warner, warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.preparation import prepare
from torch_alas.data.task import Chunk, LossFunction, Task
from torch_alas.heads.detection import find_head
from torch_alas.optimizer import ALAS
from torch_alas.report import FitRecord, History
from torch_alas.step.take import Groups
from torch_alas.training import arguments
from torch_alas.training.averaged import AveragedStepper
from torch_alas.training.batches import STALL_SHARE
from torch_alas.training.checkpoint import Checkpoint
from torch_alas.training.decay import DecayStepper, one_group_each
from torch_alas.training.driver import Budget, Callback, Driver
from torch_alas.training.identity import Call
from torch_alas.training.interface import Monitor, Stepper
from torch_alas.training.model import ModelStepper
from torch_alas.training.validation import (
    HeldOutLoss,
    LastLoss,
    Metric,
    Validation,
    check_validation,
    split,
)
from torch_alas.training.weights import Trained

__all__ = ["FitRecord", "History", "fit"]

DEFAULT_STEPS = 1000  # A noisy net never converges, so a call with no budget needs an end.
AVERAGED_STEPS = 5000  # These are cheap, and only a fit with no noise never settles.
_RECENT_STEPS = 100  # Over which a run that ends at the default budget is seen to be improving.


def fit(
    model: nn.Module,
    loss_fn: LossFunction,
    X: Any,
    y: Any = None,
    *,
    sample_weight: Any = None,
    validation: Any = None,
    metric: Metric | None = None,
    params: ParamsT | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    checkpoint: str | PathLike[str] | None = None,
    **options: Any,
) -> History:
    """Minimise ``loss_fn(model(X), y)`` in place, on batches that grow to the whole set.

    Example::

        history = fit(model, nn.MSELoss(), X, y, validation=0.2, max_seconds=60)

    It stops at convergence on the whole set, when a held-out loss no longer improves, or at a
    budget. Ctrl-C propagates, and leaves the last accepted weights, or the best on held-out rows.

    Args:
        model: Trained in the mode, on the device and in the dtype that it has.
        loss_fn: Maps outputs and targets to a scalar loss.
        X: A tensor, array, frame or sparse matrix with one row for each sample, or a tuple or
            dict of them for a model with several inputs.
        y: The targets. They are given the shape and dtype that the loss needs.
        sample_weight: A weight for each row.
        validation: A fraction of the rows to hold out, or a pair ``(X, y)``. The model ends with
            the weights and buffers that did best on them.
        metric: Maps all the held-out outputs and targets to a number, where lower is better. It
            takes the held-out loss's place in stopping, and in choosing the weights.
        params: The parameters or groups to train. By default, the model's.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take. With no budget at all, it is 1,000, or 5,000 with
            ``weight_decay="auto"`` on any model but a head.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        checkpoint: A file that the run is saved in as it goes. If it exists, the run goes on from
            there, and the budgets and the history cover all of it.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given. ``weight_decay="auto"``
            aims at the lowest loss on unseen rows, and chooses the decay for that.

    Returns:
        A list of each step's record, whose ``reason`` says why training ended.
    """
    arguments.check_fit(model, X, y, options)
    Budget(max_seconds, max_steps).check()
    check_validation(validation)
    arguments.check_metric(metric, validation is not None)
    arguments.check_columns(X, y, validation)
    if validation is not None:
        arguments.warn_of_patience(options)
    has_budget = max_seconds is not None or max_steps is not None
    patience = None if options.get("eps") is None else 0
    options = {"variant": "adaptive", "patience": patience, **options}
    params_to_train: Any = model.parameters() if params is None else params
    is_auto = isinstance(options.get("weight_decay"), str) and options["weight_decay"] == "auto"
    if is_auto:
        params_to_train, options = one_group_each(params_to_train), options | {"weight_decay": 0.0}
    groups = ALAS(params_to_train, **options).param_groups
    tensors = FlatParameters(groups).tensors
    if params is None:
        arguments.warn_of_untrained(loss_fn, tensors)

    with moved_into_box(groups):
        task, held_out = prepare(model, loss_fn, (X, y, sample_weight), tensors[0]), None
        if validation is not None:
            task, held_out = split(task, validation, tensors[0])
        trained = Trained(model, groups)
        stepper, monitor = _parts(task, held_out, metric, groups, trained, is_auto)
        call = _call(task, held_out, groups, is_auto, metric is not None)
        file = None if checkpoint is None else Checkpoint(checkpoint, call, trained)
        driver = Driver(stepper, monitor, trained, file)

    default = AVERAGED_STEPS if isinstance(stepper, AveragedStepper) else DEFAULT_STEPS
    budget = Budget(max_seconds, max_steps if has_budget else default)
    history = driver.drive(budget, progress, callback)
    if is_auto:
        history.weight_decay = driver.run.stepper.chosen
    if history.reason == "max_steps" and not has_budget and _is_improving(history):
        warn(
            f"ALAS's fit reached its default budget of {default:,} steps with the loss still "
            "falling. Pass a larger max_steps, or max_seconds, or validation."
        )
    return history


def _parts(
    task: Task,
    held_out: Task | None,
    metric: Metric | None,
    groups: Groups,
    trained: Trained,
    is_auto: bool,
) -> tuple[Stepper[Any], Monitor]:
    """What takes the steps, and what watches them."""
    warner = Warner()
    loss = held_out and HeldOutLoss(held_out, metric, warner)
    head = find_head(task, FlatParameters(groups)) if is_auto else None
    if head and task.probe is not None:
        return DecayStepper(head, loss, groups, warner), LastLoss(loss) if loss else Monitor()
    monitor = Validation(loss, trained) if loss else Monitor()
    if is_auto:
        return AveragedStepper(task, groups, trained, warner), monitor
    return ModelStepper(task, groups, warner), monitor


def _call(
    task: Task, held_out: Task | None, groups: Groups, is_auto: bool, has_metric: bool
) -> Call:
    """What a checkpoint must have been saved for."""
    data = [each and (each.x.tables, each.y, each.weights, each.rows) for each in (task, held_out)]
    sample = [Chunk(task.all_rows if task.probe is None else task.probe)]
    return Call(f"fit, {is_auto=}, {has_metric=}", groups, data, lambda _: task.value(sample))


def _is_improving(history: History) -> bool:
    losses = [record.loss for record in history[-2 * _RECENT_STEPS :]]
    earlier, recent = sum(losses[:_RECENT_STEPS]), sum(losses[_RECENT_STEPS:])
    return earlier - recent > STALL_SHARE * abs(earlier)
