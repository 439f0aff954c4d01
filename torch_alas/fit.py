"""`fit`: training in one call."""

from os import PathLike
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT

from torch_alas.closures.untrained import refuse_untrained
from torch_alas.core.box import moved_into_box
from torch_alas.core.messages import Warner, warn
from torch_alas.core.options import is_number
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.task import LossFunction, Task
from torch_alas.heads.detection import find_head
from torch_alas.objective.team import Team
from torch_alas.optimizer import ALAS
from torch_alas.report import FitRecord, History
from torch_alas.step.take import Groups
from torch_alas.training import arguments
from torch_alas.training.averaged import AveragedStepper
from torch_alas.training.batches import STALL_SHARE
from torch_alas.training.checkpoint import Checkpoint
from torch_alas.training.checkpoint_file import claimed
from torch_alas.training.decay import DecayStepper, one_group_each
from torch_alas.training.driver import Budget, Callback, Driver
from torch_alas.training.fresh import FreshStepper
from torch_alas.training.interface import Monitor, Stepper
from torch_alas.training.metric import Metric
from torch_alas.training.model import ModelStepper
from torch_alas.training.tasks import Tasks, tasks_of
from torch_alas.training.validation import (
    HeldOutLoss,
    LastLoss,
    Validation,
    check_validation,
)
from torch_alas.training.weights import Trained, starting_alike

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
        model: Trained in the mode, on the device and in the dtype that it has. With a DDP model,
            or ``process_group``, each rank passes its own rows.
        loss_fn: Maps outputs and targets to a scalar loss.
        X: A tensor, array, memory map, frame or sparse matrix with one row for each sample, or a
            tuple or dict of them for a model with several inputs. With no ``y``, a ``Dataset`` or
            a ``DataLoader`` of pairs ``(x, y)``.
        y: The targets. They are given the shape and dtype that the loss needs.
        sample_weight: A weight for each row.
        validation: A fraction of the rows to hold out, a pair ``(X, y)``, or a dataset. The model
            ends with the weights and buffers that did best on them.
        metric: Maps all the held-out outputs and targets to a number, where lower is better. It
            takes the held-out loss's place in stopping, and in choosing the weights.
        params: The parameters or groups to train. By default, the model's and the loss's own.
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
    model, team = Team.of(model, options.pop("process_group", None))
    with team, claimed(checkpoint, team) as file:
        arguments.check_fit(model, X, y, options)
        Budget(max_seconds, max_steps).check()
        check_validation(validation)
        arguments.check_metric(metric, validation is not None)
        arguments.check_columns(X, y, validation)
        if validation is not None:
            arguments.warn_of_patience(options)
        # A run that began in format 1 keeps the parameters and the held-out rows that it had.
        is_recent = file is None or file.first_version > 1
        own = arguments.default_parameters(model, loss_fn if is_recent else None)
        groups, is_auto = _groups(own if params is None else params, options)

        has_budget = team.any(max_seconds is not None or max_steps is not None)
        given = y, sample_weight, validation, metric
        kind = is_auto, is_number(validation), [each is None for each in given]
        with starting_alike(team, model, groups, kind), moved_into_box(groups):
            tasks = tasks_of(
                (model, loss_fn, groups), (X, y, sample_weight), validation, team, is_recent
            )
            if params is None and is_recent:
                refuse_untrained(tasks.training.probe_loss, own)
            trained = Trained(model, groups, team)
            stepper, monitor = _parts(tasks, metric, groups, trained, is_auto, has_budget)
            name = f"fit, {is_auto=}, has_metric={metric is not None}"
            saving = None if file is None else Checkpoint(file, tasks.call(name, groups), trained)
            driver = Driver(stepper, monitor, trained, saving)

        is_averaged = is_auto and not isinstance(stepper, DecayStepper)
        default = AVERAGED_STEPS if is_averaged else DEFAULT_STEPS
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


def _groups(params: Any, options: dict[str, Any]) -> tuple[Groups, bool]:
    """With `fit`'s defaults; and whether the decay is to be chosen."""
    patience = None if options.get("eps") is None else 0
    options = {"patience": patience, **arguments.with_variant(options)}
    is_auto = isinstance(options.get("weight_decay"), str) and options["weight_decay"] == "auto"
    if is_auto:
        params, options = one_group_each(params), options | {"weight_decay": 0.0}
    return ALAS(params, **options).param_groups, is_auto


def _parts(
    tasks: Tasks,
    metric: Metric | None,
    groups: Groups,
    trained: Trained,
    is_auto: bool,
    has_budget: bool,
) -> tuple[Stepper[Any], Monitor]:
    """What takes the steps, and what watches them."""
    (task, held_out, windows), warner = tasks, Warner()
    loss = held_out and HeldOutLoss(held_out, metric, warner)
    may_search = is_auto and not windows and task.team.all(task.probe is not None)
    if head := may_search and find_head(task, FlatParameters(groups)):
        return DecayStepper(head, loss, groups, warner), LastLoss(loss) if loss else Monitor()

    def on(rows: Task) -> Stepper[Any]:
        if is_auto:
            return AveragedStepper(rows, groups, trained, warner, windows.total if windows else 0)
        return ModelStepper(rows, groups, warner, are_fixed=not windows)

    may_end = not (has_budget or loss)
    stepper = FreshStepper(windows, task, on, groups, may_end) if windows else on(task)
    return stepper, Validation(loss, trained) if loss else Monitor()


def _is_improving(history: History) -> bool:
    losses = [record.loss for record in history[-2 * _RECENT_STEPS :]]
    earlier, recent = sum(losses[:_RECENT_STEPS]), sum(losses[_RECENT_STEPS:])
    return earlier - recent > STALL_SHARE * abs(earlier)
