"""``weight_decay="auto"``: fitting a head under a series of decays, and then under the best."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.messages import LOG, Warner
from torch_alas.core.pace import fall
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.core.rows import take
from torch_alas.engine.step.take import Groups
from torch_alas.report import StepKind
from torch_alas.run.interface import Progress, Stepper
from torch_alas.run.weights import Score
from torch_alas.supervised.data.holding_out import folds_of, labels_of
from torch_alas.supervised.data.partition import Splitting, adds_rows_up
from torch_alas.supervised.head import HeadRun, HeadStepper, is_for_head_solver
from torch_alas.supervised.heads.decay import DecayRange, vertex
from torch_alas.supervised.heads.detection import Head
from torch_alas.supervised.heads.holding import Held, hold
from torch_alas.supervised.heads.newton import SAMPLED, SECANT
from torch_alas.supervised.heads.separation import Damping
from torch_alas.supervised.heads.solver import HeadState
from torch_alas.supervised.held_out import HeldOutLoss, Measurements, TableLoss
from torch_alas.supervised.hints import find_hints
from torch_alas.supervised.model import ModelState, ModelStepper

# A fit is close enough to the optimum to be judged once a Newton step gains under this share of the
# loss, since the next would gain about its square. A secant step must gain under that square.
_ROUGH = 0.08
# Steps on a sampled Hessian, and those of general methods, converge only linearly. They end at a
# gain of this share, which is far less than the doubt in the decay itself.
_FINISHED = 2e-3
_GENERAL_STEPS = 20  # A general method's gain is taken over this many steps, as each gains little.
# Held-out losses within this share of the loss's scale count as level. Smaller rises come and go
# between features of unlike scales.
_LEVEL = 0.005
_FOLDS = 5  # Each fit then has 80% of the rows, so its best decay is near that for them all.
_LEAST_MINORITY = 30  # Rows outside the largest class that one fold needs, to judge a decay alone.
# Where each class has only one row to judge by, the decay is this share of the search's first.
_UNJUDGED = 1e-3


def one_group_each(params: Iterable[Any]) -> list[dict[str, Any]]:
    """Give each parameter a group of its own, so that its decay can be set alone."""
    groups = [each if isinstance(each, dict) else {"params": each} for each in params]
    return [
        {**group, "params": [p], "has_own_decay": "weight_decay" in group}
        for group in groups
        for p in _members(group["params"])
    ]


def _members(params: Any) -> Iterable[Any]:
    is_named = isinstance(params, tuple) and bool(params) and isinstance(params[0], str)
    return [params] if is_named or isinstance(params, Tensor) else params


@saved
class DecayState(NamedTuple):
    """The state of the search for a head's decay.

    Attributes:
        decay, fit: The decay that is being fitted, and that fit's state.
        recent: That fit's last losses.
        scores: Those of the folds that have been fitted under this decay.
        losses: The held-out loss of each decay that has been judged.
        best: The decay with the best score, that score, and its weights.
        is_judged: This fit has been measured.
        following: Once this decay has been judged, the next to try, if any.
        is_last: The search is over, and this fit is the result.
    """

    decay: float
    fit: ModelState
    measurements: Measurements
    recent: tuple[float, ...] = ()
    losses: dict[float, float] = {}
    best: tuple[float, Score, Tensor] | None = None
    following: float | None = None
    is_last: bool = False
    scores: tuple[float, ...] = ()
    is_judged: bool = False

    @property
    def chosen(self) -> float:
        """Give the decay that the model's weights belong to, if the run ends here."""
        return self.decay if self.is_last or self.best is None else self.best[0]


class _Fold(NamedTuple):
    """The rows that a search fits, and those that judge it.

    A few rows may all be right by luck, and then ask for ever more confidence. So by Jeffreys's
    prior, a share of their loss is the ``doubt``: that with the outputs of other ``rows``.
    """

    training: Head
    held_out: HeldOutLoss
    rows: Head | None = None
    doubt: float = 0.0

    def doubted(self, loss: float) -> float:
        if self.rows is None or not self.doubt:
            return loss
        head = self.rows
        task = self.rows.task
        order = torch.randperm(task.size, generator=torch.Generator().manual_seed(0), device="cpu")
        logits = head.layer(take(head.features, order.to(task.y.device))).detach()
        (mixed,) = task.ranks.sum(task.quietly(lambda: head.loss_of(logits, task.all_rows).item()))
        return loss + self.doubt * (mixed / task.ranks.size - loss)


class DecayStepper(Stepper[DecayState]):
    """The search for a head's decay.

    Without ``held_out`` rows, it holds out some of the task's, and the last fit has them all.
    """

    def __init__(
        self, head: Head, held_out: HeldOutLoss | None, groups: Groups, warner: Warner
    ) -> None:
        self._groups = groups
        self._warner = warner
        self._parameters = FlatParameters(groups)
        self._whole = head
        self._ranks = head.task.ranks
        self._folds = _folds(head, warner) if held_out is None else [_Fold(head, held_out)]
        self._is_summed = self._ranks.any(adds_rows_up(head.task))
        self._first = self._folds[0].training if self._folds else head
        self._held = self._hold(self._first)
        self._range = DecayRange.of(self._held.head, self._held.design)
        self._solver: tuple[Head, HeadStepper] | None = None

    def start(self) -> DecayState:
        task = self._whole.task
        hints = self._ranks.first(find_hints(task, [self._whole.layer.weight]))
        is_suited = is_for_head_solver(self._groups, task, hints)
        fit = ModelState(hints, _undamped() if is_suited else None, is_whole=True)
        first = self._ranks.first(self._range.first)
        if not self._folds:
            return DecayState(_UNJUDGED * first, fit, Measurements(Splitting()), is_last=True)
        held_out = self._folds[0].held_out
        # A metric that fails does so here, before any step.
        return DecayState(first, fit, held_out.measure(held_out.start(), warns=False)[1])

    def verdict(self, state: DecayState) -> str:
        return state.fit.reason if state.is_last else ""

    def finish(self, state: DecayState) -> None:
        """If the search is cut short, go back to its best fit."""
        if not state.is_last and state.best is not None:
            self._parameters.write(state.best[2])

    def step(self, state: DecayState) -> tuple[Progress, DecayState]:
        if not state.is_last and (state.is_judged or state.decay in state.losses):
            state = self._next_fit(state)
        progress, fit = self._stepper(state).step(state.fit)
        state = state._replace(fit=fit)
        step = progress.record
        if not state.is_last:
            return self._judged(progress, state)
        is_sampled = step.hessian == SAMPLED and step.kind is StepKind.NEWTON
        is_close = is_sampled and fall(step.loss, step.new_loss) < _FINISHED
        if is_close and self._ranks.all(self._whole.holds(self._parameters)):
            progress = progress._replace(reason="converged")
            fit = fit._replace(reason="converged")
        return progress, state._replace(fit=fit)

    def _judged(self, progress: Progress, state: DecayState) -> tuple[Progress, DecayState]:
        """Measure the held-out loss, if the fit has come close enough to its optimum."""
        step = progress.record
        head = state.fit.head
        span, share = (1, _ROUGH) if head else (_GENERAL_STEPS, _FINISHED)
        share = share**2 if head and step.hessian == SECANT else share
        recent = (*state.recent, step.loss)[-span:]
        gain = recent[0] - step.new_loss if len(recent) == span else math.inf
        gain = min(gain, head.newton_gain) if head else gain
        if not (progress.reason or gain < share * abs(step.new_loss)):
            return progress, state._replace(recent=recent)
        # The slope's scale is the surer, as the loss may hold a constant.
        fold = self._fold(state)
        is_solved = head and not state.fit.batches and fold.training is self._first
        slope = self._range.slope(head.solver if head and is_solved else None)
        scale = self._ranks.first(slope.scale)
        if not (progress.reason or gain < share * scale):
            return progress, state._replace(recent=recent)
        known = state.measurements if len(self._folds) == 1 else fold.held_out.start()
        score, measurements = fold.held_out.measure(known)
        scores = (*state.scores, fold.doubted(score.loss))
        state = state._replace(measurements=measurements, scores=scores, is_judged=True)
        if len(scores) < len(self._folds):
            return Progress(step, progress.rows), state
        score = score._replace(loss=sum(scores) / len(scores))
        LOG.info("A decay of %.3g gives a held-out loss of %.6g.", state.decay, score.loss)
        losses = state.losses | {state.decay: score.loss}
        best = state.best
        if score.beats(best and best[1]):
            best = state.decay, score, self._parameters.read()
        rows = measurements.rows / progress.rows if self._is_summed else 1.0
        level = _LEVEL * min(abs(score.loss), rows * scale)
        following = self._ranks.first(self._range.after(state.decay, losses, slope, level))
        state = state._replace(losses=losses, best=best, following=following, scores=())
        return Progress(step, progress.rows, score=score), state

    def _fold(self, state: DecayState) -> _Fold:
        """The first fold is fitted last, since its rows are those that the range was found on."""
        return self._folds[-1 - len(state.scores)]

    def _next_fit(self, state: DecayState) -> DecayState:
        head = state.fit.head and HeadRun(state.fit.head.solver)
        head = head if len(self._folds) == 1 else head and _undamped()
        decay = state.decay if state.scores else state.following
        if is_last := decay is None:
            self.finish(state)
            decay = state.chosen
            training = self._first
            whole = self._whole
            if state.best and state.best[1].metric is None:  # A metric need not be smooth.
                decay = vertex(state.losses, decay)
            # The prior on the weights stays the same, so a mean over more rows wants less decay.
            decay *= 1 if self._is_summed else training.task.total / whole.task.total
            head = head if whole is training else head and _undamped()
            LOG.info("The chosen decay is %.3g.", decay)
        assert decay is not None
        fit = state.fit._replace(head=head, batches=None, reason="")
        return state._replace(decay=decay, fit=fit, recent=(), is_last=is_last, is_judged=False)

    def _stepper(self, state: DecayState) -> ModelStepper:
        head = self._whole if state.is_last else self._fold(state).training
        groups = [
            {**group, "weight_decay": state.decay}
            if group["params"][0] is head.layer.weight
            else group
            for group in self._groups
        ]
        if state.fit.head and not (self._solver and self._solver[0] is head):
            held = self._held if head is self._first else self._hold(head)
            self._solver = head, HeadStepper(head, held, groups, self._warner)
        solver = self._solver and self._solver[1]
        return ModelStepper(head.task, groups, self._warner, state.fit.hints, solver)

    def _hold(self, head: Head) -> Held:
        if held := hold(head, self._parameters):
            return held
        raise ValueError(
            'On several ranks, weight_decay="auto" needs a loss that is a sum or a mean over the '
            "rows. Pass such a loss, or a number for the decay."
        )


def _folds(head: Head, warner: Warner) -> list[_Fold]:
    """Give one fold of five, or all if one would have too few rows outside the largest class.

    There is none if each class has only one row.
    """
    task = head.task
    ranks = head.task.ranks
    labels = labels_of(head.task)
    sizes = torch.ones(task.size) if labels is None else labels.unique(return_counts=True)[1]
    # With so few rows in each class, a fold takes one of each, which keeps the classes even.
    count = _FOLDS if labels is None else min(_FOLDS, max(2, int(sizes.max())))
    count = ranks.first(count)
    places = folds_of(task, [head.features], count)
    if task.total < _FOLDS and labels is None:
        raise ValueError(
            f'weight_decay="auto" holds out a fifth of the rows, and {task.total} are too few. '
            "Pass a number, or validation."
        )
    (minority,) = ranks.sum(task.size - int(sizes.max()))
    is_scarce = minority < _FOLDS * _LEAST_MINORITY
    wanted = range(count) if is_scarce or count < _FOLDS else [count - 1]
    has_classes = ranks.all(labels is not None)
    folds = []
    for is_out in (places == fold for fold in wanted):
        if ranks.all(is_out.any()):
            kept, left_out = (mask.nonzero()[:, 0].to(task.y.device) for mask in (~is_out, is_out))
            fold = _Fold(
                head.on(kept), TableLoss(task.subset(task.rows_at(left_out)), None, warner)
            )
            if is_scarce and has_classes:
                fold = fold._replace(rows=head.on(left_out), doubt=0.5 / (minority + 1))
            folds.append(fold)
    return folds


def _undamped() -> HeadRun:
    """Each fit starts near its optimum, or under a strong decay, so its steps need no damping."""
    return HeadRun(HeadState(damping=Damping()))
