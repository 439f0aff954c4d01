"""What the search asks of a local model of the loss."""

import math
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.regime import Regime
from torch_alas.engine.batch.outcome import Trial
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.closures.parts import Visit

# ρ is the actual decrease over the model's. These are a trust region's usual thresholds:
POOR = 0.5  # Below this, the damping rises.
GOOD = 0.75  # Above this, it falls.
# The damping falls by this factor while rounding would hide the gain. A few tries span any units.
BOLDER = 1e-4
_VISIBLE = 8  # Resolutions that a decrease must span for its ρ to mean something.
_CLEAR = 100  # And for a correction to be worth its closure call.
# A loss that tends to zero is chased down to this share of the largest seen, or of 1 if that is
# less. It is float64's precision to the fourth power, which is below any data's rounding.
_AS_GOOD_AS_ZERO = 1e-63
# On a batch of this many rows, the shift is then about a row's share of the trace.
_NOISE_FLOOR = 16
_ENOUGH_ROWS = 500  # A larger batch cannot be overfitted in a step, so a floor would only slow it.
_MIN_SCALE = 1e-3  # Steps never shrink so far that they could not recover.
_SCALE_RATE = 0.2  # The noise scale averages over about five steps.


class Setting(NamedTuple):
    """All that a model is built from."""

    batch: Batch
    regime: Regime
    memory: Memory
    lr: float

    @property
    def resolution(self) -> float:
        """Give the least decrease that rounding would not hide."""
        point = self.batch.point
        zero = _AS_GOOD_AS_ZERO * min(1.0, self.memory.peak_loss)
        return point.precision * abs(point.loss) + max(zero, torch.finfo(point.x.dtype).tiny)

    @property
    def least_gain(self) -> float:
        """Give the least gain that can be judged. A proposal with less must be bolder."""
        return _VISIBLE * self.resolution

    @property
    def noise_floor(self) -> float:
        """Give the least shift on a new batch, as a share of the curvature's trace.

        A small batch can always be fitted, so its own ρ would drive the damping to zero. Whatever
        share of the loss remains may be noise. A first batch may yet prove to be the only one, so
        it counts as new only if it has fewer rows than there are parameters.
        """
        point = self.batch.point
        is_first = self.memory.loss is None
        if self.regime.is_repeated or point.rows == 1 or (is_first and point.rows >= len(point.x)):
            return 0.0
        smallness = max(0.0, 1 - point.rows / _ENOUGH_ROWS) / point.rows**2
        return _NOISE_FLOOR * smallness * self.memory.trend.remaining

    def try_out(self, step: "Step", visit: Visit | None = None) -> Trial:
        x = self.batch.trial_point(self.batch.point.x + step.vector)
        return Trial(x, self.batch.loss_at(x, visit), step.length)

    def falls_short(self, trial: Trial, step: "Step") -> bool:
        """Say whether a trial missed its predicted decrease by enough to be worth a correction."""
        is_clear = math.isfinite(trial.loss) and step.predicted > _CLEAR * self.resolution
        return is_clear and trial.loss > self.batch.point.loss - GOOD * step.predicted


class Step(NamedTuple):
    """A proposal to add ``vector``, which is ``length`` times the model's whole step.

    Attributes:
        gain: The decrease to first order, −gᵀ``vector``.
        predicted: The decrease that the model predicts.
    """

    vector: Tensor
    length: float
    gain: float
    predicted: float

    @staticmethod
    def along(vector: Tensor, length: float, derivative: float, curvature: float) -> "Step":
        """``derivative`` is gᵀd and ``curvature`` is dᵀHd, for the model's whole step d."""
        gain = -length * derivative
        return Step(vector, length, gain, gain - length * length * curvature / 2)


class LocalModel(Protocol):
    """One step's model. It has its own damping, and says how that responds to ρ.

    Attributes:
        name: What the step's record calls it, or None for the exact Hessian's own method.
    """

    name: str | None
    min_eigenvalue: float | None

    def propose(self) -> Step:
        """Give the step at the present damping."""

    def retreat(self, backtracks: int) -> Step | None:
        """Give a more careful step after ``backtracks`` + 1 rejections, if there is one."""

    def attempt(self, step: Step) -> Trial:
        """Evaluate ``step``. The result may be a corrected point, if that is lower."""

    def after_success(self, ratio: float, backtracks: int) -> Any:
        """Give the next step's state, from ρ, the accepted decrease over the predicted."""

    def after_failure(self, hit_rounding: bool) -> Any:
        """Give the next step's state if rounding, or else the cap on trials, ended the search."""


def noise_scale(scale: float, inner: float, squares: float) -> float:
    """Shorten the steps while each undoes the last, and lengthen them while they agree.

    ``inner`` is the two steps' inner product in the model's metric, and ``squares`` the product
    of their squared lengths.
    """
    if not squares > 0:
        return scale
    cosine = max(-1.0, min(1.0, inner / math.sqrt(squares)))
    return max(_MIN_SCALE, min(1.0, scale * math.exp(_SCALE_RATE * cosine)))


def whole_ratio(ratio: float, length: float) -> float:
    """Give the ρ that the whole step would have had.

    A short step always looks well predicted. If its own ρ judged the damping, that would fall
    until one batch's noise had free rein.
    """
    return 1 - (1 - ratio) / min(1.0, length)
