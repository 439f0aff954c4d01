"""Damped Newton steps on a quadratic whose matrix is held whole. The algebra is in float64."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow, widen
from torch_alas.engine.adaptive.models.interface import (
    BOLDER,
    GOOD,
    POOR,
    Setting,
    Step,
    noise_scale,
    whole_ratio,
)
from torch_alas.engine.batch.outcome import Trial
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.curvature.hessian.dense import cholesky_solver

_MIN_DAMPING = 1e-60  # Low enough for a loss in any units.
_MAX_DAMPING = 1e100  # Its square is still finite.
_RELAX = 3  # A well predicted step divides the damping by this, as is usual for Marquardt's rule.
# With no noise, a run of steps with ρ above this divides it by up to `_RELAX` cubed at each. That
# matters where the first damping is in the wrong units.
_EXCELLENT = 0.9
_MAX_DOUBLINGS = 20  # At one rejection, so that the damping cannot leap past every good value.
_WORTHWHILE = 1.1  # Once a lower damping gains less than this factor, the step is Newton's own.
_BOLDEST = 1e-12  # That is asked only below this share of the damping: flat directions show late.
_CORRECTIONS = 2  # Each costs a gradient, and a third seldom gains.
_ACROSS_THE_VALLEY = 1e4  # Corrections act where the curvature is this many times the step's.


class NewtonState(NamedTuple):
    """The exact model's state.

    Attributes:
        damping: M. The Hessian is shifted by √(M‖g‖).
        scale: The share of the damped step that the noise allows.
        good_run: The steps in a row that were well predicted.
        hessian, absolute: The dense model's average H̄, and |H̄|.
        diagonal: Each parameter's recent largest curvature.
    """

    damping: float = 1e-2
    scale: float = 1.0
    good_run: int = 0
    hessian: Tensor | None = None
    absolute: Tensor | None = None
    diagonal: Tensor | None = None


class Quadratic(NamedTuple):
    """A model of the loss, in the coordinates of ``basis`` if there is one.

    Attributes:
        hessian: H, which predicts the decrease.
        absolute: |H|, which has H's eigenvectors and the sizes of its eigenvalues.
        weights: How the damping is shared among the coordinates, if not equally. Their mean is 1.
        basis: Orthonormal rows that span the subspace of a matrix-free step.
    """

    hessian: Tensor
    absolute: Tensor
    weights: Tensor | None
    basis: Tensor | None = None

    def project(self, vector: Tensor) -> Tensor:
        return widen(vector if self.basis is None else self.basis @ vector)

    def lift(self, coordinates: Tensor, like: Tensor) -> Tensor:
        vector = narrow(coordinates, like)
        return vector if self.basis is None else vector @ self.basis


class DampedNewton:
    """A `LocalModel` whose step is −(|H| + √(M‖g‖) · weights)⁻¹g."""

    name: str | None = None

    def __init__(
        self, setting: Setting, state: NewtonState, model: Quadratic, lowest: Tensor | None
    ) -> None:
        self._setting = setting
        self._state = state
        self._model = model
        batch = setting.batch
        damping = state.damping
        self._gradient = model.project(batch.point.gradient)
        self._weights = torch.ones_like(self._gradient) if model.weights is None else model.weights
        norm, trace, self.min_eigenvalue = _read_some(
            batch,
            None if model.weights is None else (self._gradient / model.weights.sqrt()).norm(),
            model.absolute.diagonal().sum() if setting.noise_floor else None,
            lowest,
        )
        self._norm = batch.point.grad_norm if norm is None else norm
        if trace is not None:
            shift = setting.noise_floor * trace
            damping = max(damping, min(_MAX_DAMPING, shift * shift / self._norm))
        self._scale = 1.0 if setting.regime.is_repeated else state.scale
        self._damp(damping, None if setting.regime.is_repeated else setting.memory.step)
        self._length = setting.lr * self._scale

    def propose(self) -> Step:
        least = self._setting.least_gain
        boldest = _BOLDEST * self._damping
        while -self._length * self._derivative < least and self._damping > _MIN_DAMPING:
            previous = self._derivative
            self._damp(self._damping * BOLDER)
            if not self._derivative < _WORTHWHILE * previous and self._damping < boldest:
                break
        return self._step()

    def retreat(self, backtracks: int) -> Step | None:
        if self._damping == _MAX_DAMPING and backtracks:
            return None
        self._damp(min(_MAX_DAMPING, self._damping * 2.0 ** min(2 + backtracks, _MAX_DOUBLINGS)))
        return self._step()

    def attempt(self, step: Step) -> Trial:
        """Bring a trial that has climbed the wall of a curved valley back towards its floor."""
        setting = self._setting
        batch = self._setting.batch
        model = self._model
        trial = setting.try_out(step)
        for _ in range(_CORRECTIONS if setting.regime.is_noiseless else 0):
            if not setting.falls_short(trial, step):
                break
            stiffness = _ACROSS_THE_VALLEY * -self._derivative / self._whole.square().sum()
            metric = self._metric + torch.diag(stiffness * torch.ones_like(self._whole))
            gradient = model.project(batch.gradient_at(trial.x))
            x = batch.trial_point(trial.x - model.lift(cholesky_solver(metric)(gradient), trial.x))
            loss = batch.loss_at(x) if x.sum().isfinite() else math.nan
            if not -math.inf < loss < trial.loss:
                break
            trial = Trial(x, loss, trial.step_size)
        return trial

    def after_success(self, ratio: float, backtracks: int) -> NewtonState:
        """Only a first trial's ρ retunes the damping."""
        setting = self._setting
        damping = self._damping
        run = self._state.good_run + 1
        state = self._state._replace(damping=damping, scale=self._scale, good_run=0)
        if backtracks:
            return state
        whole = whole_ratio(ratio, self._length)
        if whole <= GOOD:
            return state._replace(damping=damping * (2 if whole < POOR else 1))
        is_sure = whole > _EXCELLENT and (setting.regime.is_noiseless or run > setting.memory.steps)
        damping = max(_MIN_DAMPING, damping / _RELAX ** (min(run, 3) if is_sure else 1))
        return state._replace(good_run=run, damping=damping)

    def after_failure(self, hit_rounding: bool) -> NewtonState:
        """If the search ran out of trials, the next one goes on from where it stopped."""
        damping = self._state.damping if hit_rounding else self._damping
        return self._state._replace(damping=damping, good_run=0)

    def _damp(self, damping: float, last_step: Tensor | None = None) -> None:
        """Find the whole step d at this damping, with gᵀd and dᵀHd.

        Given the ``last_step``, it also sets the noise scale, from numbers in the same transfer.
        """
        shift = math.sqrt(damping * self._norm)
        self._metric = self._model.absolute + torch.diag(shift * self._weights)
        self._whole = -cholesky_solver(self._metric)(self._gradient)
        self._damping = damping
        products = [
            self._gradient.dot(self._whole),
            self._whole.dot(self._model.hessian @ self._whole),
        ]
        if last_step is not None:
            last = self._model.project(last_step)
            products += [-self._gradient.dot(last), last.dot(self._metric @ last)]
        self._derivative, self._curvature, *others = self._setting.batch.read(*products)
        if others:
            self._scale = noise_scale(self._scale, others[0], -self._derivative * others[1])

    def _step(self) -> Step:
        vector = self._model.lift(self._length * self._whole, self._setting.batch.point.x)
        return Step.along(vector, self._length, self._derivative, self._curvature)


def _read_some(batch: Batch, *scalars: Tensor | None) -> list[float | None]:
    """Read the numbers that are given, in one transfer."""
    given = [each for each in scalars if each is not None]
    numbers = iter(batch.read(*given) if given else ())
    return [None if each is None else next(numbers) for each in scalars]
