"""``weight_decay="auto"``: choosing a linear head's decay by its loss on held-out rows."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.parameters import FlatParameters
from torch_alas.data.task import Task
from torch_alas.heads.detection import Head, find_head
from torch_alas.heads.newton import SAMPLED
from torch_alas.heads.whitening import describe
from torch_alas.optimizer import ALAS
from torch_alas.report import StepKind
from torch_alas.training.head import HeadSteps, is_for_head_solver
from torch_alas.training.hints import find_hints
from torch_alas.training.interface import Progress
from torch_alas.training.model import batch_steps
from torch_alas.training.validation import Validation

_FOLDS = 5  # One row in this many is held out.
_RATIO = 10  # Between one decay and the next. A parabola then finds the best between them.
# A fit is close enough to judge once a Newton step gains under this share of the loss. The next
# would gain a tenth of that.
_ROUGH = 0.08
# The last fit of a sampled Hessian converges only linearly, so it ends at a gain of this share. The
# decay itself is far less sure than that.
_FINISHED = 2e-3
_GENERAL_STEPS = 20  # Other methods' steps are judged this many at a time, as each gains less.
_RISE = 0.005  # Over the lowest held-out loss. Features of unlike scales leave plateaus below it.
# The decay goes no lower than this times the least feature's variance over the rows, and no higher
# than the first decay over this.
_LEAST = 1e-4
_NOT_A_HEAD = (
    'weight_decay="auto" needs a linear head: one trainable Linear layer on fixed features, whose '
    "output goes straight to a loss that takes any subset of the rows. This model trains other "
    "parameters, changes the layer's output, draws random numbers as dropout does, or needs all "
    "its rows. Pass a number, with validation to stop in time."
)


def one_group_each(params: Iterable[Any]) -> list[dict[str, Any]]:
    """So that the weight's decay can be set alone."""
    groups = [each if isinstance(each, dict) else {"params": each} for each in params]
    pairs = (
        (g, [g["params"]] if isinstance(g["params"], Tensor | tuple) else g["params"])
        for g in groups
    )
    return [{**group, "params": [p]} for group, members in pairs for p in members]


class AutoDecay:
    """The steps of the whole search, and then of the last fit. It is also their `HeldOut`.

    Attributes:
        decay: The one that the model's weights belong to.
    """

    has_ended = False

    def __init__(self, optimizer: ALAS, task: Task, held_out: Task | None) -> None:
        self._optimizer, self._parameters = optimizer, FlatParameters(optimizer.param_groups)
        head = find_head(task, self._parameters)
        if head is None or task.probe is None:
            raise ValueError(_NOT_A_HEAD)
        self._whole = self._training = head
        if held_out is None:
            kept, left_out = _split(task)
            self._training, held_out = head.on(kept), task.subset(task.rows_at(left_out))
        self._validation = Validation(held_out, optimizer)
        self._hints = find_hints(task, [head.layer.weight])
        self._is_curved = is_for_head_solver(optimizer, task, self._hints)
        self._losses: dict[float, float] = {}
        self._best: tuple[float, Tensor] | None = None
        self._measured: float | None = None
        self._is_searching = True
        # A decay is beside a mean's curvature, which is per row, or beside a sum's.
        per_row = 1.0 if task.is_summed else 1 / self._training.task.size
        variances = describe(self._training.features, head.has_bias).variance
        # Few heads want a stronger decay than this first one.
        self._first = variances.sum().item() * per_row
        self._least = _LEAST * variances.min().item() * per_row
        self._set(self._first)

    def steps(self) -> Iterator[Progress]:
        stepper = self._stepper(self._training)
        for direction in (-1, 1):
            decay = self._first * _RATIO ** max(0, direction)
            while self._least <= decay <= self._first / _LEAST:
                yield from self._fit_roughly(stepper, decay)
                loss = self._losses[decay]
                if not loss - min(self._losses.values()) <= _RISE * abs(loss):
                    break
                decay *= _RATIO**direction
            if self._best is not None and self._best[0] != self._first:
                break
        self.finish()
        self._is_searching, whole = False, self._whole
        # With more rows, a mean wants less decay: the prior on the weights is what stays the same.
        share = 1 if whole.task.is_summed else self._training.task.size / whole.task.size
        self._set(_vertex(self._losses, self.decay) * share)
        stepper = stepper if whole is self._training else self._stepper(whole)
        for progress in self._fit(stepper, whole):
            step = progress.step
            is_sampled = step.hessian == SAMPLED and step.kind is StepKind.NEWTON
            is_close = is_sampled and step.loss - step.new_loss < _FINISHED * step.loss
            if is_close and whole.holds(self._parameters):
                yield progress._replace(reason="converged")
                return
            yield progress

    def after_step(self, rows: int, is_last: bool) -> float | None:
        loss, self._measured = self._measured, None
        is_held_out = self._whole is self._training
        return self._validation.measure() if is_last and is_held_out and loss is None else loss

    def finish(self) -> None:
        """If the search is cut short, or is over, go back to the best fit so far."""
        if self._is_searching and self._best is not None:
            self._set(self._best[0])
            self._parameters.write(self._best[1])

    def _set(self, decay: float) -> None:
        self.decay = decay
        for group in self._optimizer.param_groups:
            if group["params"][0] is self._whole.layer.weight:
                group["weight_decay"] = decay

    def _stepper(self, head: Head) -> HeadSteps | None:
        return HeadSteps(self._optimizer, head, is_warm=True) if self._is_curved else None

    def _fit(self, stepper: HeadSteps | None, head: Head) -> Iterator[Progress]:
        for progress in chain(stepper or (), self._general_steps(head)):
            yield progress
            if progress.reason:
                return

    def _general_steps(self, head: Head) -> Iterator[Progress]:
        self._optimizer._restart()
        parameters = FlatParameters(self._optimizer.param_groups)
        yield from batch_steps(self._optimizer, head.task, parameters, self._hints, is_whole=True)

    def _fit_roughly(self, stepper: HeadSteps | None, decay: float) -> Iterator[Progress]:
        self._set(decay)
        losses, span = [], 1 if stepper else _GENERAL_STEPS
        for step, rows, reason in self._fit(stepper, self._training):
            losses.append(step.loss)
            gain = losses[-span] - step.new_loss if len(losses) >= span else math.inf
            gain = min(gain, stepper.solver.newton_gain) if stepper else gain
            if reason or gain < (_ROUGH if stepper else _FINISHED) * abs(step.new_loss):
                self._losses[decay] = self._measured = loss = self._validation.measure()
                if loss <= min(self._losses.values()):
                    self._best = decay, self._parameters.read()
                yield Progress(step, rows)
                return
            yield Progress(step, rows)


def _split(task: Task) -> tuple[Tensor, Tensor]:
    """Places to train on and to hold out. Each class is cut alike, so a rare one stays in."""
    order = torch.randperm(task.size, generator=torch.Generator().manual_seed(1), device="cpu")
    y = task.y[task.rows_at(order)].reshape(task.size, -1).cpu()
    labels = y[:, 0] if y.shape[1] == 1 else y.double().argmax(1)
    values, classes = labels.unique(return_inverse=True)
    classes, by_class = (classes * (_FOLDS * len(values) <= task.size)).sort(stable=True)
    turns = torch.arange(task.size, device="cpu") - torch.searchsorted(classes, classes)
    is_out = turns % _FOLDS == _FOLDS - 1
    if not is_out.any():
        raise ValueError(
            f'weight_decay="auto" holds out a fifth of the rows, and {task.size} are too few. Pass '
            "a number, or validation."
        )
    order = order[by_class]
    return order[~is_out].sort()[0].to(task.y.device), order[is_out].sort()[0].to(task.y.device)


def _vertex(losses: dict[float, float], best: float) -> float:
    """Of the parabola in the decay's logarithm, through the ``best`` and its two neighbours."""
    decays = sorted(losses)
    place = decays.index(best) if best in decays else 0
    if not 0 < place < len(decays) - 1:
        return best
    below, middle, above = (losses[decay] for decay in decays[place - 1 : place + 2])
    curvature = below - 2 * middle + above
    offset = (below - above) / (2 * curvature) if 0 < curvature < math.inf else 0.0
    return best * _RATIO**offset
