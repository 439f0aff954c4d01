"""The Gauss-Newton models, for a sum of squares: one for a repeated batch, and one for new ones."""

import math
from typing import NamedTuple

from torch import Tensor

from torch_alas.adaptive.models.interface import BOLDER, LocalModel, Setting, Step, noise_scale
from torch_alas.adaptive.plan import GAUSS_NEWTON
from torch_alas.batch import Trial
from torch_alas.curvature.jacobian.least_squares import LeastSquares
from torch_alas.curvature.jacobian.systems import build_system
from torch_alas.parameters import narrow, widen

_PASSES = 64  # Backward passes for one term's Jacobian, past which it costs more than it gains.
_PINN_PASSES = 512  # Nothing else trains a PINN as well.
_NAMED_PASSES = 5000  # The user has asked for it.
_LEAST_SHIFT = 1e-17  # Of ‖J‖². Below that, the Gram matrix's own rounding is larger.
_HALVINGS = 2  # Rejections that reuse the factorisation, before the shift is raised.
_RAISE = 4  # The shift then rises by this factor, and by higher powers of it.
_MAX_RETREATS = 40  # By then the shift has overflowed.

_Rules = tuple[tuple[float, float], ...]  # What ρ must exceed, and the change of λ if it does.
# On a repeated batch, λ falls fast and rises slowly, as corrections rescue most long steps.
_RETUNING: _Rules = ((0.7, 1 / 3), (0.4, 1 / 1.5), (-math.inf, 1.2))
_CORRECTIONS = 6  # Each costs one closure call, which is little beside the factorisation.
_MOMENTUM = 0.7  # The damping pulls towards this share of the last step, and so along the valley.
# On new batches, ρ is noisy, so λ moves slowly.
_NOISY_RETUNING: _Rules = ((0.9, 0.95), (0.6, 1.0), (-math.inf, 1.3))
_LENGTH = 0.3  # A whole step would fit this batch at the others' cost.
# The share of the momentum that fades at each step. A fixed share makes the runs twice as long.
_LEAST_FADE = 0.005
_MOST_FADE = 0.1  # So that it always spans ten batches.
_FADE_PER_LENGTH = 0.2  # It fades at least as fast as the steps use it up.
_SWEEPS = 4  # It lasts at most until this many rows have come for each parameter.
# An equation has no noise, but heavy-tailed residuals that look like it. From this many points on,
# its steps keep their length, which halves the time on Burgers' equation.
_QUIET_ROWS = 600


class GaussNewtonState(NamedTuple):
    """λ for each model; and on new batches, the momentum and the noise scale."""

    damping: float = 0.1
    noisy_damping: float | None = None
    momentum: Tensor | None = None
    scale: float = 1.0


def gauss_newton_model(setting: Setting) -> LocalModel:
    plan = setting.memory.plan
    assert plan is not None
    passes = _PINN_PASSES if plan.structure.has_derivatives else _PASSES
    problem = setting.batch.measure(LeastSquares, _NAMED_PASSES if plan.is_named else passes)
    return (_Marquardt if setting.regime.is_repeated else _Projection)(setting, problem)


class _GaussNewton:
    """Steps that minimise the model plus λ · ``unit`` · ‖d − prior‖² / 2."""

    name: str | None = GAUSS_NEWTON
    min_eigenvalue: float | None = None
    _damping: float
    _unit: float
    _length: float

    def __init__(self, setting: Setting, problem: LeastSquares) -> None:
        self._setting, self._problem = setting, problem
        self._system = build_system(problem, setting.regime.is_repeated)
        self._state = setting.memory.state(GaussNewtonState)
        self._gradient = widen(setting.batch.point.gradient)

    def retreat(self, backtracks: int) -> Step | None:
        if backtracks >= _MAX_RETREATS:
            return None
        if backtracks >= _HALVINGS or not math.isfinite(self._derivative):
            self._damp(self._damping * _RAISE ** max(1, backtracks - _HALVINGS))
            self._aim(None)
        elif not self._derivative + self._curvature / 2 < 0:  # The prior has led it astray.
            self._aim(None)
        else:
            self._length /= 2
        return self._step()

    def after_failure(self, hit_rounding: bool) -> GaussNewtonState:
        return self._state._replace(momentum=None)

    def _damp(self, damping: float) -> None:
        self._damping = max(damping, (_LEAST_SHIFT * self._system.trace or 1e-100) / self._unit)
        self._system.shift(self._damping * self._unit)

    def _aim(self, prior: Tensor | None) -> None:
        batch, system = self._setting.batch, self._system
        self._whole = whole = batch.agree(system.step(prior))
        self._derivative, self._curvature = batch.read(
            self._gradient.dot(whole), system.curvature(whole)
        )

    def _start(self, damping: float, prior: Tensor | None) -> Step:
        self._damp(damping)
        self._aim(prior)
        if prior is not None and not self._derivative < 0:
            self._aim(None)
        while -self._length * self._derivative < self._setting.least_gain:
            previous = self._damping
            self._damp(previous * BOLDER)
            self._aim(None)
            if self._damping == previous:
                break
        return self._step()

    def _step(self) -> Step:
        length = self._length
        vector = narrow(length * self._whole, self._setting.batch.point.x)
        return Step.along(vector, length, self._derivative, self._curvature)

    def _retuned(self, ratio: float, rules: _Rules) -> float:
        return self._damping * next(factor for least, factor in rules if ratio > least)


class _Marquardt(_GaussNewton):
    """Levenberg-Marquardt with the shift λ‖r‖, and corrections for the valley's curve."""

    def propose(self) -> Step:
        last, self._length = self._setting.memory.step, self._setting.lr
        self._unit = math.sqrt(self._problem.square) or 1.0
        return self._start(self._state.damping, None if last is None else _MOMENTUM * widen(last))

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

    def after_success(self, ratio: float, backtracks: int) -> GaussNewtonState:
        if backtracks:  # What it lost in length, the next step takes as damping.
            return self._state._replace(damping=self._damping * self._setting.lr / self._length)
        return self._state._replace(damping=self._retuned(ratio, _RETUNING))

    def after_failure(self, hit_rounding: bool) -> GaussNewtonState:
        return self._state if hit_rounding else self._state._replace(damping=self._damping)


class _Projection(_GaussNewton):
    """Momentum, projected onto the steps that fit this batch's residuals. The shift is λ‖r‖².

    A batch fixes only a few of the step's coordinates, and the momentum keeps what earlier ones
    fixed. So it lasts for a few sweeps over the parameters, or until the steps have used it up.
    """

    def propose(self) -> Step:
        problem, state, momentum = self._problem, self._state, self._state.momentum
        self._unit = problem.square or 1.0
        self._scale = state.scale
        if momentum is not None:
            products = -self._gradient.dot(momentum), self._system.curvature(momentum)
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
        return self._start(max(damping, trace * self._setting.noise_floor), momentum)

    def attempt(self, step: Step) -> Trial:
        return self._setting.try_out(step)

    def after_success(self, ratio: float, backtracks: int) -> GaussNewtonState:
        damping = self._retuned(0 if backtracks else ratio, _NOISY_RETUNING)
        return self._state._replace(noisy_damping=damping, momentum=self._whole, scale=self._scale)
