"""What the two Gauss-Newton models share: `marquardt` for a repeated batch, and `stochastic`."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import narrow
from torch_alas.engine.adaptive.models.interface import BOLDER, Setting, Step
from torch_alas.engine.adaptive.plan import GAUSS_NEWTON
from torch_alas.engine.curvature.jacobian.least_squares import LeastSquares
from torch_alas.engine.curvature.jacobian.sketched import SketchedSystem, SketchSize
from torch_alas.engine.curvature.jacobian.systems import System, exact_system
from torch_alas.engine.curvature.layers import OuterLayers

_PASSES = 64  # Backward passes for one term's Jacobian, past which it costs more than it gains.
_PINN_PASSES = 512  # Nothing else trains a PINN as well.
_NAMED_PASSES = 5000  # The user has asked for it.
# Below this share of ‖J‖², the Gram matrix's own rounding is larger than the shift.
_LEAST_SHIFT = 1e-17
_HALVINGS = 2  # Rejections that reuse the factorisation, before the shift is raised.
_RAISE = 4  # The shift then rises by this factor, and by higher powers of it.
_MAX_RETREATS = 40  # By then the shift has overflowed.


class GaussNewtonState(NamedTuple):
    """What both models carry.

    Attributes:
        damping, noisy_damping: λ on a repeated batch, and on new ones.
        momentum, scale: On new batches, the last whole step and the share that the noise allows.
    """

    damping: float = 0.1
    noisy_damping: float | None = None
    momentum: Tensor | None = None
    scale: float = 1.0
    sketch: SketchSize = SketchSize()


class GaussNewton(ABC):
    """Steps that minimise the model plus a shift times ‖d − prior‖² / 2, in the layers' units."""

    name: str | None = GAUSS_NEWTON
    min_eigenvalue: float | None = None
    _length: float

    def __init__(self, setting: Setting) -> None:
        plan = setting.memory.plan
        layers = setting.memory.layers or OuterLayers()
        assert plan is not None
        passes = _PINN_PASSES if plan.structure.has_derivatives else _PASSES
        passes = _NAMED_PASSES if plan.is_named else passes
        units = layers.bold_units if setting.regime.is_repeated else layers.units
        if (active := setting.batch.active_set) is not None:
            units = torch.ones_like(setting.batch.point.x) if units is None else units
            units = active.confine(units)
        self._setting = setting
        self._state = setting.memory.state(GaussNewtonState)
        self._problem = setting.batch.measure(LeastSquares, passes, units)
        self._unit = self._shift_per_damping()
        self._system = self._problem.checked(self._build)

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

    @abstractmethod
    def _shift_per_damping(self) -> float: ...

    @abstractmethod
    def _last_damping(self) -> float: ...

    def _build(self) -> System:
        shift = self._last_damping() * self._unit
        seed = self._setting.memory.steps
        # `solve` needs the sketch's estimate of the effective dimension.
        exact = None if self._setting.batch.is_solving else exact_system(self._problem)
        return exact or SketchedSystem(self._problem, self._state.sketch, shift, seed)

    def _damp(self, damping: float) -> None:
        self._damping = max(damping, (_LEAST_SHIFT * self._system.trace or 1e-100) / self._unit)
        self._system.shift(self._damping * self._unit)

    def _aim(self, prior: Tensor | None) -> None:
        batch = self._setting.batch
        whole, curvature = self._system.step(prior)
        self._whole = batch.agree(whole)
        self._prior = prior
        derivative = self._problem.gradient.dot(self._whole)
        self._derivative, self._curvature = batch.read(derivative, curvature)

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
        vector = self._move(self._length * self._whole)
        return Step.along(vector, self._length, self._derivative, self._curvature)

    def _move(self, step: Tensor) -> Tensor:
        """Convert a move from the layers' units to the parameters' own."""
        scale = self._problem.scale
        return narrow(step if scale is None else scale * step, self._setting.batch.point.x)

    def _next(self, **changes: Any) -> GaussNewtonState:
        if isinstance(self._system, SketchedSystem):
            changes["sketch"] = self._system.next_size()
        return self._state._replace(**changes)
