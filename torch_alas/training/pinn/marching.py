"""Moving the model and its points with the `Horizon`, and setting the `Tilt`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from torch_alas.core.messages import LOG
from torch_alas.data.equations import Problem
from torch_alas.step.state import State
from torch_alas.training.pinn.balance import Balance
from torch_alas.training.pinn.held_out import HeldOut
from torch_alas.training.pinn.horizon import Horizon
from torch_alas.training.pinn.measurement import Measurement
from torch_alas.training.pinn.points import FIRST_POINTS, Points, Window
from torch_alas.training.pinn.state import SolveState
from torch_alas.training.pinn.tilt import Tilt
from torch_alas.training.pinn.verdict import MET, relative
from torch_alas.training.weights import Trained

# A condition may be this many times further off than an equation. It may hold noise, or lie beyond
# the horizon, and it stays in the loss in any case.
_LENIENCE = 10
_SAFE = 1e-5  # An error so small is on the right branch, and falls faster with equal weights.


class Marcher(NamedTuple):
    """Time is the points' ``column``."""

    problem: Problem
    trained: Trained
    column: int

    def after(self, state: SolveState, found: Measurement, scales: Sequence[float]) -> SolveState:
        """Grow the horizon if its stretch is solved, and go back if that has failed."""
        assert state.horizon is not None
        errors, count = list(map(relative, found.on_pool, scales)), len(found.table)
        error = max(errors[:count] + [each / _LENIENCE for each in errors[count:]])
        horizon, held_out = state.horizon.after(error), state.held_out
        if not horizon.may_grow(error):
            state = state._replace(horizon=horizon)
            return self._gone_back(horizon, state) if horizon.must_go_back else state
        if horizon.share == 1:  # A faded solution from the trial must not count as the best.
            held_out = HeldOut.of(held_out.points, held_out.last)
            tilt = Tilt(self.time_at(0, state), self.time_at(1, state))
            return state._replace(horizon=None, held_out=held_out, tilt=tilt)
        squares = sum(row / scale**2 for row, scale in zip(found.table, scales, strict=False))
        assert isinstance(squares, Tensor)
        ahead = squares[self._times(state).argsort().to(squares.device)].tolist()
        ahead = self.problem.team.first(ahead)
        return self._moved_to(horizon.grown(error, self.trained.read(), ahead), state)

    def tilted(self, state: SolveState, error: Callable[[], float]) -> SolveState:
        """Tilt the weights, once, if errors grow in time and the residuals fall no further."""
        tilt, held_out = state.tilt, state.held_out
        assert tilt is not None
        tilt = tilt.after(self.trained.model, held_out.points[self._times(state).argsort()])
        tilt = tilt._replace(logs=self.problem.team.first(tilt.logs))
        if not (tilt.wanted and _SAFE < error() <= MET):
            return state._replace(tilt=tilt)
        LOG.info("Errors grow in time, so early times get e^%.2g times the weight.", tilt.wanted)
        tilt = Tilt(tilt.first, tilt.last, tilt.wanted)
        losses = tilt.applied(self.problem, self.column).losses(held_out.points)
        held_out = HeldOut.of(held_out.points, held_out.last._replace(losses=losses))
        return state._replace(tilt=tilt, held_out=held_out, balance=Balance(state.balance.gains))

    def time_at(self, share: float, state: SolveState) -> float:
        """The time before which that ``share`` of the domain lies."""
        times = self._times(state).sort()[0]
        return times[min(round(share * len(times)), len(times) - 1)].item()

    def _gone_back(self, horizon: Horizon, state: SolveState) -> SolveState:
        self.trained.write(horizon.weights)
        if horizon.is_trial:  # Neither its damping nor its number of points suits a new start.
            points = Points.of(state.points.values[:FIRST_POINTS], state.points.draws)
            state = state._replace(optimizer=State(), points=points)
        return self._moved_to(horizon.shortened(), state.without_momentum())

    def _moved_to(self, horizon: Horizon, state: SolveState) -> SolveState:
        end = self.time_at(horizon.share, state) if horizon.share < 1 else math.inf
        LOG.info("The horizon is now %.4g.", end)
        window = Window(self.column, -math.inf, end, horizon.share)
        return state._replace(horizon=horizon, points=state.points.within(self.problem, window))

    def _times(self, state: SolveState) -> Tensor:
        points = state.held_out.points
        return points.reshape(len(points), -1)[:, self.column]
