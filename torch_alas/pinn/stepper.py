"""`solve`'s stepper. After each step it measures the terms, and lets all else follow them."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor, nn

from torch_alas.core.messages import LOG, Warner
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.adaptive.models.gauss_newton import GaussNewtonState
from torch_alas.engine.closures.nodes import leaves_below
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.step.take import Groups, take_step
from torch_alas.pinn.balance import Balance
from torch_alas.pinn.equations import PinnProblem
from torch_alas.pinn.held_out import HELD_OUT_POINTS, Candidate, HeldOut
from torch_alas.pinn.horizon import Horizon
from torch_alas.pinn.marching import Marcher
from torch_alas.pinn.measurement import Measurement
from torch_alas.pinn.noise import Noise, noisy_rows
from torch_alas.pinn.points import FIRST_POINTS, Points
from torch_alas.pinn.scales import gains, scales
from torch_alas.pinn.state import SolveState
from torch_alas.pinn.verdict import MET, Ending, judge, relative
from torch_alas.report import StepRecord, StepStatus, Term
from torch_alas.run.interface import Progress, Stepper
from torch_alas.run.weights import Score, Trained, Weights

_MOST_COEFFICIENTS = 15  # A larger tensor of unknowns is a field.
# The gains are measured again after these steps. A new tanh net is nearly linear, so its second
# derivatives' gain starts far too low, and a Poisson problem's error would be 6 times as large.
_REBALANCED = 16, 32, 64
_CHANGED = 10  # Conditions on random points do not move the same weights' loss by this factor.


class Request(NamedTuple):
    """What a call asks for.

    Attributes:
        time: The points' column that is time, if the horizon is to grow.
        may_end: It has no budget, so it ends once the held-out loss is level.
        trains_model: It has named no parameters, so all must be the model's.
    """

    time: int | None
    is_balanced: bool
    may_end: bool
    trains_model: bool


class SolveStepper(Stepper[SolveState]):
    """`solve`'s steps. Creating it checks the ``problem`` on the ``first`` points."""

    def __init__(
        self,
        problem: PinnProblem,
        groups: Groups,
        trained: Trained,
        request: Request,
        first: Tensor,
    ) -> None:
        problem, self._per_point = problem.checked(first, FlatParameters(groups))
        self._problem = problem
        self._groups = groups
        self._trained = trained
        self._request = request
        self._first = problem.regular(first)
        self._marcher = Marcher(problem, trained, request.time or 0, request.is_balanced)
        # A step that fails only calls for other points, and the held-out loss judges a stall.
        tell = partial(Warner().tell, muted=(StepStatus.NO_DECREASE, "saturated"))
        self._take_step = partial(take_step, tell=tell, is_solving=True)
        # A coefficient is no weight of the net, and gets no decay.
        self._decayed = dict.fromkeys(p for p in FlatParameters(groups).tensors if p.dim() > 1)
        layers = (each for each in trained.model.modules() if isinstance(each, nn.Linear))
        weights = {p for layer in layers for p in layer.parameters()}
        self._has_coefficient = any(
            p.numel() <= _MOST_COEFFICIENTS and p not in weights
            for p in FlatParameters(groups).tensors
        )

    def start(self) -> SolveState:
        held_out, balance = self._afresh(self._problem.regular(self._problem.draw(HELD_OUT_POINTS)))
        state = SolveState(Points.of(self._first), held_out, balance, None)
        if self._request.time is None:
            return state
        if self._has_unknowns():  # Measurements at later times would pull them away.
            return self._marcher.on_whole(state)
        return state._replace(horizon=Horizon(held_out.last.weights))

    def resume(self, state: SolveState) -> None:
        """``draw`` may have a generator of its own, which only the same calls can bring forward."""
        for count in state.points.draws:
            for sampler in self._problem.samplers:
                sampler(count)

    def verdict(self, state: SolveState) -> str:
        is_over = state.held_out.is_level and not (state.horizon or state.balance.is_settling)
        return "validation" if self._request.may_end and is_over else ""

    def finish(self, state: SolveState) -> None:
        self._trained.write(self._result(state)[0])

    def step(self, state: SolveState) -> tuple[Progress, SolveState]:
        rows = len(state.points.values)
        record, found, state = self._stepped(self._rebalanced(state))
        if len(found.held_out) != len(state.balance.gains):
            state = self._restarted(state)
        else:
            last = Candidate(self._trained.read(), found.held_out)
            state = state._replace(held_out=state.held_out.after(last, state.balance))
            if state.horizon:
                state = self._marcher.after(
                    state, found, self._scales(state, found, is_strict=True)
                )
            elif state.noise:
                state = self._with_noise(state, found, state.noise)
            else:
                state = self._watched(state, found)
            is_unweighted = state.causal and not (state.causal.rate or state.noise)
            if self._request.is_balanced and is_unweighted:
                state = self._marcher.with_causal_weights(state, partial(self._error, state, found))
        note = f"time={state.points.window.end:.3g}" if state.points.window else ""
        return Progress(record, rows, score=Score(sum(found.held_out)), note=note), state

    def judged(self, state: SolveState) -> tuple[tuple[Term, ...], Ending]:
        """Give the verdict on the run's result, with which the model is left.

        If the problem has changed since the best weights, the last stand.
        """
        has_changed = self._has_changed(state)
        weights, reached = self._result(state)
        self._trained.write(state.held_out.last.weights if has_changed and not reached else weights)
        state = self._restarted(state) if has_changed else state
        layers = state.optimizer.memory.layers
        model = self._trained.model
        ending = Ending(
            gains=state.balance.gains,
            is_level=state.held_out.is_level,
            is_saturated=bool(layers and layers.is_saturated),
            reached=reached,
            is_marching=state.is_marching,
            has_grown=bool(state.causal and state.causal.follows_growth),
            noisy=[f"conditions[{i}]" for i, n in enumerate(noisy_rows(self._problem, model)) if n],
        )
        return judge(self._problem, FlatParameters(self._groups), ending), ending

    def _result(self, state: SolveState) -> tuple[Weights, float | None]:
        """Give the weights to end with, and if they are a stretch's, the time they hold to."""
        horizon = state.horizon
        best = self._best(state).weights
        if horizon and horizon.solved and self._marcher.keeps_stretch(state, best):
            return horizon.weights, self._marcher.time_at(horizon.solved, state)
        return best, None

    def _has_unknowns(self) -> bool:
        """Say whether the equations rest on a parameter that no condition does."""
        with probing(self._first.device):
            terms = self._problem.terms(self._first)
            count = self._problem.counts[0]
        inside, outside = (
            set().union(*(leaves_below(term.grad_fn) for term in part))
            for part in (terms[:count], terms[count:])
        )
        return bool(outside) and not (inside - outside).isdisjoint(self._trained.tensors)

    def _rebalanced(self, state: SolveState) -> SolveState:
        """Measure the gains again, if that is due and the steps are on the balanced loss."""
        held_out = state.held_out
        is_plain = not (state.is_marching or state.balance.detour or state.noise)
        if not (held_out.loss_pace.steps in _REBALANCED and is_plain and self._request.is_balanced):
            return state
        found = gains(self._problem, _some(held_out.points), FlatParameters(self._groups))
        if len(found) != len(held_out.last.losses):  # A callback has changed the problem.
            return state
        return state._replace(balance=state.balance.with_gains(found, held_out.last.losses))

    def _stepped(self, state: SolveState) -> tuple[StepRecord, Measurement, SolveState]:
        """Take one step, and give its record in the user's own loss, and the next step's points."""
        problem = self._posed(state)
        totals = list[Tensor]()
        groups = self._groups
        weights = state.balance.weights if self._request.is_balanced else []
        if noise := state.noise:
            weights = list(noise.weights)
            groups = [
                {**group, "params": [p], "weight_decay": noise.decay * (p in self._decayed)}
                for group in groups
                for p in group["params"]
            ]
        closure = partial(problem.loss, state.points.values, weights, totals.append)
        taken = self._take_step(groups, state.optimizer, closure)
        record = taken.record
        pool, points = state.points.pool(problem)
        found = Measurement.of(problem, state.held_out.points, pool, weights, totals)
        if not math.isfinite(record.loss):  # A point at which the residual is singular must go.
            points = points._replace(values=problem.regular(points.values))
        trained = record.new_loss - (noise.decay * self._square() / 2 if noise else 0)
        dimensions = taken.state.memory.state(GaussNewtonState).sketch.dimensions
        points = points.renewed(
            found, found.excess(weights, trained), sum(dimensions) / self._per_point
        )
        if weights:
            accepted = min(found.totals, key=lambda pair: abs(pair[0] - trained))
            record = replace(record, loss=found.totals[0][1], new_loss=accepted[1])
        return record, found, state._replace(points=points, optimizer=taken.state)

    def _square(self) -> float:
        return float(sum(p.detach().abs().square().sum() for p in self._decayed))

    def _noticed(self, state: SolveState, found: Measurement) -> Noise | None:
        """Give the way to fit any conditions that are held up by their noise."""
        losses = found.held_out
        sizes = self._scales(state, found)
        rows = [0] * len(found.table) + noisy_rows(self._problem, self._trained.model)
        rows = [n * (relative(*pair) > MET) for n, *pair in zip(rows, losses, sizes, strict=True)]
        return Noise.of(rows, losses, sizes, state.balance.weights) if any(rows) else None

    def _with_noise(self, state: SolveState, found: Measurement, noise: Noise) -> SolveState:
        """The last weights are the best, since a lower loss may only fit more of the noise."""
        held_out = state.held_out._replace(
            by_loss=state.held_out.last, by_merit=state.held_out.last
        )
        if not noise.holds(found.held_out):
            LOG.info("The conditions have been fitted further, so they hold no noise after all.")
            return state._replace(held_out=held_out, noise=None, balance=state.balance.resumed())
        sketch = state.optimizer.memory.state(GaussNewtonState).sketch
        noise = noise.after(found.held_out, sketch, self._square(), self._has_coefficient)
        return state._replace(held_out=held_out, noise=noise)

    def _watched(self, state: SolveState, found: Measurement) -> SolveState:
        """At a stall with a term unmet, take a detour to the minimum of the user's own loss."""
        losses = found.held_out
        balance = state.balance.after(found.held_out)
        state = state._replace(balance=balance)
        if (balance.is_stalled or self.verdict(state)) and self._has_changed(state):
            return self._restarted(state)
        if not balance.is_stalled:
            return state
        may_be_noisy = self._request.is_balanced and not balance.detour
        if may_be_noisy and (noise := self._noticed(state, found)):
            LOG.info("Some conditions are noisy measurements, so the net now gets a decay.")
            return state._replace(noise=noise)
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

    def _posed(self, state: SolveState) -> PinnProblem:
        if state.causal and state.causal.rate:
            return state.causal.applied(self._problem, self._marcher.column)
        return self._problem

    def _error(self, state: SolveState, found: Measurement) -> float:
        return max(map(relative, found.held_out, self._scales(state, found)))

    def _scales(
        self, state: SolveState, found: Measurement, is_strict: bool = False
    ) -> list[float]:
        parameters = FlatParameters(self._groups)
        points = _some(found.pool)
        return scales(self._posed(state), points, parameters, state.balance.gains, is_strict)

    def _has_changed(self, state: SolveState) -> bool:
        """Say whether the problem is no longer the one for which the best weights were chosen."""
        present = self._trained.read()
        best = self._best(state)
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
        return state._replace(held_out=held_out, balance=balance, causal=None, noise=None)

    def _afresh(self, points: Tensor) -> tuple[HeldOut, Balance]:
        first = Candidate(self._trained.read(), self._problem.losses(points))
        found = gains(self._problem, _some(points), FlatParameters(self._groups))
        return HeldOut.of(points, first), Balance(found)


def _some(points: Tensor) -> Tensor:
    """Take enough points for a scale, from all through a draw that may be sorted."""
    return points[:: max(1, len(points) // FIRST_POINTS)]
