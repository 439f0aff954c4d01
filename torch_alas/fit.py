"""`fit`: training in one call."""

from functools import partial
from os import PathLike
from typing import Any

from torch import nn
from torch.optim.optimizer import ParamsT
from torch.utils.data import DataLoader

from torch_alas.core.box import moved_into_box
from torch_alas.core.messages import Warner, warn
from torch_alas.core.options import is_number
from torch_alas.core.pace import fall
from torch_alas.core.ranks import Ranks
from torch_alas.engine.closures.untrained import refuse_untrained
from torch_alas.engine.step.take import Groups
from torch_alas.optimizer import ALAS
from torch_alas.report import FitRecord, History
from torch_alas.run.checkpoint import Checkpoint
from torch_alas.run.checkpoint_file import claimed
from torch_alas.run.driver import Budget, Callback, Driver
from torch_alas.run.interface import WHITENED, Monitor
from torch_alas.run.modes import Modes
from torch_alas.run.options import warn_of_patience, with_variant
from torch_alas.run.weights import Trained, starting_alike
from torch_alas.supervised import arguments
from torch_alas.supervised.batches import STALL_SHARE
from torch_alas.supervised.choice import FitStepper, stepper_for
from torch_alas.supervised.data.task import LossFunction, Task
from torch_alas.supervised.decay import one_group_each
from torch_alas.supervised.held_out import HeldOutLoss
from torch_alas.supervised.metric import Metric
from torch_alas.supervised.migrations import upgraded
from torch_alas.supervised.setting import FitSetting
from torch_alas.supervised.streaming import StreamStepper
from torch_alas.supervised.tasks import Loaded, tasks_of
from torch_alas.supervised.validation import LastLoss, Validation

__all__ = ["FitRecord", "History", "fit"]

DEFAULT_STEPS = 1000  # A loss may fall without end, so a call with no budget needs one.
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
    model, ranks = Ranks.of(model, options.pop("process_group", None))
    with ranks, claimed(checkpoint, ranks) as file:
        arguments.check_fit(model, X, y, options)
        budget = Budget(max_seconds, max_steps)
        budget.check()
        arguments.check_validation(validation)
        arguments.check_metric(metric, validation is not None)
        arguments.check_columns(X, y, validation)
        if validation is not None:
            warn_of_patience(options)
        # A run that began in format 1 keeps the parameters and the held-out rows that it had.
        is_recent = file is None or file.first_version > 1
        own = arguments.default_parameters(model, loss_fn if is_recent else None)
        groups, is_auto = _groups(own if params is None else params, options)
        is_open = ranks.all(budget.is_open)
        given = y, sample_weight, validation, metric
        # The ranks must have been called alike in these respects.
        kind = is_auto, is_number(validation), [each is None for each in given]
        with Modes(model, [p for group in groups for p in group["params"]]) as modes:
            with starting_alike(ranks, model, groups, kind), moved_into_box(groups):
                data = X, y, sample_weight
                tasks = tasks_of((model, loss_fn, groups), data, validation, ranks, is_recent)
                if params is None and is_recent:
                    refuse_untrained(tasks.first.probe_loss, own)
                trained = Trained(model, groups, ranks, modes)
                warner = Warner()
                held_out = tasks.held_out_loss(groups, metric, warner)
                needs_end = is_open and held_out is None
                setting = FitSetting(
                    groups, trained, warner, is_auto, needs_end, held_out, max_seconds
                )
                saving = None
                if file is not None:
                    name = f"fit, {is_auto=}, has_metric={metric is not None}"
                    is_loader = y is None and (
                        isinstance(X, DataLoader) or not hasattr(X, "__len__")
                    )
                    saving = Checkpoint(
                        file, tasks.call(name, groups, is_loader), trained, upgraded
                    )
                stepper = _stepper(tasks.training, setting)
                driver = Driver(stepper, _monitor(held_out, setting), trained, saving)
            budget = budget._replace(effort=DEFAULT_STEPS) if is_open else budget
            history = driver.drive(budget, progress, callback)
    if is_auto:
        history.weight_decay = driver.run.stepper.decay
    if history.reason == "max_steps" and is_open and _is_improving(history):
        warn(
            f"ALAS's fit reached its default budget after {len(history):,} steps with the loss "
            "still falling. Pass a larger max_steps, or max_seconds, or validation."
        )
    return history


def _groups(params: Any, options: dict[str, Any]) -> tuple[Groups, bool]:
    """Give the groups with `fit`'s defaults, and say whether the decay is to be chosen."""
    patience = None if options.get("eps") is None else 0
    options = {"patience": patience, **with_variant(options)}
    is_auto = isinstance(options.get("weight_decay"), str) and options["weight_decay"] == "auto"
    if is_auto:
        params = one_group_each(params)
        options = options | {"weight_decay": 0.0}
    return ALAS(params, **options).param_groups, is_auto


def _stepper(rows: Task | Loaded, setting: FitSetting) -> FitStepper:
    if isinstance(rows, Loaded):
        return FitStepper(partial(StreamStepper, *rows, setting), setting.groups)
    return FitStepper(partial(stepper_for, rows, setting), setting.groups)


def _monitor(held_out: HeldOutLoss | None, setting: FitSetting) -> Monitor:
    """A stepper that chooses the decay watches the held-out rows itself."""
    if held_out is None:
        return Monitor()
    return LastLoss(held_out) if setting.chooses_decay else Validation(held_out, setting.trained)


def _is_improving(history: History) -> bool:
    if history[-1].hessian == WHITENED:  # Otherwise the held-out loss would have ended the run.
        return True
    losses = [record.loss for record in history[-2 * _RECENT_STEPS :]]
    earlier = sum(losses[:_RECENT_STEPS])
    recent = sum(losses[_RECENT_STEPS:])
    return fall(earlier, recent) > STALL_SHARE
