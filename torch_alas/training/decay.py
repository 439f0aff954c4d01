"""``weight_decay="auto"``: fitting a head under a series of decays, and then under the best."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.core.messages import LOG, Warner
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.data.holding_out import held_out_split
from torch_alas.data.partition import adds_rows_up
from torch_alas.heads.decay import DecayRange, vertex
from torch_alas.heads.detection import Head
from torch_alas.heads.holding import Held, hold
from torch_alas.heads.newton import SAMPLED, SECANT
from torch_alas.heads.separation import Damping
from torch_alas.heads.solver import HeadState
from torch_alas.report import StepKind
from torch_alas.step.take import Groups
from torch_alas.training.head import HeadRun, HeadStepper, is_for_head_solver
from torch_alas.training.hints import find_hints
from torch_alas.training.interface import Progress, Stepper
from torch_alas.training.model import ModelState, ModelStepper, trainable
from torch_alas.training.validation import HeldOutLoss, Measurements
from torch_alas.training.weights import Score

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


def one_group_each(params: Iterable[Any]) -> list[dict[str, Any]]:
    """So that each one's decay can be set alone."""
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
    """Where the search is.

    Attributes:
        decay, fit: The decay that is being fitted, and that fit's state.
        recent: That fit's last losses.
        losses: The held-out loss of each decay that has been judged.
        best: The decay with the best score, that score, and its weights.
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

    @property
    def chosen(self) -> float:
        """The decay that the model's weights belong to, if the run ends here."""
        return self.decay if self.is_last or self.best is None else self.best[0]


class DecayStepper(Stepper[DecayState]):
    """Without ``held_out`` rows, it holds out some of the task's, and the last fit has them all."""

    def __init__(
        self, head: Head, held_out: HeldOutLoss | None, groups: Groups, warner: Warner
    ) -> None:
        self._groups, self._warner, self._parameters = groups, warner, FlatParameters(groups)
        self._whole, self._training, task = head, head, head.task
        if held_out is None:
            kept, left_out = held_out_split(task, head.features)
            self._training = head.on(kept)
            held_out = HeldOutLoss(task.subset(task.rows_at(left_out)), None, warner)
        self._held_out, self._team = held_out, task.team
        self._is_summed, self._held = self._team.any(adds_rows_up(task)), self._hold(self._training)
        self._range = DecayRange.of(self._held.head, self._held.design)
        self._solver: tuple[Head, HeadStepper] | None = None

    def start(self) -> DecayState:
        task = self._whole.task
        hints = self._team.first(find_hints(task, [self._whole.layer.weight]))
        is_suited = is_for_head_solver(self._groups, task, hints)
        fit = ModelState(
            trainable(self._groups), hints, _undamped() if is_suited else None, None, True
        )
        # A metric that fails does so here, before any step.
        measurements = self._held_out.measure(self._held_out.start(), warns=False)[1]
        return DecayState(self._team.first(self._range.first), fit, measurements)

    def verdict(self, state: DecayState) -> str:
        return state.fit.reason if state.is_last else ""

    def finish(self, state: DecayState) -> None:
        """If the search is cut short, go back to its best fit."""
        if not state.is_last and state.best is not None:
            self._parameters.write(state.best[2])

    def step(self, state: DecayState) -> tuple[Progress, DecayState]:
        if not state.is_last and state.decay in state.losses:
            state = self._next_fit(state)
        progress, fit = self._stepper(state).step(state.fit)
        state, step = state._replace(fit=fit), progress.record
        if not state.is_last:
            return self._judged(progress, state)
        is_sampled = step.hessian == SAMPLED and step.kind is StepKind.NEWTON
        is_close = is_sampled and step.loss - step.new_loss < _FINISHED * step.loss
        if is_close and self._team.all(self._whole.holds(self._parameters)):
            progress, fit = progress._replace(reason="converged"), fit._replace(reason="converged")
        return progress, state._replace(fit=fit)

    def _judged(self, progress: Progress, state: DecayState) -> tuple[Progress, DecayState]:
        """Measure the held-out loss, if the fit has come close enough to its optimum."""
        step, head = progress.record, state.fit.head
        span, share = (1, _ROUGH) if head else (_GENERAL_STEPS, _FINISHED)
        share = share**2 if head and step.hessian == SECANT else share
        recent = (*state.recent, step.loss)[-span:]
        gain = recent[0] - step.new_loss if len(recent) == span else math.inf
        gain = min(gain, head.newton_gain) if head else gain
        if not (progress.reason or gain < share * abs(step.new_loss)):
            return progress, state._replace(recent=recent)
        # The slope's scale is the surer, as the loss may hold a constant.
        slope = self._range.slope(head.solver if head and not state.fit.batches else None)
        scale = self._team.first(slope.scale)
        if not (progress.reason or gain < share * scale):
            return progress, state._replace(recent=recent)
        score, measurements = self._held_out.measure(state.measurements)
        LOG.info("A decay of %.3g gives a held-out loss of %.6g.", state.decay, score.loss)
        losses, best = state.losses | {state.decay: score.loss}, state.best
        if score.beats(best and best[1]):
            best = state.decay, score, self._parameters.read()
        rows = self._held_out.task.total / progress.rows if self._is_summed else 1.0
        level = _LEVEL * min(abs(score.loss), rows * scale)
        following = self._team.first(self._range.after(state.decay, losses, slope, level))
        state = state._replace(
            measurements=measurements, losses=losses, best=best, following=following
        )
        return Progress(step, progress.rows, score=score), state

    def _next_fit(self, state: DecayState) -> DecayState:
        head = state.fit.head and HeadRun(state.fit.head.solver)
        decay = state.following
        if is_last := decay is None:
            self.finish(state)
            decay, training, whole = state.chosen, self._training, self._whole
            if state.best and state.best[1].metric is None:  # A metric need not be smooth.
                decay = vertex(state.losses, decay)
            # The prior on the weights stays the same, so a mean over more rows wants less decay.
            decay *= 1 if self._is_summed else training.task.total / whole.task.total
            head = head if whole is training else head and _undamped()
            LOG.info("The chosen decay is %.3g.", decay)
        assert decay is not None
        fit = state.fit._replace(head=head, batches=None, reason="")
        return state._replace(decay=decay, fit=fit, recent=(), is_last=is_last)

    def _stepper(self, state: DecayState) -> ModelStepper:
        head = self._whole if state.is_last else self._training
        groups = [
            {**group, "weight_decay": state.decay}
            if group["params"][0] is head.layer.weight
            else group
            for group in self._groups
        ]
        if state.fit.head and not (self._solver and self._solver[0] is head):
            held = self._held if head is self._training else self._hold(head)
            self._solver = head, HeadStepper(head, held, groups, self._warner)
        return ModelStepper(head.task, groups, self._warner, self._solver and self._solver[1])

    def _hold(self, head: Head) -> Held:
        if held := hold(head, self._parameters):
            return held
        raise ValueError(
            'On several ranks, weight_decay="auto" needs a loss that is a sum or a mean over the '
            "rows. Pass such a loss, or a number for the decay."
        )


def _undamped() -> HeadRun:
    """Each fit starts near its optimum, or under a strong decay, so its steps need no damping."""
    return HeadRun(HeadState(damping=Damping()))
