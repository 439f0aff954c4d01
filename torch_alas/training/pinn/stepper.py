"""`solve`'s stepper. After each step it measures the terms, and lets all else follow them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_alas.adaptive.models.gauss_newton import GaussNewtonState
from torch_alas.core.messages import LOG, Warner
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.equations import Problem
from torch_alas.data.scales import gains, scales
from torch_alas.report import StepRecord, StepStatus
from torch_alas.step.take import Groups, take_step
from torch_alas.training.interface import Progress, Stepper
from torch_alas.training.pinn.balance import Balance
from torch_alas.training.pinn.held_out import HELD_OUT_POINTS, Candidate, HeldOut
from torch_alas.training.pinn.horizon import Horizon
from torch_alas.training.pinn.marching import Marcher
from torch_alas.training.pinn.measurement import Measurement
from torch_alas.training.pinn.points import FIRST_POINTS, Points
from torch_alas.training.pinn.state import SolveState
from torch_alas.training.pinn.verdict import MET, Ending, relative
from torch_alas.training.weights import Score, Trained

_CHANGED = 10  # Conditions on random points do not move the same weights' loss by this factor.


class Request(NamedTuple):
    """What a call asks for.

    Attributes:
        time: The points' column that is time, if the horizon is to grow.
        may_end: It has no budget, so it ends once the held-out loss is level.
    """

    time: int | None
    is_balanced: bool
    may_end: bool


class SolveStepper(Stepper[SolveState]):
    """It checks the ``problem`` on the ``first`` points."""

    def __init__(
        self, problem: Problem, groups: Groups, trained: Trained, request: Request, first: Tensor
    ) -> None:
        self._problem, self._groups, self._trained = problem, groups, trained
        self._per_point = problem.check(first, FlatParameters(groups))
        self._request, self._first = request, problem.regular(first)
        self._marcher = Marcher(problem, trained, request.time or 0)
        # A step that fails only calls for other points, and the held-out loss judges a stall.
        tell = partial(Warner().tell, muted=(StepStatus.NO_DECREASE, "saturated"))
        self._take_step = partial(
            take_step, groups, tell=tell, process_group=problem.team.group, is_solving=True
        )

    def start(self) -> SolveState:
        held_out, balance = self._afresh(self._problem.regular(self._problem.draw(HELD_OUT_POINTS)))
        horizon = None if self._request.time is None else Horizon(held_out.last.weights)
        return SolveState(Points.of(self._first), held_out, balance, horizon)

    def resume(self, state: SolveState) -> None:
        """``draw`` may have a generator of its own, which only the same calls can bring forward."""
        for count in state.points.draws:
            self._problem.sampler(count)

    def verdict(self, state: SolveState) -> str:
        is_over = state.held_out.is_level and not (state.horizon or state.balance.is_settling)
        return "validation" if self._request.may_end and is_over else ""

    def finish(self, state: SolveState) -> None:
        if state.horizon and not state.horizon.is_trial:
            self._trained.write(state.horizon.weights)
        else:
            self._trained.write(self._best(state).weights)

    def step(self, state: SolveState) -> tuple[Progress, SolveState]:
        rows, (record, found, state) = len(state.points.values), self._stepped(state)
        if len(found.held_out) != len(state.balance.gains):
            state = self._restarted(state)
        else:
            last = Candidate(self._trained.read(), found.held_out)
            state = state._replace(held_out=state.held_out.after(last, state.balance))
            if state.horizon:
                state = self._marcher.after(state, found, self._scales(state, found))
            else:
                state = self._watched(state, found)
            if self._request.is_balanced and state.tilt and not state.tilt.rate:
                state = self._marcher.tilted(state, partial(self._error, state, found))
        note = f"time={state.points.window.end:.3g}" if state.points.window else ""
        return Progress(record, rows, score=Score(sum(found.held_out)), note=note), state

    def ending(self, state: SolveState) -> Ending:
        """After `finish`. If the problem has changed since the best weights, the last stand."""
        horizon, layers, reached = state.horizon, state.optimizer.memory.layers, None
        is_marching = horizon is not None and not horizon.is_trial
        if horizon and is_marching:
            reached = self._marcher.time_at(horizon.solved, state) if horizon.solved else -math.inf
        if self._has_changed(state):
            if not is_marching:
                self._trained.write(state.held_out.last.weights)
            state = self._restarted(state)
        is_saturated = bool(layers and layers.is_saturated)
        return Ending(state.balance.gains, state.held_out.is_level, is_saturated, reached)

    def _stepped(self, state: SolveState) -> tuple[StepRecord, Measurement, SolveState]:
        """One step, with its record in the user's own loss, and the next step's points."""
        problem, totals = self._posed(state), list[Tensor]()
        weights = state.balance.weights if self._request.is_balanced else []
        closure = partial(problem.loss, problem.own(state.points.values), weights, totals.append)
        problem.team.check()
        taken = self._take_step(state.optimizer, closure)
        record, (pool, points) = taken.record, state.points.pool(problem)
        found = Measurement.of(problem, state.held_out.points, pool, weights, totals)
        if not math.isfinite(record.loss):  # A point at which the residual is singular must go.
            points = points._replace(values=problem.regular(points.values))
        dimension = sum(taken.state.memory.state(GaussNewtonState).sketch.dimensions)
        excess = found.excess(weights, record.new_loss)
        points = problem.team.first(points.renewed(found, excess, dimension / self._per_point))
        if weights:
            accepted = min(found.totals, key=lambda pair: abs(pair[0] - taken.record.new_loss))
            record = replace(record, loss=found.totals[0][1], new_loss=accepted[1])
        return record, found, state._replace(points=points, optimizer=taken.state)

    def _watched(self, state: SolveState, found: Measurement) -> SolveState:
        """At a stall with a term unmet, take a detour to the minimum of the user's own loss."""
        losses, balance = found.held_out, state.balance.after(found.held_out)
        state = state._replace(balance=balance)
        if (balance.is_stalled or self.verdict(state)) and self._has_changed(state):
            return self._restarted(state)
        if not balance.is_stalled:
            return state
        if balance.detour:
            if not balance.merit(losses) < balance.detour.merit:
                self._trained.write(balance.detour.start)
            return state.without_momentum()._replace(balance=balance.resumed())
        error = self._error(state, found)
        if self._request.is_balanced and MET < error < math.inf:
            LOG.info("A term is %.2g off, so the user's own weights are tried.", error)
            return state._replace(balance=balance.on_detour(losses, state.held_out.last.weights))
        return state._replace(balance=balance.resumed())

    def _best(self, state: SolveState) -> Candidate:
        return state.held_out.best(state.balance if self._request.is_balanced else None)

    def _posed(self, state: SolveState) -> Problem:
        if state.tilt and state.tilt.rate:
            return state.tilt.applied(self._problem, self._marcher.column)
        return self._problem

    def _error(self, state: SolveState, found: Measurement) -> float:
        return max(map(relative, found.held_out, self._scales(state, found)))

    def _scales(self, state: SolveState, found: Measurement) -> list[float]:
        parameters = FlatParameters(self._groups)
        return scales(self._posed(state), _some(found.pool), parameters, state.balance.gains)

    def _has_changed(self, state: SolveState) -> bool:
        """Whether the problem is no longer the one for which the best weights were chosen."""
        present, best = self._trained.read(), self._best(state)
        try:
            self._trained.write(best.weights)
            losses = self._posed(state).losses(state.held_out.points)
        finally:
            self._trained.write(present)
        if len(losses) != len(best.losses):
            return True
        low, high = sorted(map(state.balance.merit, (best.losses, losses)))
        return high > _CHANGED * low

    def _restarted(self, state: SolveState) -> SolveState:
        LOG.info("The problem has changed, so the best weights so far are forgotten.")
        held_out, balance = self._afresh(state.held_out.points)
        return state._replace(held_out=held_out, balance=balance, tilt=None)

    def _afresh(self, points: Tensor) -> tuple[HeldOut, Balance]:
        first = Candidate(self._trained.read(), self._problem.losses(points))
        found = gains(self._problem, _some(points), FlatParameters(self._groups))
        return HeldOut.of(points, first), Balance(found)


def _some(points: Tensor) -> Tensor:
    """Enough for a scale, from all through a draw that may be sorted."""
    return points[:: max(1, len(points) // FIRST_POINTS)]
