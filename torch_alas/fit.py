"""`fit`: from its arguments to a run of the loop."""

from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_alas.core.box import moved_into_box
from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.preparation import prepare
from torch_alas.data.task import LossFunction
from torch_alas.optimizer import ALAS
from torch_alas.report import FitRecord, History
from torch_alas.training import arguments
from torch_alas.training.decay import AutoDecay, one_group_each
from torch_alas.training.driver import Budget, Callback, run
from torch_alas.training.model import STALL_SHARE, steps
from torch_alas.training.validation import Validation, check_validation, split

__all__ = ["FitRecord", "History", "fit"]

DEFAULT_STEPS = 1000  # A noisy net never converges, so a call with no budget needs an end.
_RECENT_STEPS = 100  # Over which a run that ends at the default budget is seen to be improving.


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
    callback: Callback | None = None,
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
        params: The parameters or groups to train. By default, the model's.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take. With no budget at all, it is 1,000.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given. For a linear head,
            ``weight_decay="auto"`` chooses the decay on held-out rows.

    Returns:
        A list of each step's record, whose ``reason`` says why training ended.
    """
    arguments.check_call(model, X, y, options)
    Budget(max_seconds, max_steps).check()
    check_validation(validation)
    arguments.check_columns(X, y, validation)
    if validation is not None:
        arguments.warn_of_patience(options)
    has_budget = max_seconds is not None or max_steps is not None
    budget = Budget(max_seconds, max_steps if has_budget else DEFAULT_STEPS)
    patience = None if options.get("eps") is None else 0
    options = {"variant": "adaptive", "patience": patience, **options}
    groups: Any = model.parameters() if params is None else params
    is_auto = isinstance(options.get("weight_decay"), str) and options["weight_decay"] == "auto"
    if is_auto:
        groups, options = one_group_each(groups), options | {"weight_decay": 0.0}
    optimizer = ALAS(groups, **options)
    trained = FlatParameters(optimizer.param_groups).tensors
    with moved_into_box(optimizer.param_groups):
        task, held_out_task = prepare(model, loss_fn, (X, y, sample_weight), trained[0]), None
        if validation is not None:
            task, held_out_task = split(task, validation, trained[0])
        search = AutoDecay(optimizer, task, held_out_task) if is_auto else None
    if params is None:
        arguments.warn_of_untrained(loss_fn, trained)

    if search is not None:
        try:
            history = run(search.steps(), budget, search, progress, callback)
        finally:
            search.finish()
        history.weight_decay = search.decay
    else:
        held_out = None if held_out_task is None else Validation(held_out_task, optimizer)
        on_start = held_out.best.notice_unfrozen if held_out else lambda: None
        try:
            history = run(steps(optimizer, task, on_start), budget, held_out, progress, callback)
            if held_out:
                held_out.finish()
        finally:
            if held_out:
                held_out.best.restore()
    if history.reason == "max_steps" and not has_budget and _is_improving(history):
        warn(
            f"ALAS's fit reached its default budget of {DEFAULT_STEPS:,} steps with the loss still "
            "falling. Pass a larger max_steps, or max_seconds, or validation."
        )
    return history


def _is_improving(history: History) -> bool:
    losses = [record.loss for record in history[-2 * _RECENT_STEPS :]]
    earlier, recent = sum(losses[:_RECENT_STEPS]), sum(losses[_RECENT_STEPS:])
    return earlier - recent > STALL_SHARE * abs(earlier)
