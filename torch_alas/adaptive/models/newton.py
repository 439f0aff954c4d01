"""Damped Newton steps on |H|: the local model that `dense` and `subspace` both build."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models.interface import (
    EXCELLENT,
    GOOD,
    POOR,
    Setting,
    Step,
    noise_scale,
    whole_ratio,
)
from torch_alas.adaptive.models.quadratic import Quadratic
from torch_alas.batch import Trial
from torch_alas.curvature.hessian.dense import cholesky_solver

MIN_DAMPING, MAX_DAMPING = 1e-60, 1e100
_RELAX, _MAX_HURRY = 3, 3  # A good step divides the damping by 3, and a run of them by up to 3³.
_MAX_DOUBLINGS = 20  # Of the damping, for one rejection.
_BOLDER, _BOLDEST = 1e-4, 1e-12  # How the damping falls while the gain is not visible,
_WORTHWHILE = 1.1  # and by how much the gain must grow to go on past the second.
_DENSE_FLOOR, _SUBSPACE_FLOOR = 0.1, 1.0  # Only the dense model averages out a batch's noise.
_CORRECTIONS = 2
_ACROSS_THE_VALLEY = 1e4  # How much stiffer than the step's own direction that is.


class _Damped(NamedTuple):
    """The whole step at one damping, with gᵀd and dᵀHd."""

    coordinates: Tensor
    metric: Tensor
    slope: float
    curvature: float


class DampedNewton:
    """A `LocalModel` that shifts |H| by √(M‖g‖)."""

    def __init__(
        self, setting: Setting, quadratic: Quadratic, min_eigenvalue: float | None, is_scaled: bool
    ) -> None:
        """``is_scaled`` says that the quadratic's weights are not all 1."""
        self.min_eigenvalue = min_eigenvalue
        self._setting, self._quadratic = setting, quadratic
        point, memory = setting.batch.point, setting.memory
        self._gradient = quadratic.project(point.gradient)
        self._norm = point.grad_norm
        if is_scaled:
            (self._norm,) = setting.batch.read((self._gradient / quadratic.weights.sqrt()).norm())
        damping = memory.damping
        if setting.smallness and (memory.loss is not None or point.rows < len(point.x)):
            (trace,) = setting.batch.read(quadratic.absolute.diagonal().sum())
            floor = _DENSE_FLOOR if quadratic.basis is None else _SUBSPACE_FLOOR
            shift = floor * setting.smallness * trace
            damping = max(damping, min(MAX_DAMPING, shift * shift / self._norm))
        self._damp(damping)
        self._scale = 1.0 if setting.regime.is_repeated else self._noise_scale()
        self._length = setting.lr * self._scale

    def propose(self) -> Step:
        least, boldest = self._setting.least_gain, _BOLDEST * self._damping
        while -self._length * self._whole.slope < least and self._damping > MIN_DAMPING:
            previous = self._whole.slope
            self._damp(self._damping * _BOLDER)
            if not self._whole.slope < _WORTHWHILE * previous and self._damping < boldest:
                break
        return self._step()

    def retreat(self, backtracks: int) -> Step | None:
        if self._damping == MAX_DAMPING and backtracks:
            return None
        self._damp(min(MAX_DAMPING, self._damping * 2.0 ** min(2 + backtracks, _MAX_DOUBLINGS)))
        return self._step()

    def attempt(self, step: Step) -> Trial:
        """Bring a trial that has climbed the wall of a curved valley back towards its floor.

        The corrections reuse the model, damped so that they act only across the valley.
        """
        batch, model, whole = self._setting.batch, self._quadratic, self._whole
        trial = self._setting.try_out(step)
        if not self._setting.regime.is_repeated or model.pairs is not None:
            return trial
        for _ in range(_CORRECTIONS):
            if not self._setting.falls_short(trial, step):
                break
            stiffness = _ACROSS_THE_VALLEY * -whole.slope / whole.coordinates.square().sum()
            metric = whole.metric + torch.diag(stiffness * torch.ones_like(model.weights))
            gradient = model.project(batch.gradient_at(trial.x))
            x = batch.agree(trial.x - model.lift(cholesky_solver(metric)(gradient), trial.x))
            loss = batch.loss_at(x) if x.sum().isfinite() else math.nan
            if not -math.inf < loss < trial.loss:
                break
            trial = Trial(x, loss, trial.step_size)
        return trial

    def after_success(self, ratio: float, backtracks: int) -> Memory:
        """Only a first trial's ρ retunes the damping."""
        damping, run = self._damping, self._setting.memory.good_run + 1
        memory = self._setting.memory._replace(damping=damping, scale=self._scale, good_run=0)
        if backtracks:
            return memory
        whole = whole_ratio(ratio, self._length)
        if whole <= GOOD:
            return memory._replace(damping=damping * (2 if whole < POOR else 1))
        hurry = whole > EXCELLENT and (self._setting.regime.is_noiseless or run > memory.steps)
        damping = max(MIN_DAMPING, damping / _RELAX ** (min(run, _MAX_HURRY) if hurry else 1))
        return memory._replace(good_run=run, damping=damping)

    def after_failure(self, hit_rounding: bool) -> Memory:
        memory = self._setting.memory  # If it ran out of trials, the next search goes on from here.
        return memory if hit_rounding else memory._replace(damping=self._damping)

    def _damp(self, damping: float) -> None:
        shift = math.sqrt(damping * self._norm)
        metric = self._quadratic.metric(shift)
        direction, curvature = self._quadratic.direction(self._gradient, metric, shift)
        scalars = self._setting.batch.read(self._gradient.dot(direction), curvature)
        self._damping, self._whole = damping, _Damped(direction, metric, *scalars)

    def _step(self) -> Step:
        length, whole = self._length, self._whole
        vector = self._quadratic.lift(length * whole.coordinates, self._setting.batch.point.x)
        predicted = -length * (whole.slope + length * whole.curvature / 2)
        return Step(vector, length, -length * whole.slope, predicted)

    def _noise_scale(self) -> float:
        memory = self._setting.memory
        if memory.step is None:
            return memory.scale
        last = self._quadratic.project(memory.step)
        products = [-self._gradient.dot(last), last.dot(self._whole.metric @ last)]
        inner, square = self._setting.batch.read(*products)
        return noise_scale(memory.scale, inner, -self._whole.slope * square)
