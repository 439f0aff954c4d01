"""Which kind of step `ALAS.step` takes: one from the batch's own curvature, or a whitened one."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import nan
from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.core.box import box_of
from torch_alas.core.messages import LOG
from torch_alas.core.options import PUBLISHED, Options, read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.adaptive import whitening
from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.plan import Plan, Reason
from torch_alas.engine.batch.variant import may_be_published
from torch_alas.engine.closures.graph import NoSecondDerivative
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.objective.ranks import BatchRanks, NotApplicable
from torch_alas.engine.step import hosts
from torch_alas.engine.step.state import Route, State
from torch_alas.engine.step.take import Groups, Taken, TooFewRows, take_step
from torch_alas.engine.whitened.job import Job, look_at, survey_within
from torch_alas.engine.whitened.repeats import CONFIRMATIONS, Repeats
from torch_alas.engine.whitened.roles import roles_of
from torch_alas.engine.whitened.state import WhitenedState
from torch_alas.engine.whitened.step import WhitenedStep
from torch_alas.engine.whitened.weights import NetParameters, as_real
from torch_alas.report import StepKind, StepRecord, StepStatus

_NO_LOSS = StepRecord(StepKind.ZERO, StepStatus.SKIPPED, nan, nan, nan, None, 0.0, 0, 1, None)


class Call(NamedTuple):
    """The arguments of one step. ``tell`` gets its warnings."""

    groups: Groups
    closure: Closure
    hessian_closure: Closure | None
    tell: Callable[[Mapping[str, str]], None]
    process_group: Any
    weight: float


class Router:
    """The choice between the two kinds of step, with what it has found out about the groups.

    It keeps only what it could find again, so it is no part of a checkpoint.
    """

    def __init__(self) -> None:
        self._shared: list[Any] = []
        self._key: list[Any] = []
        self._job: Job | None = None
        self._weights: NetParameters | None = None

    def step(self, call: Call, state: State) -> Taken:
        """If it raises, the parameters and the buffers are as they were before."""
        self._read_groups(call.groups)
        before = state.for_layout(self._flat.layout)
        taken = self._step(call, before)
        after = taken.state
        if after.variant != before.variant and self._options.variant == "auto":
            LOG.info("From step %d, the variant is %r.", after.steps, after.variant)
        if after.route and after.is_whitened and after.route is not before.route:
            LOG.info("From step %d, steps are whitened: %s.", after.steps, after.route.value)
        return taken

    def _step(self, call: Call, state: State) -> Taken:
        options = self._options
        flat = self._flat
        is_open = options.variant == "auto" and state.variant != "adaptive"
        if is_open and not may_be_published(options, flat, bool(self._box)):
            state = state._replace(variant="adaptive")
        variant = state.variant if options.variant == "auto" else options.variant
        is_sampled = call.hessian_closure is not None
        if variant in PUBLISHED or not whitening.is_allowed(options, is_sampled):
            return _with_curvature(call, _unwhitened(state) if state.is_whitened else state)
        is_new = not (state.route or state.hessian)
        if variant and is_new and whitening.comes_first(flat):
            state = state._replace(route=Route.WHITENED)
        if state.is_whitened:
            return self._on_whitened_route(call, state)
        try:
            taken = _with_curvature(call, state, needs_rows=is_new)
        except TooFewRows:
            return _with_calls(
                self._on_whitened_route(call, _as_whitened(state, Route.WHITENED)), 1
            )
        except NoSecondDerivative:
            return self._on_whitened_route(call, _as_whitened(state, Route.NO_CURVATURE))
        if whitening.is_due(flat, taken.state.memory, taken.rows):
            return taken._replace(state=_as_whitened(taken.state, Route.WHITENED))
        return taken

    def _on_whitened_route(self, call: Call, state: State) -> Taken:
        job = self._job
        looks = 0
        if job is None:
            ranks = BatchRanks(call.process_group, call.weight, self._flat)
            job = look_at(call.closure, self._flat, self._box, ranks, not state.audited)
            self._job = job
            looks = 1
        if job is None:
            return _skipped(self._flat, state)
        if state.route is Route.WHITENED:
            is_first = state.whitened is None and state.memory.plan is None
            if is_first and job.uses_derivatives and whitening.may_be_pinn(self._flat):
                return _with_calls(self._step(call, _unwhitened(state)), looks)
            is_open = job.is_plain_squares and state.whitened and not state.whitened.is_edited
            if is_open and (plan := whitening.gauss_newton_plan(self._flat, state.memory)):
                with suppress(NotApplicable, NoSecondDerivative):
                    return _gauss_newton(call, state, plan)
                state = _with_plan(state, plan._replace(has_left_gauss_newton=True))
        return _with_calls(self._whitened(call, state, job), looks)

    def _whitened(self, call: Call, state: State, job: Job) -> Taken:
        flat = self._flat
        repeats = Repeats(1 if state.memory.plan is None else CONFIRMATIONS)
        weights, own = self._prepared(job, state.whitened, repeats)
        watches = state.route is Route.WHITENED and self._suits_fixed_batch
        ranks = BatchRanks(job.group, call.weight, flat)
        step = WhitenedStep(call.closure, weights, job, ranks, own, watches)
        stepped = step.take(self._options.lr, call.tell)
        if stepped is None:
            return _with_calls(self._step(call, _unwhitened(state)), step.calls)
        record = stepped.record
        memory = state.memory
        if job.is_plain_squares:
            memory = memory.seeing(record.loss)._replace(steps=memory.steps + 1)
        if ranks.weight and not job.survey.has_loss:  # This rank had no rows when it was surveyed.
            self._job = job._replace(survey=survey_within(call.closure, flat, self._box, False))
        if record.status is StepStatus.ACCEPTED:
            state = state._replace(whitened=stepped.state, memory=memory)
        return Taken(record, state.after(record, None, audited=True), stepped.loss, stepped.notes)

    def _prepared(
        self, job: Job, own: WhitenedState | None, repeats: Repeats
    ) -> tuple[NetParameters, WhitenedState]:
        if own is None:
            roles = roles_of(as_real(self._flat.tensors), job.depths)
            self._weights = NetParameters(self._flat, self._box, roles)
            return self._weights, WhitenedState.start(self._weights, job, repeats)
        if self._weights is None:
            self._weights = NetParameters(self._flat, self._box, own.roles)
        is_beside = own.offsets[0].device == self._flat.device
        is_beside &= own.offsets[0].dtype == self._flat.dtype
        return self._weights, own if is_beside else own.beside(self._weights)

    def _read_groups(self, groups: Groups) -> None:
        """Reading them takes as long as a small net's step, so it is done when they change."""
        shared = [group[name] for group in groups for name in Options._fields]
        shared = [each.item() if isinstance(each, Tensor) else each for each in shared]
        if shared != self._shared:
            self._options = read_options(groups)
            self._shared = shared
        key: list[Any] = [(group["weight_decay"], id(group["bounds"])) for group in groups]
        tensors = [p for group in groups for p in group["params"]]
        key += [(id(p), p.requires_grad and (p.dtype, p.device)) for p in tensors]
        if key != self._key:
            read_options(groups)
            self._flat = FlatParameters(groups)
            self._box = box_of(groups, self._flat)
            self._suits_fixed_batch = whitening.suits_fixed_batch(self._flat)
            self._held = [group["bounds"] for group in groups]  # So that no other takes its id.
            is_same = key[len(groups) :] == self._key[len(groups) :]
            self._key = key
            self._job = self._job if is_same else None
            self._weights = None


def _with_curvature(call: Call, state: State, needs_rows: bool = False) -> Taken:
    step = partial(take_step, tell=call.tell, process_group=call.process_group, weight=call.weight)
    return step(call.groups, state, call.closure, call.hessian_closure, needs_rows=needs_rows)


def _gauss_newton(call: Call, state: State, plan: Plan) -> Taken:
    """Only this first step raises if the ``plan`` is refused. Later ones fall back as usual."""
    fresh = _unwhitened(state)._replace(memory=state.memory)
    taken = _with_curvature(call, _with_plan(fresh, plan))
    return taken._replace(
        state=_with_plan(taken.state, plan._replace(reason=Reason.SMALL_RESIDUALS))
    )


def _with_plan(state: State, plan: Plan) -> State:
    return state._replace(memory=state.memory._replace(plan=plan))


def _as_whitened(state: State, route: Route) -> State:
    """Of the local models' memory, only what chooses among them is kept."""
    memory = Memory(state.memory.steps, trend=state.memory.trend, plan=state.memory.plan)
    return state._replace(route=route, memory=memory)


def _unwhitened(state: State) -> State:
    fresh = State(state.steps, state.last_step, state.layout)
    return fresh._replace(variant="adaptive", route=Route.CURVATURE)


def _skipped(flat: FlatParameters, state: State) -> Taken:
    if not (state.audited or state.hessian):
        hosts.refuse_lasting_absence(flat.tensors, state.steps)
    record = replace(_NO_LOSS, hessian=state.hessian, variant="adaptive")
    return Taken(record, state.after(record, None, state.audited), None, {})


def _with_calls(taken: Taken, calls: int) -> Taken:
    """Count further ``calls`` of the closure in a step's record."""
    if not calls:
        return taken
    record = replace(taken.record, closure_calls=taken.record.closure_calls + calls)
    return taken._replace(record=record, state=taken.state._replace(last_step=record))
