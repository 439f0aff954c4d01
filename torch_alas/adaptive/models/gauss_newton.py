"""The Gauss-Newton models, for a sum of squares: one for a repeated batch, and one for new ones."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models.interface import LocalModel, Setting, Step, noise_scale
from torch_alas.batch import Trial
from torch_alas.curvature.jacobian.least_squares import LeastSquares
from torch_alas.curvature.jacobian.systems import build_system
from torch_alas.parameters import narrow, widen

NAME = "gauss-newton"
_LEAST_SHIFT = 1e-17  # Of ‖J‖². Below that, the Gram matrix's own rounding is larger.
_HALVINGS = 2  # Rejections that reuse the factorisation, before the shift is raised.
_RAISE, _MAX_RETREATS = 4, 40
_BOLDER = 1e-4  # How λ falls while rounding would hide the gain.

_Rules = tuple[tuple[float, float], ...]  # What ρ must exceed, and the change of λ if it does.
# On a repeated batch:
_RETUNING: _Rules = ((0.7, 1 / 3), (0.4, 1 / 1.5), (-math.inf, 1.2))
_CORRECTIONS, _MOMENTUM = 6, 0.7
# On new batches:
_NOISY_RETUNING: _Rules = ((0.9, 0.95), (0.6, 1.0), (-math.inf, 1.3))
_LENGTH = 0.3
_LEAST_FADE, _MOST_FADE, _FADE_PER_LENGTH, _SWEEPS = 0.005, 0.1, 0.2, 4
# For `_Projection._floor`. Whatever share of a fit's loss remains may be noise, but an equation has
# none. Its residuals are heavy-tailed, which would shorten the steps for nothing.
_DATA_ROWS, _EQUATION_ROWS, _SMALL_FLOOR, _NOISY_FLOOR = 12, 5, 64, 3
_QUIET_ROWS = 600  # From so many points, an equation's steps keep their length.


class _Carried(NamedTuple):
    """λ for each model; and on new batches, the momentum φ, the noise scale and the peak ‖r‖²."""

    damping: float = 0.1
    noisy_damping: float | None = None
    momentum: Tensor | None = None
    scale: float = 1.0
    peak: float = 0.0


def gauss_newton_model(setting: Setting, problem: LeastSquares) -> LocalModel:
    return (_Marquardt if setting.regime.is_repeated else _Projection)(setting, problem)


class _GaussNewton:
    """Steps that minimise the model plus λ · ``unit`` · ‖d − prior‖² / 2."""

    min_eigenvalue: float | None = None
    _damping: float
    _unit: float
    _length: float

    def __init__(self, setting: Setting, problem: LeastSquares) -> None:
        self._setting, self._problem = setting, problem
        self._system = build_system(problem, setting.regime.is_repeated)
        self._carried = _Carried(**setting.memory.carried.get(NAME, {}))
        self._gradient = widen(setting.batch.point.gradient)

    def retreat(self, backtracks: int) -> Step | None:
        if backtracks >= _MAX_RETREATS:
            return None
        if backtracks >= _HALVINGS or not math.isfinite(self._slope):
            self._damp(self._damping * _RAISE ** max(1, backtracks - _HALVINGS))
            self._aim(None)
        elif not self._slope + self._bend / 2 < 0:  # The prior has led it astray.
            self._aim(None)
        else:
            self._length /= 2
        return self._step()

    def after_failure(self, hit_rounding: bool) -> Memory:
        return self._remember(momentum=None)

    def _damp(self, damping: float) -> None:
        self._damping = max(damping, (_LEAST_SHIFT * self._system.trace or 1e-100) / self._unit)
        self._system.shift(self._damping * self._unit)

    def _aim(self, prior: Tensor | None) -> None:
        batch, system = self._setting.batch, self._system
        self._whole = whole = batch.agree(system.step(prior))
        self._slope, self._bend = batch.read(self._gradient.dot(whole), system.curvature(whole))

    def _start(self, damping: float, prior: Tensor | None) -> Step:
        self._damp(damping)
        self._aim(prior)
        if prior is not None and not self._slope < 0:
            self._aim(None)
        while -self._length * self._slope < self._setting.least_gain:
            previous = self._damping
            self._damp(previous * _BOLDER)
            self._aim(None)
            if self._damping == previous:
                break
        return self._step()

    def _step(self) -> Step:
        length = self._length
        vector = narrow(length * self._whole, self._setting.batch.point.x)
        predicted = -length * (self._slope + length * self._bend / 2)
        return Step(vector, length, -length * self._slope, predicted)

    def _retuned(self, ratio: float, rules: _Rules) -> float:
        return self._damping * next(factor for least, factor in rules if ratio > least)

    def _remember(self, **changes: Any) -> Memory:
        return self._setting.memory.carrying(NAME, self._carried._replace(**changes))


class _Marquardt(_GaussNewton):
    """Levenberg-Marquardt with the shift λ‖r‖, and corrections for the bend of the valley."""

    def propose(self) -> Step:
        last, self._length = self._setting.memory.step, self._setting.lr
        self._unit = math.sqrt(self._problem.square) or 1.0
        return self._start(self._carried.damping, None if last is None else _MOMENTUM * widen(last))

    def attempt(self, step: Step) -> Trial:
        """Solve again, with the residuals' measured departure from their linear model."""
        setting, whole = self._setting, step.length * self._whole
        read, moved = self._problem.reader()
        trial, vector = setting.try_out(step, read), whole
        for _ in range(_CORRECTIONS):
            if not setting.falls_short(trial, step):
                break
            correction = self._system.correction(moved, vector)
            if not setting.batch.read(correction.norm() < whole.norm())[0]:
                break
            vector, (read, moved) = whole + correction, self._problem.reader()
            corrected = setting.try_out(step._replace(vector=narrow(vector, trial.x)), read)
            if not -math.inf < corrected.loss < trial.loss:
                break
            trial = corrected
        return trial

    def after_success(self, ratio: float, backtracks: int) -> Memory:
        if backtracks:  # What it lost in length, the next step takes as damping.
            return self._remember(damping=self._damping * self._setting.lr / self._length)
        return self._remember(damping=self._retuned(ratio, _RETUNING))

    def after_failure(self, hit_rounding: bool) -> Memory:
        return self._setting.memory if hit_rounding else self._remember(damping=self._damping)


class _Projection(_GaussNewton):
    """Momentum, projected onto the steps that fit this batch's residuals. The shift is λ‖r‖².

    A batch fixes only a few of the step's coordinates, and the momentum keeps what earlier ones
    fixed. So it lasts for a few sweeps over the parameters, or until the steps have used it up.
    """

    def propose(self) -> Step:
        problem, carried, momentum = self._problem, self._carried, self._carried.momentum
        self._unit, self._peak = problem.square or 1.0, max(carried.peak, problem.square)
        self._scale = carried.scale
        if momentum is not None:
            products = -self._gradient.dot(momentum), self._system.curvature(momentum)
            inner, square = self._setting.batch.read(*products)
            self._scale = noise_scale(carried.scale, inner, square * problem.square)
            if problem.has_derivatives:
                self._scale = max(self._scale, min(1.0, problem.rows / _QUIET_ROWS) ** 2)
            sweep = problem.rows / (_SWEEPS * len(momentum))
            fade = max(_LEAST_FADE, sweep, _FADE_PER_LENGTH * _LENGTH * self._scale)
            momentum = (1 - min(fade, _MOST_FADE)) * momentum
        self._length = self._setting.lr * _LENGTH * self._scale
        mean = self._system.trace / problem.rows / (self._peak or 1.0)
        return self._start(max(carried.noisy_damping or mean, mean * self._floor()), momentum)

    def _floor(self) -> float:
        """The least shift, as a share of JJᵀ's mean diagonal, when the loss is at its peak."""
        setting, problem = self._setting, self._problem
        rows = _EQUATION_ROWS if problem.has_derivatives else _DATA_ROWS
        noise = 0.0 if problem.has_derivatives else _NOISY_FLOOR * setting.memory.trend.remaining
        return max(min(1.0, rows / problem.rows) ** 2, _SMALL_FLOOR * setting.smallness + noise)

    def attempt(self, step: Step) -> Trial:
        return self._setting.try_out(step)

    def after_success(self, ratio: float, backtracks: int) -> Memory:
        damping = self._retuned(0 if backtracks else ratio, _NOISY_RETUNING)
        return self._remember(
            noisy_damping=damping, momentum=self._whole, scale=self._scale, peak=self._peak
        )
