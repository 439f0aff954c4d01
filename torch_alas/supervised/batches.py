"""The steps on a small model: the optimizer's, on batches that grow to the whole set."""

import math
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.box import box_of
from torch_alas.core.messages import LOG, Warner
from torch_alas.core.pace import fall, is_check_due
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.engine.adaptive import plan
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.closures.trials import error_of, is_out_of_memory
from torch_alas.engine.step.state import State
from torch_alas.engine.step.take import Groups, Taken, take_step
from torch_alas.report import StepRecord, StepStatus
from torch_alas.run.interface import Progress
from torch_alas.supervised.data.partition import Coupling, Splitter, Splitting
from torch_alas.supervised.data.task import MIN_ROWS, Chunk, Partition, Task
from torch_alas.supervised.hints import Hints, is_one_layer
from torch_alas.supervised.runaway import KEPT_POINTS, NO_MINIMISER, runs_off
from torch_alas.supervised.schedule import LEAP, Schedule
from torch_alas.supervised.start import start_where_finite

STALL_SHARE = 1e-3  # With ``eps``, its test is applied once the loss falls by under this share.
_STALL_STEPS = 10  # That fall is measured over enough steps for the damping to adapt.
_HESSIAN_SHARE = 0.2  # Curvature needs only this share of the rows that the gradient does.
_LINEAR_HESSIAN_ROWS = 15_000  # With this many, a linear model's Newton steps end in a handful.
_RANKS_APART = (
    "The rows interact in this model or loss, so the mean of the ranks' losses is not the loss on "
    "all the rows. Use a sum or a mean over the rows, or one process. To minimise that mean, write "
    "a loop with ALAS.step."
)
_OWN_STATISTICS = (
    "ALAS's fit normalises each rank's batch by its own statistics, as DistributedDataParallel "
    "does. Shuffle the rows between the ranks, so that those are alike."
)


@saved
class BatchState(NamedTuple):
    """What the steps on batches carry.

    Attributes:
        optimizer, method: The step's own state, and the curvature method that it has chosen.
        size: The rows in the next batch, as the `Schedule` counts them.
        unseen, generator: The rest of this epoch's rows, and the state that shuffles the next.
        check_batch, check_loss: Other rows, which show how much of a decrease carries over.
        whole_steps, losses, path: The steps on all the rows, and their last losses and weights.
        tests_tolerance: The loss has nearly stopped falling, so the test of ``eps`` now applies.
        is_on_plateau: The latest stationary steps are on one, which a published variant allows.
    """

    optimizer: State
    method: str
    splitting: Splitting
    size: float
    unseen: Tensor | None = None
    generator: Tensor | None = None
    check_batch: Partition | None = None
    check_loss: float = math.nan
    whole_steps: int = 0
    losses: tuple[float, ...] = ()
    path: tuple[Tensor, ...] = ()
    tests_tolerance: bool = False
    is_on_plateau: bool = False


class BatchStepper:
    """The optimizer's steps, on batches that grow.

    The optimizer's plan says which method runs, and this gives it its rows.
    """

    def __init__(self, task: Task, groups: Groups, warner: Warner, hints: Hints) -> None:
        self._task = task
        self._groups = groups
        self._warner = warner
        self._hints = hints
        self._parameters = FlatParameters(groups)
        self._splitter = Splitter(task, self._parameters)
        self._is_adaptive = groups[0]["variant"] == "adaptive"

    def start(self, is_whole: bool) -> BatchState:
        task = self._task
        parameters = self._parameters
        method = plan.EXACT
        if self._hints.is_linear or is_one_layer(parameters.tensors):
            start_where_finite(task, parameters, box_of(self._groups, parameters))
        if self._is_adaptive:
            method = plan.expected_method(self._groups[0]["hessian"], parameters)
        state = BatchState(State(), method, self._splitter.first_look(), task.total)
        if task.ranks.size > 1 and state.splitting.coupling is not Coupling.NONE:
            modules = task.model.modules()
            if not any(each.training and "BatchNorm" in type(each).__name__ for each in modules):
                raise ValueError(_RANKS_APART)
            self._warner.tell({"ranks": _OWN_STATISTICS})
        if is_whole or state.splitting.coupling is Coupling.TOTAL:
            return state
        return state._replace(size=self._schedule(state).first())

    def step(self, state: BatchState) -> tuple[Progress, BatchState]:
        drawn: list[Partition] = []
        try:
            return self._step(state, drawn)
        except Exception as error:
            # An error that comes from the choice of rows only ends the use of batches.
            is_split = state.splitting.coupling is not Coupling.TOTAL and self._task.ranks.size == 1
            values = (partial(self._task.value, each) for each in drawn)
            if is_out_of_memory(error) or not (
                is_split and any(error_of(v, "batches") for v in values)
            ):
                raise
        splitting = self._splitter.given_up(state.splitting, Coupling.TOTAL)
        return self._step(
            state._replace(splitting=splitting, size=self._task.total, check_batch=None), []
        )

    def _step(self, state: BatchState, drawn: list[Partition]) -> tuple[Progress, BatchState]:
        """``drawn`` collects the batches, in case one of them raises."""
        task = self._task
        schedule = self._schedule(state)
        rows = schedule.rows(state.size)
        if rows < task.total and schedule.is_measured and state.check_batch is None:
            check_batch, state = self._draw(state, rows, drawn)
            state = state._replace(
                check_batch=check_batch, check_loss=self._value(state, check_batch)
            )
        batch, state = self._draw(state, rows, drawn)
        curvature: Closure | None = None
        if count := self._curvature_rows(state, rows):
            sample, state = self._draw(state, count, drawn)
            curvature = self._closure(state, sample, self._hints.has_gauss_newton)
        # A batch with no usable row, or on which no step gains, only calls for a larger one.
        muted = () if rows == task.total else (StepStatus.NONFINITE, StepStatus.NO_DECREASE)
        groups = (
            [{**g, "patience": 0} for g in self._groups] if state.tests_tolerance else self._groups
        )
        closure = self._closure(state, batch)
        tell = partial(self._warner.tell, muted=muted)
        sharing: dict[str, Any] = {
            "process_group": task.ranks.group,
            "weight": state.splitting.share,
        }
        task.ranks.check()
        taken = take_step(groups, state.optimizer, closure, curvature, tell=tell, **sharing)
        chosen = taken.state.memory.plan
        after = state._replace(
            optimizer=taken.state, method=chosen.method if chosen else state.method
        )
        if rows < task.total:
            return Progress(taken.record, rows), self._grown(after, taken.record, state.method)
        reason, after = self._judged(after, taken, groups[0]["patience"])
        return Progress(taken.record, rows, reason), after

    def _closure(self, state: BatchState, chunks: Partition, with_output: bool = False) -> Closure:
        """A step averages the ranks' losses, so each rank's sum counts for them all."""
        count = self._task.ranks.size if state.splitting.is_summed else 1
        return self._task.closure(
            [Chunk(rows, count * share) for rows, share in chunks], with_output
        )

    def _value(self, state: BatchState, chunks: Partition) -> float:
        return self._splitter.value(state.splitting, self._task.value(chunks))

    def _schedule(self, state: BatchState) -> Schedule:
        rows_interact = state.splitting.coupling is not Coupling.NONE
        return Schedule(state.method, self._task.total, rows_interact, self._hints.is_linear)

    def _draw(
        self, state: BatchState, rows: int, drawn: list[Partition]
    ) -> tuple[Partition, BatchState]:
        if rows >= self._task.total:
            splitting = self._splitter.with_whole(state.splitting)
            assert splitting.whole is not None
            return splitting.whole, state._replace(splitting=splitting)
        unseen = state.unseen
        rows = self._task.own(rows)
        if unseen is None or len(unseen) < rows:
            generator = torch.Generator().manual_seed(0)
            if state.generator is not None:
                generator.set_state(state.generator)
            unseen = self._task.shuffled(generator)
            state = state._replace(generator=generator.get_state())
        drawn.append(self._splitter.batch(state.splitting, unseen[:rows]))
        return drawn[-1], state._replace(unseen=unseen[rows:])

    def _curvature_rows(self, state: BatchState, rows: int) -> int:
        """Count the rows of the Hessian's own sample, or give 0 if the batch serves."""
        is_linear = self._hints.is_linear
        memory = state.optimizer.memory
        count = max(_LINEAR_HESSIAN_ROWS if is_linear else MIN_ROWS, round(_HESSIAN_SHARE * rows))
        if state.splitting.coupling is Coupling.TOTAL or (is_linear and count >= rows):
            return 0
        if not self._is_adaptive or state.method != plan.EXACT:
            return 0
        now = plan.Situation(self._parameters, remaining=memory.trend.remaining)
        if rows == self._task.total and memory.plan and plan.is_near_zero(memory.plan, now):
            return 0  # A sample would keep the plan from Gauss-Newton, which goes furthest.
        return count

    def _grown(self, state: BatchState, record: StepRecord, last_method: str) -> BatchState:
        schedule = self._schedule(state)
        if record.status is not StepStatus.ACCEPTED:
            size = float(LEAP * schedule.rows(state.size))
        elif not schedule.is_measured:
            size = (
                schedule.grown(state.size, 1.0) if state.method == last_method else schedule.first()
            )
        elif state.check_batch is None:
            return state
        else:
            loss = self._value(state, state.check_batch)
            carried = (state.check_loss - loss) / (record.loss - record.new_loss)
            size = schedule.grown(state.size, carried)
            if size == state.size:
                return state._replace(check_loss=loss)
        if schedule.rows(size) == self._task.total:
            LOG.info("After step %d, the batch has all the rows.", state.optimizer.steps)
        return state._replace(size=size, check_batch=None)

    def _judged(
        self, state: BatchState, taken: Taken, patience: int | None
    ) -> tuple[str, BatchState]:
        """After a step on all the rows, give the reason to end there, if there is one."""
        record = taken.record
        reason = ""
        is_on_plateau = "plateau" in taken.notes or (state.is_on_plateau and taken.state.streak > 1)
        if record.status is not StepStatus.STATIONARY:
            reason = "" if record.status is StepStatus.ACCEPTED else "stalled"
        elif taken.state.converged or patience is None:
            reason = "stalled" if is_on_plateau else "converged"
        losses = (*state.losses, record.loss)[-_STALL_STEPS:]
        # ‖g‖ < ε alone would stop a small loss that is still falling fast.
        is_level = fall(losses[0], record.new_loss) < STALL_SHARE
        may_level = self._groups[0]["eps"] and patience is None and len(losses) == _STALL_STEPS
        state = state._replace(
            whole_steps=state.whole_steps + 1,
            losses=losses,
            tests_tolerance=state.tests_tolerance or bool(may_level and is_level),
            is_on_plateau=is_on_plateau,
        )
        if reason or is_check_due(state.whole_steps):
            splitting = self._splitter.confirmed(state.splitting)
            # If the coupling has changed, the steps were not on the user's objective.
            if splitting.coupling is not state.splitting.coupling:
                return "", state._replace(
                    splitting=splitting, optimizer=state.optimizer.restarted()
                )
            state = state._replace(splitting=splitting)
        return reason, self._watch_for_runaway(state, record, reason)

    def _watch_for_runaway(self, state: BatchState, record: StepRecord, reason: str) -> BatchState:
        parameters = self._parameters
        # A net's weights may grow without end while its function settles.
        if any(parameters.decays) or (parameters.is_net and not self._hints.is_linear):
            return state
        if record.step_size:
            state = state._replace(path=(*state.path, parameters.read())[-KEPT_POINTS:])
        loss_at = partial(self._loss_at, state)
        precision = torch.finfo(parameters.dtype).eps
        if reason == "converged" and runs_off(loss_at, state.path, precision):
            self._warner.tell({"no minimiser": NO_MINIMISER})
        return state

    def _loss_at(self, state: BatchState, x: Tensor) -> float:
        """Give the loss on all the rows.

        It is NaN outside the bounds, and where the loss raises.
        """
        parameters = self._parameters
        found = [math.nan]
        start = parameters.read()
        box = box_of(self._groups, parameters)
        whole = state.splitting.whole
        if whole is not None and (box is None or torch.equal(x, box.clip(x))):
            try:
                parameters.write(x)
                error_of(lambda: found.append(self._task.value(whole)))
            finally:
                parameters.write(start)
        return self._splitter.value(state.splitting, found[-1])
