"""What a failed search means: an optimum, a saddle, poor scaling, or the limit of precision.

The answer rests on the Newton decrement ½ gᵀ|H|⁻¹g, which is what the batch's own Hessian says is
left to gain, beside the loss and its rounding. No change of units affects that.
"""

import math
from itertools import count

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.adaptive.models.interface import Setting
from torch_alas.engine.adaptive.search import ACCEPTABLE
from torch_alas.engine.batch.outcome import Outcome, Trial
from torch_alas.engine.curvature.hessian.equilibration import Equilibrated, equilibrated
from torch_alas.report import StepKind, StepStatus

# Where no step can gain it, this share of the loss counts as nothing. At a ReLU's kink, or in a
# curved valley, the Hessian promises more than there is.
UNREACHABLE = 1e-3
_CLEAR_OF_ROUNDING = 10  # The estimate of the rounding error is good to about this factor.
_MOST_IDLE = 8  # More than this are a net's dead units, and too many to try one at a time.
_HALVINGS = 20  # A parameter on a plateau may be a million times too large.


class Stationarity:
    """The exact Hessian's view of the current point."""

    def __init__(self, setting: Setting) -> None:
        self._setting = setting
        self._batch = setting.batch
        self._scaled = equilibrated(self._batch.curvature(own=True), self._batch.point)
        self._step, self._decrement = self._newton(self._scaled)
        # A first trial aims to gain no more than this. The loss itself may be passing zero.
        self._reach = setting.memory.peak_loss or 1.0

    @property
    def is_at_rounding(self) -> bool:
        """Say whether rounding would hide all that is left to gain."""
        return self._decrement <= self._setting.least_gain

    def escape(self) -> Outcome | None:
        """Give a step away from a saddle or a plateau, if this point is one."""
        return self.leave_saddle() or self._leave_plateau()

    def is_steep(self) -> Tensor:
        """Mark the coordinates whose own gradient and curvature promise a gain that counts."""
        point = self._batch.point
        gains = (widen(point.gradient) * self._scaled.scales).square()
        is_steep = gains > max(UNREACHABLE * abs(point.loss), self._setting.least_gain)
        return is_steep.to(point.x.device)

    def idle(self) -> Tensor:
        """Mark the coordinates that could change by their own size, with no second-order effect."""
        point = self._batch.point
        x = widen(self._batch.point.x)
        effects = (x * widen(point.gradient)).abs() + (x / self._scaled.scales).square()
        is_idle = (x != 0) & ((effects < self._setting.least_gain) | self._scaled.is_flat)
        return self._batch.parameters.without_hooks(self._batch.confine(is_idle.to(point.x)) > 0)

    def down_the_saddle(self) -> Tensor | None:
        """Give the direction of the most negative curvature, if that is clear of rounding."""
        point = self._batch.point
        curvature, scales, _ = self._scaled
        lowest = curvature.min_eigenvalue()
        if not lowest < -(point.precision**0.75):
            return None
        step = scales * widen(curvature.min_eigenvector()) * math.sqrt(2 * self._reach / -lowest)
        return torch.where(step.dot(widen(point.gradient)) > 0, -step, step)

    def leave_saddle(self) -> Outcome | None:
        """Give a step along negative curvature, if there is any and the loss confirms it."""
        if (step := self.down_the_saddle()) is None:
            return None
        signs = (1,) if self._batch.active_set is None else (1, -1)  # A bound may block one way.
        for sign in signs:
            if found := self._backtrack(StepKind.NEGATIVE_CURVATURE, sign * step, -2 * self._reach):
                return found
        return None

    def newton_step(self) -> Outcome | None:
        """Give the undamped step. It gains where a model's damping was in the wrong units."""
        if self.is_at_rounding or not math.isfinite(self._decrement):
            return None
        length = min(1.0, self._reach / self._decrement)
        curvature = 2 * self._decrement * length * length
        return self._backtrack(StepKind.REGULARIZED_NEWTON, length * self._step, curvature)

    def _leave_plateau(self) -> Outcome | None:
        """Shrink a parameter that no longer matters, as a rate does once its term has died out.

        No derivative tells such a plateau from a minimum.
        """
        is_idle = self.idle()
        (count,) = self._batch.read(is_idle.sum())
        if not 0 < count <= _MOST_IDLE:
            return None
        places = self._batch.agree(is_idle.float()).nonzero()[:, 0].tolist()
        return next(filter(None, map(self._shrink, places)), None)

    def _shrink(self, place: int) -> Outcome | None:
        batch = self._batch
        point = self._batch.point
        least = self._setting.least_gain
        entry = point.x * (torch.arange(len(point.x), device=point.x.device) == place)

        def trial(length: float) -> Trial:
            x = batch.trial_point(point.x - length * entry)
            return Trial(x, batch.loss_at(x), length)

        # If a nudge matters, the user has hidden its gradient. If even zero does not, it is unused.
        nudged, zeroed = (abs(trial(length).loss - point.loss) for length in (0.01, 1.0))
        if not nudged <= least or zeroed <= least:
            return None
        for backtracks in range(_HALVINGS):
            shrunk = trial(1 - 0.5 ** (backtracks + 1))
            if math.sqrt(point.precision) * abs(point.loss) < point.loss - shrunk.loss < math.inf:
                return Outcome(StepKind.GRADIENT, StepStatus.ACCEPTED, None, shrunk, backtracks)
        return None

    def has_settled(self) -> bool:
        """Say whether a point that no step improves on counts as an optimum.

        A redundant parameter has rounding noise for its gradient and its curvature, so this asks
        only what could be gained by changing each parameter by up to its own size.
        """
        if self.is_at_rounding:
            return True
        batch = self._batch
        point = self._batch.point
        bounds = (widen(point.gradient) / widen(point.x)).abs().nan_to_num(0, 0, 0)
        _, left = self._newton(equilibrated(batch.curvature(own=True), point, bounds))
        # The loss of separable classes ends as rounding inside a kernel.
        inside = point.precision * self._setting.memory.peak_loss
        least = max(UNREACHABLE * abs(point.loss), inside)
        return left <= least or left <= _CLEAR_OF_ROUNDING * batch.rounding_error()

    def _newton(self, scaled: Equilibrated) -> tuple[Tensor, float]:
        point = self._batch.point
        if not point.grad_norm:
            return widen(point.gradient), 0.0
        step = scaled.newton_step(point)
        return step, self._batch.read(-step.dot(widen(point.gradient)) / 2)[0]

    def _backtrack(self, kind: StepKind, step: Tensor, curvature: float) -> Outcome | None:
        """``curvature`` is the second derivative along ``step``."""
        batch = self._batch
        point = self._batch.point
        (derivative,) = batch.read(step.dot(widen(point.gradient)))
        for backtracks in count():
            length = self._setting.lr * 0.5**backtracks
            predicted = -length * (derivative + length * curvature / 2)
            if length <= 1 and not predicted > self._setting.least_gain:
                break
            x = batch.trial_point(point.x + narrow(length * step, point.x))
            loss = batch.loss_at(x)
            if 0 < ACCEPTABLE * predicted < point.loss - loss < math.inf:
                return Outcome(kind, StepStatus.ACCEPTED, None, Trial(x, loss, length), backtracks)
        return None
