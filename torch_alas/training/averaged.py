"""``weight_decay="auto"`` beyond heads: small batches, the evidence's decay, averaged weights."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive import plan
from torch_alas.adaptive.models.kronecker import KroneckerState
from torch_alas.core.devices import widen
from torch_alas.core.messages import LOG, Warner
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.data.partition import Coupling, Splitter
from torch_alas.data.task import Partition, Task
from torch_alas.report import StepStatus
from torch_alas.step.take import Groups
from torch_alas.training import evidence
from torch_alas.training.batches import BatchState, BatchStepper
from torch_alas.training.evidence import Reading
from torch_alas.training.hints import Hints, find_hints
from torch_alas.training.interface import Progress, Stepper
from torch_alas.training.model import trainable
from torch_alas.training.validation import evaluating
from torch_alas.training.weights import Trained, Weights

# The batch stays at this multiple of the root of the rows, and at most this share of them. Its
# noise finds weights that generalise better than all the rows do, and the average then removes it.
_BATCH_PER_ROOT, _BATCH_SHARE = 7, 0.25
_FEWEST_ROWS, _MOST_ROWS = 32, 1024  # A larger batch costs more than it gains.
_AMPLE = 100  # With this many rows for each parameter, noise only holds the fit back.
_TAIL = 8  # The average leans on about the last eighth of the run.
_WARM_UP = 20  # Steps with no decay. Before any fit, all the signal would pass for noise.
_EVERY = 10  # Steps between changes of the decay, as between measurements of the factors.
_RATE = 0.3  # The share of the way that it then moves, in logarithms, since the weights lag.
_SAMPLED_ROWS = 4000  # On these the average's loss is watched.
# The run ends once that loss has fallen by under `_SETTLED` of its scale while the steps grew by
# `_LATER`. The first look is late enough for a net to have left its first plateau. More
# rows support a finer fit, so it also waits for as many steps as a batch has rows.
_FIRST_LOOK, _LATER, _SETTLED = 400, 1.4, 0.02
# A model with many free directions for each observation goes on gaining by fitting the noise. So
# this multiple of that ratio is added to `_SETTLED`.
_OVERFIT = 0.5


@saved
class AveragedState(NamedTuple):
    """Between steps, the model holds the ``average``.

    Attributes:
        trainable: As in `ModelState`.
        is_factored: The steps are to be Kronecker's.
        chosen, freedom: The decay, and how many directions it leaves to the data.
        iterate: The weights that the next step starts from.
        watched: The steps at the last look at the average, and its loss then.
    """

    trainable: tuple[bool, ...] = ()
    hints: Hints = Hints()
    is_factored: bool = False
    batches: BatchState | None = None
    chosen: float = 0.0
    freedom: float = 0.0
    steps: int = 0
    iterate: Weights | None = None
    average: Weights | None = None
    watched: tuple[int, float] = (0, math.nan)
    reason: str = ""


class AveragedStepper(Stepper[AveragedState]):
    """Each of the ``groups`` has one parameter. The task may be a draw from ``rows`` in all."""

    def __init__(
        self, task: Task, groups: Groups, trained: Trained, warner: Warner, rows: int = 0
    ) -> None:
        self._rows = max(rows, task.total)
        self._task, self._groups, self._trained, self._warner = task, groups, trained, warner

    def start(self) -> AveragedState:
        return AveragedState()

    def verdict(self, state: AveragedState) -> str:
        return state.reason if state.trainable == trainable(self._groups) else ""

    def finish(self, state: AveragedState) -> None:
        if state.average:
            self._trained.write(state.average)

    def step(self, state: AveragedState) -> tuple[Progress, AveragedState]:
        if state.trainable != trainable(self._groups):
            state = self._planned(state.chosen)
        if state.iterate:
            self._trained.write(state.iterate)
        progress, batches = self._step(state)
        state = state._replace(batches=batches, steps=state.steps + 1)
        # Steps on all the rows may end at an optimum, which no average can improve on.
        reason, iterate, decay = progress.reason, self._trained.read(), state.chosen
        share = 1.0 if reason else _TAIL / (state.steps + _TAIL - 1)
        if reason or (state.steps >= _WARM_UP and state.steps % _EVERY == 0):
            decay, freedom = self._next_decay(state, batches)
            state = state._replace(freedom=freedom)
        if progress.record.status is not StepStatus.NONFINITE:
            reason = reason if math.isclose(decay, state.chosen, rel_tol=_SETTLED) else ""
        average = _towards(state.average or iterate, iterate, share)
        self._trained.write(average)
        decay = state.chosen if reason else decay
        state = state._replace(chosen=decay, iterate=iterate, average=average, reason=reason)
        due = max(_FIRST_LOOK, self._batch_rows, _LATER * state.watched[0])
        if not reason and state.steps >= due:
            state = self._looked_at(state, batches)
        return progress._replace(reason=state.reason), state

    def _planned(self, decay: float) -> AveragedState:
        task, parameters, first = self._task, FlatParameters(self._groups), self._groups[0]
        is_free = (first["variant"], first["hessian"]) == (
            "adaptive",
            "auto",
        ) and not parameters.has_hooks
        is_scarce = task.total < _AMPLE * parameters.size
        is_factored = is_free and is_scarce and evidence.has_layers(task, parameters)
        is_factored, hints = task.team.first((is_factored, find_hints(task, parameters.tensors)))
        return AveragedState(trainable(self._groups), hints, is_factored, chosen=decay)

    def _step(self, state: AveragedState) -> tuple[Progress, BatchState]:
        decayed, method = self._decayed(), {"hessian": plan.KRONECKER} if state.is_factored else {}
        groups = [
            {**group, **method, "weight_decay": state.chosen}
            if group["params"][0] in decayed
            else {**group, **method}
            for group in self._groups
        ]
        stepper = BatchStepper(self._task, groups, self._warner, state.hints)
        batches = state.batches or self._kept_small(stepper.start(False, self._batch_rows))
        progress, batches = stepper.step(batches)
        # After a failure the batch grows as usual, so that all the rows have the last word.
        is_accepted = progress.record.status is StepStatus.ACCEPTED
        return progress, self._kept_small(batches) if is_accepted else batches

    def _kept_small(self, batches: BatchState) -> BatchState:
        if batches.method != plan.KRONECKER or batches.splitting.coupling is Coupling.TOTAL:
            return batches
        return batches._replace(size=self._batch_rows)

    @property
    def _batch_rows(self) -> int:
        size = self._task.total
        rows = min(_BATCH_PER_ROOT * math.sqrt(size), _BATCH_SHARE * size, _MOST_ROWS)
        return max(round(rows), _FEWEST_ROWS)

    def _decayed(self) -> set[Tensor]:
        """The weights that have no decay of the user's; with no matrix among them, all such."""
        free = [g["params"][0] for g in self._groups if not g["has_own_decay"]]
        free = [each for each in free if each.requires_grad]
        return {each for each in free if each.dim() > 1} or set(free)

    def _next_decay(self, state: AveragedState, batches: BatchState) -> tuple[float, float]:
        task, parameters, decayed = self._task, FlatParameters(self._groups), self._decayed()
        places = [place for place, each in enumerate(parameters.tensors) if each in decayed]
        if not places:
            return 0.0, 0.0
        chunks = self._sample(batches, self._batch_rows, state.steps)
        factors = batches.optimizer.memory.state(KroneckerState).factors
        if factors.values:
            spectra = evidence.factored_spectra(factors, len(parameters.tensors), places)
        else:
            spectra = evidence.diagonal_spectra(task, chunks, parameters, places)
        reading = self._reading(batches, chunks)
        square = _total([parameters.tensors[place].detach().square() for place in places])
        old = state.chosen or reading.decay(self._rows, 1.0, square)  # It rises from a weak one.
        freedom = _total([each / (each + old) for each in spectra])
        new = reading.decay(self._rows, freedom, square)
        old, new, freedom = task.team.first((old, new, freedom))
        if not (old > 0 and 0 < new < math.inf):
            return state.chosen, state.freedom
        return old * (new / old) ** _RATE, freedom

    def _looked_at(self, state: AveragedState, batches: BatchState) -> AveragedState:
        with evaluating(self._task.model):
            reading = self._reading(batches, self._sample(batches, _SAMPLED_ROWS, seed=0))
        LOG.info("At a decay of %.3g, the average's loss is %.6g.", state.chosen, reading.loss)
        scale = min(abs(reading.loss), reading.temperature)  # The loss may hold a constant.
        fitted = state.freedom / (self._rows * reading.outputs)
        is_settled = state.watched[1] - reading.loss <= (_SETTLED + _OVERFIT * fitted) * scale
        reason = "converged" if is_settled else ""
        return state._replace(watched=(state.steps, reading.loss), reason=reason)

    def _reading(self, batches: BatchState, chunks: Partition) -> Reading:
        """On all the ranks."""
        own, total = (
            Reading.on(self._task, chunks),
            partial(Splitter(self._task, None).value, batches.splitting),
        )
        found = own._replace(loss=total(own.loss), temperature=total(own.temperature))
        return self._task.team.first(found)

    def _sample(self, batches: BatchState, count: int, seed: int) -> Partition:
        splitter, splitting = Splitter(self._task, None), batches.splitting
        if splitting.coupling is Coupling.TOTAL and splitting.whole:
            return splitting.whole
        rows = self._task.shuffled(torch.Generator().manual_seed(seed))[: self._task.own(count)]
        return splitter.batch(splitting, rows)


def _total(tensors: Sequence[Tensor]) -> float:
    return torch.stack([widen(each.sum()) for each in tensors]).sum().item()


def _towards(average: Weights, iterate: Weights, share: float) -> Weights:
    """Buffers are averaged too, so that a batch norm's statistics suit the weights."""

    def moved(old: Tensor, new: Tensor) -> Tensor:
        dtype = torch.promote_types(new.dtype, torch.float32)  # Half precision would not move.
        return old.to(dtype).lerp(new.to(dtype), share)

    def mixed(old: Tensor, new: Tensor) -> Tensor:
        is_number = new.is_floating_point() and old.shape == new.shape and not new.is_sparse
        # A mask may hold infinities, which stay as they are.
        return torch.where(old == new, new, moved(old, new)) if is_number else new

    parameters = {i: moved(average.parameters[i], new) for i, new in iterate.parameters.items()}
    return Weights(parameters, list(map(mixed, average.buffers, iterate.buffers)))
