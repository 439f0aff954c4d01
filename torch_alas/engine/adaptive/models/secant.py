"""The model for losses with kinks, such as absolute error: BFGS with a weak Wolfe search.

The Hessian of such a loss says nothing of its shape, but differences of gradients across the
kinks do. See Lewis and Overton, "Nonsmooth optimization via quasi-Newton methods".
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.adaptive.models.interface import Setting, Step
from torch_alas.engine.adaptive.plan import SECANT
from torch_alas.engine.batch.outcome import Trial

_PROMISE = 1e-3  # This share of the first-order gain counts as the predicted decrease.
_WOLFE = 0.9  # A step is long enough once the directional derivative is down to this share.
_EXTENSIONS = 30  # Doublings or bisections of one step, which span nine orders of magnitude.
_MAX_RETREATS = 200  # Only a loss of exactly zero, which hides no gain, gets this far.
_SETTLED = 1e-4  # The share of the loss that a fresh start must gain, to have been worth it.


class SecantState(NamedTuple):
    """The inverse Hessian's estimate, and the losses at which the last two searches failed."""

    inverse: Tensor | None = None
    failed_at: float = math.inf
    failed_before: float = math.inf

    @property
    def has_settled(self) -> bool:
        """At a kink the gradient never vanishes. But two runs that end alike have found it."""
        return abs(self.failed_before - self.failed_at) <= _SETTLED * abs(self.failed_at)


class SecantModel:
    """A `LocalModel`, for a repeated batch."""

    name: str | None = SECANT
    min_eigenvalue: float | None = None

    def __init__(self, setting: Setting) -> None:
        point = setting.batch.point
        memory = setting.memory
        self._setting = setting
        self._state = memory.state(SecantState)
        self._gradient = widen(point.gradient)
        inverse = self._state.inverse
        if inverse is None:  # Each parameter starts with an equal share of the loss to gain.
            sizes = self._gradient.square() + self._gradient.square().mean() * point.precision
            inverse = torch.diag((abs(point.loss) or 1.0) / (len(sizes) * sizes))
        elif memory.step is not None and memory.gradient is not None:
            inverse = _updated(inverse, widen(memory.step), self._gradient - widen(memory.gradient))
        self._inverse = inverse
        self._whole = setting.batch.confine(-inverse @ self._gradient)
        (self._derivative,) = setting.batch.read(self._whole.dot(self._gradient))
        self._length = setting.lr
        self._too_long = math.inf

    def propose(self) -> Step:
        gain = -self._length * self._derivative
        x = self._setting.batch.point.x
        return Step(narrow(self._length * self._whole, x), self._length, gain, _PROMISE * gain)

    def retreat(self, backtracks: int) -> Step | None:
        self._too_long = self._length
        self._length = self._length / 2
        return self.propose() if backtracks < _MAX_RETREATS else None

    def attempt(self, step: Step) -> Trial:
        """Lengthen a step that decreases the loss until it has crossed a kink."""
        batch = self._setting.batch
        best = self._setting.try_out(step)
        is_new = -math.inf < best.loss < batch.point.loss - step.predicted
        for _ in range(_EXTENSIONS if is_new else 0):
            if is_new:
                (derivative,) = batch.read(widen(batch.gradient_at(best.x)).dot(self._whole))
                if not derivative < _WOLFE * self._derivative:
                    break
            self._length = min(2 * best.step_size, (best.step_size + self._too_long) / 2)
            longer = self.propose()
            trial = self._setting.try_out(longer)
            is_new = -math.inf < trial.loss < batch.point.loss - longer.predicted
            if is_new:
                best = trial
            else:
                self._too_long = self._length
        return best

    def after_success(self, ratio: float, backtracks: int) -> SecantState:
        return self._state._replace(inverse=self._inverse)

    def after_failure(self, hit_rounding: bool) -> SecantState:
        failures = self._setting.batch.point.loss, self._state.failed_at
        return SecantState(None, *failures)


def _updated(inverse: Tensor, step: Tensor, change: Tensor) -> Tensor:
    inner = step.dot(change)
    moved = inverse @ change
    half = torch.outer(step, step * (1 + change.dot(moved) / inner) / 2 - moved) / inner
    return torch.where(inner > 0, inverse + half + half.T, inverse)
