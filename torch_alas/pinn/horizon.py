"""The stretch of time that `solve` trains on, which grows as it is solved.

On all of a long time at once, a net meets the equations sooner by fading to a trivial solution than
by following the true one. Here an error is the largest of the terms' residuals over their scales.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch_alas.core.pace import Pace
from torch_alas.core.records import saved
from torch_alas.pinn.verdict import MET
from torch_alas.run.weights import Weights

# The whole domain is tried first, which is the fastest way through an easy problem. That trial must
# cut its loss to this share every few steps, down to an error that no fading solution has.
_EASY = 1e-4
# Heat and wave equations keep this pace, while convection and chaotic ones lose it within 15 steps.
_EASY_PROGRESS = 0.4
_EASY_PATIENCE = 4  # A pendulum that the whole domain solves can take so many steps to that fall.
_WARM_UP = 3  # These first steps may be slow, while the damping and the sketch adapt.
_FIRST = 0.05  # The first stretch is this share of the domain.
_TOLERANCE = 3e-3  # A looser one lets a chaotic solution take a wrong turn.
_REACH = 0.3  # The error that a new stretch may start with. A larger one spoils the earlier ones.
_LEAST_GROWTH = 0.05  # It bounds the number of stretches.
_MOST_GROWTH = 2.0  # It bounds the number of new points.
# A stretch usually takes three to six steps.
_PROGRESS = 0.7
_PATIENCE = 12
_RETRIES = 2  # A stretch that still fails is limited by the net or by noise, and not by its length.


@saved
class Horizon(NamedTuple):
    """The stretch of time that is trained on.

    Times are given as the share of the domain that lies before them.

    Attributes:
        weights: The model's at the time ``passed``, which is the last that was left behind.
        share: The end of the stretch that is trained on.
        solved: The last time that was reached with no stretch left unsolved.
        failures: Those of the present stretch.
        scale: The size of the equations' summands on the first stretch.
    """

    weights: Weights
    passed: float = 0.0
    share: float = 1.0
    solved: float = 0.0
    tolerance: float = _EASY
    failures: int = 0
    pace: Pace = Pace()
    scale: float = 0.0

    @property
    def is_trial(self) -> bool:
        return self.share == 1 and not self.passed

    @property
    def must_go_back(self) -> bool:
        return self._is_level and self.failures < _RETRIES

    @property
    def is_useless(self) -> bool:
        """Say whether even the first stretch is slow, so the length of time is not at fault."""
        return self.pace.steps >= _PATIENCE and not (self.is_trial or self.passed)

    def may_grow(self, error: float) -> bool:
        """A slow trial that is met all the same, as on a net that was trained before, is kept."""
        is_kept = self._is_level and (error <= MET or not self.must_go_back)
        return error < self.tolerance or is_kept

    def after(self, error: float, loss: float) -> "Horizon":
        """Follow a step's ``error``, or in the trial its balanced ``loss``.

        A net that is still noisy has an error near 1 for many steps, in which the loss falls fast.
        """
        if not self.is_trial:
            return self._replace(pace=self.pace.after(error, _PROGRESS))
        pace = self.pace.after(loss, _EASY_PROGRESS)
        return self._replace(pace=pace._replace(waited=0) if pace.steps <= _WARM_UP else pace)

    def grown(self, error: float, weights: Weights, ahead: Sequence[float]) -> "Horizon":
        """Move the horizon on, as far as the net is roughly right already.

        ``ahead`` has the squared errors at points from the whole domain, in the order of time.
        """
        first = last = max(1, round(self.share * len(ahead)))
        total = 0.0
        for square in ahead[first:]:
            total += square
            if not total < _REACH**2 * (last + 1 - first):
                break
            last += 1
        share = min(1.0, self.share * (1 + min(max(last / first - 1, _LEAST_GROWTH), _MOST_GROWTH)))
        # After a stretch that could do no better, the next need only do about as well.
        tolerance = self.tolerance if error < self.tolerance else 2 * error
        solved = self.share if tolerance == _TOLERANCE else self.solved
        return Horizon(weights, self.share, share, solved, tolerance, scale=self.scale)

    def shortened(self) -> "Horizon":
        if self.is_trial:
            return Horizon(self.weights, share=_FIRST, tolerance=_TOLERANCE)
        share = (self.passed + self.share) / 2
        return self._replace(share=share, failures=self.failures + 1, pace=Pace())

    @property
    def _is_level(self) -> bool:
        return self.pace.is_level(_EASY_PATIENCE if self.is_trial else _PATIENCE)
