"""Stochastic Gauss-Newton: momentum, projected onto the steps that fit each new batch.

A batch fixes only a few of the step's coordinates, and the momentum keeps what earlier ones fixed.
So it lasts for a few sweeps over the parameters, or until the steps have used it up.
"""

import math

from torch_alas.engine.adaptive.models.gauss_newton import GaussNewton, GaussNewtonState
from torch_alas.engine.adaptive.models.interface import Step, noise_scale
from torch_alas.engine.batch.outcome import Trial

# What ρ must exceed, and the change of λ if it does. ρ is noisy, so λ moves slowly.
_RETUNING = ((0.9, 0.95), (0.6, 1.0), (-math.inf, 1.3))
_LENGTH = 0.3  # A whole step would fit this batch at the others' cost.
# The share of the momentum that fades at each step follows the batch and the noise, within these.
_LEAST_FADE = 0.005
_MOST_FADE = 0.1  # So that it always spans ten batches.
_FADE_PER_LENGTH = 0.2  # It fades at least as fast as the steps use it up.
_SWEEPS = 4  # It lasts at most until this many rows have come for each parameter.
# An equation has no noise, but heavy-tailed residuals that look like it. From this many points on,
# its steps keep their length, or one steep residual would shorten many of them.
_QUIET_ROWS = 600


class StochasticGaussNewton(GaussNewton):
    """A `LocalModel` whose shift is λ‖r‖²."""

    def propose(self) -> Step:
        problem = self._problem
        state = self._state
        momentum = self._state.momentum
        self._scale = state.scale
        if momentum is not None:
            momentum = momentum if problem.scale is None else momentum * (problem.scale != 0)
            products = -problem.gradient.dot(momentum), self._system.curvature(momentum)
            inner, square = self._setting.batch.read(*products)
            self._scale = noise_scale(state.scale, inner, square * problem.square)
            if problem.has_derivatives:
                self._scale = max(self._scale, min(1.0, problem.rows / _QUIET_ROWS) ** 2)
            sweep = problem.rows / (_SWEEPS * len(momentum))
            fade = max(_LEAST_FADE, sweep, _FADE_PER_LENGTH * _LENGTH * self._scale)
            momentum = (1 - min(fade, _MOST_FADE)) * momentum
        self._length = self._setting.lr * _LENGTH * self._scale
        trace = self._system.trace / self._unit
        damping = state.noisy_damping or trace / problem.rows
        return self._start(max(damping, trace * self._floor()), momentum)

    def attempt(self, step: Step) -> Trial:
        return self._setting.try_out(step)

    def after_success(self, ratio: float, backtracks: int) -> GaussNewtonState:
        factor = next(each for least, each in _RETUNING if (0 if backtracks else ratio) > least)
        damping = self._damping * factor
        return self._next(noisy_damping=damping, momentum=self._whole, scale=self._scale)

    def after_failure(self, hit_rounding: bool) -> GaussNewtonState:
        return self._state._replace(momentum=None)

    def _floor(self) -> float:
        """Give the least shift, as a share of ‖J‖².

        Short steps are always well predicted, so on noisy data ρ would remove the damping, and
        the weights would drift in the directions that a batch hardly fixes. The floor is JJᵀ's
        mean diagonal, times the share of the loss that remains and of the step that noise has cut.
        """
        setting = self._setting
        problem = self._problem
        noise = 0.0 if problem.has_derivatives else setting.memory.trend.remaining
        return max(setting.noise_floor, noise * (1 - self._scale) / problem.rows)

    def _shift_per_damping(self) -> float:
        return self._problem.square or 1.0

    def _last_damping(self) -> float:
        return self._state.noisy_damping or 0.0
