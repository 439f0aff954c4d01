"""One step for nets. If it raises, or its batch is not finite, it has changed nothing."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core import advice, foreach
from torch_alas.engine.closures import diagnostics, kernels, wrappers
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.objective.ranks import BatchRanks
from torch_alas.engine.whitened.average import Average
from torch_alas.engine.whitened.job import Job
from torch_alas.engine.whitened.lengths import Lengths
from torch_alas.engine.whitened.repeats import Repeats
from torch_alas.engine.whitened.sampling import Sample
from torch_alas.engine.whitened.state import WhitenedState
from torch_alas.engine.whitened.update import Update
from torch_alas.engine.whitened.weights import NetParameters
from torch_alas.report import StepKind, StepRecord, StepStatus

NAME = "whitened"
_VISIBLE = 30  # Roundings of the loss that a trial's gain must span, to say anything of curvature.
_EDITS_EVERY = 3  # Searches between looks for the user's edits, which take a pass over the weights.
_RETREAT = 0.3  # What is left of the lengths, once the fast weights have left the model's domain.


class Stepped(NamedTuple):
    """A step's record, the state if it was accepted, the closure's loss, and the warnings."""

    record: StepRecord
    state: WhitenedState
    loss: Tensor | None
    notes: Mapping[str, str]


class _Evaluation(NamedTuple):
    """What the batch has shown, before anything is decided.

    Attributes:
        loss, value, norm: The closure's own loss; the objective, and its gradient's norm.
        sums: The gradient, with those that were waiting.
        trials: For the head or the body, the slope along its direction and the objective there.
        earlier: What the objective was expected to be, or on a first step, is when run again.
        was_undone: The user has undone a part of the last step.
    """

    loss: Tensor | None
    value: float = math.nan
    norm: float = math.nan
    sums: Sequence[Tensor] = ()
    update: Update | None = None
    trials: Mapping[bool, Sequence[float]] = {}
    earlier: float = math.nan
    was_undone: bool = False

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.value) and math.isfinite(self.norm)


class WhitenedStep:
    """One step on one batch. `take` is called once.

    If it ``watches`` for a repeated batch, it looks for one now and then.
    """

    def __init__(
        self,
        closure: Closure,
        weights: NetParameters,
        job: Job,
        ranks: BatchRanks,
        state: WhitenedState,
        watches: bool,
    ) -> None:
        self._weights = weights
        self._job = job
        self._ranks = ranks
        self._state = state
        lengths = state.lengths
        self._updates = state.batches + 1 >= lengths.batches(state.heaviness)
        self._searches = self._updates and lengths.steps >= lengths.next_search
        self._watches = watches
        has_trials = self._searches or (watches and state.repeats.may_look)
        self._sample = Sample(closure, weights, job, ranks, has_trials)

    @property
    def calls(self) -> int:
        return self._sample.calls

    @torch.no_grad()
    def take(self, lr: float, tell: Callable[[Mapping[str, str]], None]) -> Stepped | None:
        """Take the step, or give None and change nothing if the batch has turned out to be fixed.

        ``tell`` gets the warnings while the step can still be undone, as they may be errors.
        """
        tensors = self._weights.flat.tensors
        held = [parameter.grad for parameter in tensors]
        self._average = Average(self._weights, self._weights.room)
        status = None
        try:
            stepped = self._step(lr)
            if stepped is not None:
                tell(stepped.notes)
                status = stepped.record.status
            return stepped
        finally:
            if status is not StepStatus.ACCEPTED:
                self._average.restore()
                self._sample.buffers.restore()
            if status is None or not self._sample.calls_backward:
                for parameter, gradient in zip(tensors, held, strict=True):
                    parameter.grad = gradient
            torch.clear_autocast_cache()

    def _step(self, lr: float) -> Stepped | None:
        found = self._evaluate_within_domain()
        if found.loss is None:
            return self._unmoved(StepStatus.SKIPPED, found)
        if not found.is_finite:
            return self._unmoved(StepStatus.NONFINITE, found)
        if lr == 0:
            return self._unmoved(StepStatus.SKIPPED, found)
        state = self._state
        rounding = torch.finfo(found.loss.dtype).eps * abs(found.value)
        gap = abs(found.value - found.earlier)
        if not state.lengths.steps and not gap <= self._job.precision**0.6 * abs(found.value):
            raise RuntimeError(diagnostics.not_repeatable(found.value, found.earlier, draws=False))
        repeats = state.repeats.after(found.value, found.earlier, rounding)
        if self._watches and not repeats.wanted:
            return None
        lengths = state.lengths
        taken = {is_head: lr * self._length(is_head) for is_head in (False, True)}
        for is_head, (slope, trial) in found.trials.items():
            gain = state.lengths.reach * self._length(is_head) * slope
            if gain > 0:
                curvature = _curvature(gain, found.value - trial, rounding)
                lengths = lengths.steered(is_head, curvature, not all(self._weights.roles.is_head))
                lengths = lengths if is_head else lengths.recalling(gain, found.value)
                taken[is_head] /= max(1, curvature)  # A step that overshoots is cut at once.
        batches = state.batches + 1
        if found.update is None:
            self._average.restore()
            sums = list(found.sums) if state.batches else foreach.copies(found.sums)
            moved = state._replace(sums=sums, batches=batches)
        else:
            moved = found.update.applied(taken, lr * lengths.shrinkage * batches)
            moved = self._average.advance(moved, 1 - (1 - lengths.share) ** batches)
        lengths = lengths.after_search() if self._searches else lengths
        moved = self._finished(moved, lengths._replace(steps=lengths.steps + 1), repeats, found)
        record = self._record(StepKind.REGULARIZED_NEWTON, StepStatus.ACCEPTED, found, taken)
        return Stepped(record, moved, found.loss, self._sample.errors.notes)

    def _evaluate_within_domain(self) -> _Evaluation:
        """Evaluate the batch. If the model is defined only at the average, start again from it."""
        state = self._state
        if not state.lengths.steps:
            return self._evaluate()

        def at_average() -> _Evaluation:
            lengths = state.lengths
            lengths = lengths._replace(body=_RETREAT * lengths.body, head=_RETREAT * lengths.head)
            self._state = state._replace(lengths=lengths, fade=0.0)
            return self._evaluate()

        found: _Evaluation | None
        if self._ranks.group is None:
            found = self._sample.errors.attempt(self._evaluate, at_average)
        else:  # An error need not come on all the ranks.
            found = self._evaluate()
        if found is not None and (found.loss is None or found.is_finite):
            return found
        return at_average()

    def _evaluate(self) -> _Evaluation:
        """Queue all that the step needs on the device, and wait for it once."""
        weights = self._weights
        sample = self._sample
        edits = list[Tensor]()
        if self._state.origin is not None:
            self._state, *edits = self._average.without_undone(self._state)
        state = self._state
        self._to_gradient(is_at_start=not sample.calls)
        loss = sample.loss_and_gradient()
        if loss is None:
            return _Evaluation(None)
        own = weights.gradients()
        gradients = weights.decayed(own)
        sums = foreach.add(gradients, state.sums) if state.batches else gradients
        update = self._update(sums) if self._updates else None
        numbers = [weights.penalised(loss), *weights.norms(gradients)]
        earlier = state.repeats.expected if state.lengths.steps else sample.loss(self._to_gradient)
        numbers += edits if earlier is None else [earlier, *edits]
        tried = self._tried()
        if tried and sample.unclipped is not None:  # The slope is the loss's, and not as clipped.
            gradients = weights.decayed(foreach.mul(own, sample.unclipped / weights.norm(own)))
        for is_head in tried:
            assert update is not None
            numbers += self._trial(update, is_head, gradients)
        read = iter(self._ranks.read(*numbers))
        value = next(read)
        norm = math.hypot(*islice(read, len(own)))
        before = math.nan if earlier is None else next(read)
        was_undone = bool(edits and next(read))
        trials = {is_head: (next(read), next(read)) for is_head in tried}
        return _Evaluation(loss, value, norm, sums, update, trials, before, was_undone)

    def _update(self, sums: Sequence[Tensor]) -> Update:
        kind = self._weights.flat.device.type
        with torch.autocast(kind, enabled=False) if kernels.is_casting(kind) else nullcontext():
            return Update(self._weights, self._state, sums, self._average)

    def _tried(self) -> list[bool]:
        """The head comes first, as it is cheap to put back."""
        parts = sorted(set(self._weights.roles.is_head), reverse=True) if self._searches else []
        return [part for part in parts if len(parts) == 1 or self._state.lengths.tries(part)]

    def _length(self, is_head: bool) -> float:
        """A sum of several batches goes as far as their steps would, if they were independent."""
        state = self._state
        return state.lengths.of(is_head, self._sample.is_normalised) * math.sqrt(state.batches + 1)

    def _trial(self, update: Update, is_head: bool, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Give the slope, and the objective where the step would put the next gradient."""
        places, direction, slope = update.along(is_head, gradients)
        values = self._weights.values()
        own = [values[place] for place in places]
        before = foreach.copies(own) if is_head else []
        foreach.add_(own, direction, alpha=-self._state.lengths.reach * self._length(is_head))
        self._weights.clip_(values)
        loss = self._sample.loss(self._to_gradient)
        if before:
            foreach.copy_(own, before)
        return [slope, loss]

    def _to_gradient(self, is_at_start: bool = False) -> None:
        if not is_at_start:
            self._average.restore()
        self._average.shift(self._state, self._state.lengths.reach)

    def _finished(
        self, state: WhitenedState, after: Lengths, repeats: Repeats, found: _Evaluation
    ) -> WhitenedState:
        """See to the buffers, the ranks, and what the next step will look for."""
        lengths = self._state.lengths
        flat = self._weights.flat
        job = self._job
        if self._watches and repeats.looks(self._state.repeats):
            average = Average(self._weights, foreach.copies(self._weights.values()))
            average.shift(state, after.reach)
            repeats = repeats._replace(expected=self._sample.loss(self._to_gradient))
            average.restore()
        # The statistics were measured that far from the average, which moves only by its share.
        self._sample.buffers.retime(min(1.0, lengths.share / lengths.reach))
        if not job.rounds_alike or (job.group is not None and not lengths.steps):
            flat.write(self._ranks.agree(flat.read()))
        if job.wrapper is not None:
            wrappers.share_buffers(job.wrapper)
        is_due = self._searches and not lengths.searches % _EDITS_EVERY
        origin = self._average.origin() if is_due or found.was_undone else None
        return state._replace(
            lengths=after, repeats=repeats, origin=origin, is_edited=found.was_undone
        )

    def _unmoved(self, status: StepStatus, found: _Evaluation) -> Stepped:
        notes = {str(status): advice.NONFINITE} if status is StepStatus.NONFINITE else {}
        record = self._record(StepKind.ZERO, status, found, {False: 0.0, True: 0.0})
        return Stepped(record, self._state, found.loss, notes)

    def _record(
        self, kind: StepKind, status: StepStatus, found: _Evaluation, taken: Mapping[bool, float]
    ) -> StepRecord:
        return StepRecord(
            kind=kind,
            status=status,
            loss=found.value,
            new_loss=found.value,
            grad_norm=found.norm,
            min_eigenvalue=None,
            step_size=taken[all(self._weights.roles.is_head)],
            backtracks=0,
            closure_calls=self._sample.calls,
            hessian=NAME,
            variant="adaptive",
        )


def _curvature(gain: float, decrease: float, rounding: float) -> float:
    """Give the share of a trial's predicted ``gain`` that its ``decrease`` fell short by."""
    if max(gain, abs(decrease)) < _VISIBLE * rounding and math.isfinite(decrease):
        return 0.0
    return 1 - decrease / gain if math.isfinite(decrease) else math.inf
