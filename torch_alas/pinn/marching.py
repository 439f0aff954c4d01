"""Moving the model and its points with the `Horizon`, and setting the `CausalWeights`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.messages import LOG
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.closures.trials import error_of
from torch_alas.engine.step.state import State
from torch_alas.pinn.balance import Balance
from torch_alas.pinn.causal import CausalWeights
from torch_alas.pinn.equations import PinnProblem
from torch_alas.pinn.held_out import HeldOut
from torch_alas.pinn.horizon import Horizon
from torch_alas.pinn.measurement import Measurement
from torch_alas.pinn.points import FIRST_POINTS, Points, Window
from torch_alas.pinn.state import SolveState
from torch_alas.pinn.verdict import MET, relative
from torch_alas.run.weights import Trained, Weights

# A condition may be this many times further off than an equation. It may hold noise, or lie beyond
# the horizon, and it stays in the loss in any case.
_LENIENCE = 10
_ROUGH = 0.1  # A first stretch that stays further off has gained nothing by being short.
_GROWN = 30  # A solution that grows less keeps its start under equal weights.
_SAFE = 1e-5  # An error so small is on the right branch, and falls faster with equal weights.


class Marcher(NamedTuple):
    """The rules that move a run through time, which is the points' ``column``."""

    problem: PinnProblem
    trained: Trained
    column: int
    is_balanced: bool

    def after(self, state: SolveState, found: Measurement, scales: Sequence[float]) -> SolveState:
        """Grow the horizon if its stretch is solved, and go back if that has failed."""
        assert state.horizon is not None
        errors = list(map(relative, found.on_pool, scales))
        count = self.problem.counts[0]
        error = max(errors[:count] + [each / _LENIENCE for each in errors[count:]])
        rows = zip(found.table[:count], scales, strict=False)
        squares = sum(row / scale**2 for row, scale in rows)
        assert isinstance(squares, Tensor)
        squares = squares[self._times(state).argsort().to(squares.device)]
        held_out = state.held_out
        horizon = state.horizon.after(error, state.balance.merit(found.held_out))
        if horizon.is_useless and not error < _ROUGH and state.trial is not None:
            LOG.info("A short time is no easier, so the steps on the whole domain go on.")
            weights, points, optimizer = state.trial
            self.trained.write(weights)
            points = points._replace(draws=state.points.draws)
            return self.on_whole(state._replace(points=points, optimizer=optimizer))
        if not horizon.may_grow(error):
            state = state._replace(horizon=horizon)
            return self._gone_back(horizon, state) if horizon.must_go_back else state
        if horizon.share == 1:  # A faded solution from the trial must not count as the best.
            return self.on_whole(
                state._replace(held_out=HeldOut.of(held_out.points, held_out.last))
            )
        scale = max(
            s / math.sqrt(g) for s, g in zip(scales[:count], state.balance.gains, strict=False)
        )
        if scale and error < _ROUGH:
            horizon = horizon._replace(scale=horizon.scale or scale)
            state = self._following(scale / horizon.scale, horizon, state)
        return self._moved_to(horizon.grown(error, self.trained.read(), squares.tolist()), state)

    def on_whole(self, state: SolveState) -> SolveState:
        """Leave the horizon for good."""
        causal = state.causal or CausalWeights(self.time_at(0, state), self.time_at(1, state))
        return state._replace(horizon=None, trial=None, causal=causal)

    def keeps_stretch(self, state: SolveState, other: Weights) -> bool:
        """Say whether the last stretch's weights likely beat ``other`` ones on all the time.

        The stretch's are right so far, so the two differ there by the others' error. That is taken
        to go on. Beyond the stretch, they differ by the stretch's own error too.
        """
        assert state.horizon is not None
        if state.causal and state.causal.follows_growth:  # The others have lost the seed.
            return True
        outputs = []
        for weights in other, state.horizon.weights:
            self.trained.write(weights)
            outputs.append(self._outputs(state))
        if outputs[0] is None or outputs[1] is None:
            return state.horizon.solved > 1 / 2
        squares = (outputs[0] - outputs[1]).square().sum(1)
        return bool(2 * squares[: round(state.horizon.solved * len(squares))].sum() > squares.sum())

    def with_causal_weights(self, state: SolveState, error: Callable[[], float]) -> SolveState:
        """Weigh early times more, once, if errors grow in time and the residuals have settled."""
        causal = state.causal
        held_out = state.held_out
        assert causal is not None
        causal = causal.after(self._outputs(state))
        if not (causal.wanted and _SAFE < error() <= MET):
            return state._replace(causal=causal)
        LOG.info("Errors grow in time, so early times get e^%.2g times the weight.", causal.wanted)
        causal = CausalWeights(causal.first, causal.last, causal.wanted)
        losses = causal.applied(self.problem, self.column).losses(held_out.points)
        held_out = HeldOut.of(held_out.points, held_out.last._replace(losses=losses))
        return state._replace(
            causal=causal, held_out=held_out, balance=Balance(state.balance.gains)
        )

    def time_at(self, share: float, state: SolveState) -> float:
        """Give the time before which that ``share`` of the domain lies."""
        times = self._times(state).sort()[0]
        return times[min(round(share * len(times)), len(times) - 1)].item()

    def _following(self, growth: float, horizon: Horizon, state: SolveState) -> SolveState:
        """Weigh each time by the solution's size there, once that has had much ``growth``.

        Otherwise a net would give up a tiny seed, to be spared the outbreak that comes of it.
        """
        if not (self.is_balanced and growth > (1 if state.causal else _GROWN)):
            return state
        rate = math.log(growth) + (state.causal.rate if state.causal else 0)
        first = self.time_at(0, state)
        last = self.time_at(horizon.share, state)
        return state._replace(causal=CausalWeights(first, last, rate, follows_growth=True))

    def _gone_back(self, horizon: Horizon, state: SolveState) -> SolveState:
        if horizon.is_trial:  # Neither its damping nor its number of points suits a new start.
            trial = self.trained.read(), state.points, state.optimizer
            points = Points.of(state.points.values[:FIRST_POINTS], state.points.draws)
            state = state._replace(optimizer=State(), points=points, trial=trial)
        self.trained.write(horizon.weights)
        return self._moved_to(horizon.shortened(), state.without_momentum())

    def _moved_to(self, horizon: Horizon, state: SolveState) -> SolveState:
        end = self.time_at(horizon.share, state) if horizon.share < 1 else math.inf
        LOG.info("The horizon is now %.4g.", end)
        window = Window(self.column, -math.inf, end, horizon.share)
        return state._replace(horizon=horizon, points=state.points.within(self.problem, window))

    def _outputs(self, state: SolveState) -> Tensor | None:
        """Give the model's at the held-out points, in the order of time, if it can take them."""
        points = self.problem.split(state.held_out.points)[0]
        found = list[Tensor]()
        points = points[self._times(state).argsort()]
        with torch.no_grad(), probing(points.device):
            error_of(lambda: found.append(widen(self.trained.model(points).real)))
        return found[0].reshape(len(points), -1) if found else None

    def _times(self, state: SolveState) -> Tensor:
        points = state.held_out.points
        return points.reshape(len(points), -1)[:, self.column]
