"""Causal weighting: more weight on early times, for a solution that amplifies its errors.

With equal weights, a tiny early residual can buy a smoother future than the true one. The steps
show when that may be so: they then move the late solution far more than the early.
"""

import math
from typing import NamedTuple

from torch import Tensor

from torch_alas.core.records import saved
from torch_alas.pinn.equations import PinnProblem

_ENDS = 5  # The first and the last fifth of the time are compared.
_STEPS = 8  # One step's ratio is noisy, so this many are averaged.
_UNSTABLE = 30  # Late times are harder anyway, which alone gives ratios of up to about 15.
# The whole time's logarithm is this many times the measured one, as a wrong branch hides it.
_WHOLE = 1.5
_STEEPEST = 8.0  # Beyond this, the last times would hardly be trained at all.


@saved
class CausalWeights(NamedTuple):
    """Weights on the equations that fall with time.

    The equations' residuals count e^``rate`` times as much at the ``first`` time as at the last.

    Attributes:
        outputs, logs: Until there is a rate: the net's at the held-out points, and for the last few
            steps, the logarithm of their late change over their early one.
        follows_growth: The solution itself grows by that much, and ``last`` is where it stops.
    """

    first: float
    last: float
    rate: float = 0.0
    outputs: Tensor | None = None
    logs: tuple[float, ...] = ()
    follows_growth: bool = False

    @property
    def wanted(self) -> float:
        """Give the rate that the last steps call for, or 0."""
        mean = sum(self.logs) / _STEPS if len(self.logs) == _STEPS else 0.0
        return min(_WHOLE * mean, _STEEPEST) if mean > math.log(_UNSTABLE) else 0.0

    def after(self, outputs: Tensor | None) -> "CausalWeights":
        """Follow the net's ``outputs`` in the order of time. With none, all times weigh alike."""
        if outputs is None or self.outputs is None:
            return self._replace(outputs=outputs)
        early, *_, late = (outputs - self.outputs).chunk(_ENDS)
        log = (late.norm() / early.norm()).log().nan_to_num(0, 0, 0).item()
        return self._replace(outputs=outputs, logs=(*self.logs, log)[-_STEPS:])

    def applied(self, problem: PinnProblem, column: int) -> PinnProblem:
        """The factors' mean square is 1, or under growth their first: the terms stay in balance."""
        peak = (
            1.0 if self.follows_growth else math.sqrt(2 * self.rate / -math.expm1(-2 * self.rate))
        )

        def equations(points: Tensor) -> list[Tensor]:
            times = points.detach().reshape(len(points), -1)[:, column]
            shares = ((times - self.first) / (self.last - self.first)).clamp(max=1)
            factors = peak * (-self.rate * shares).exp()
            found = problem.equations(points)
            listed = [found] if isinstance(found, Tensor) else found
            return [each * factors.view(-1, *[1] * (each.dim() - 1)) for each in listed]

        return problem._replace(equations=equations)
