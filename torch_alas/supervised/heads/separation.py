"""The damping of a classifier's steps, and classes that can be separated.

Newton's own steps overshoot, as a class with a small probability shows almost no curvature. They
also stretch the directions that the rows hardly span. On separable rows with no decay there is no
minimiser, so that path would decide the result, and it generalises badly. So the steps are damped,
less and less, which follows the gradient's flow.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.noise import random_signs
from torch_alas.core.records import saved
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.heads.design import Loss
from torch_alas.supervised.heads.objective import HeadPoint, HeadProblem

_ROWS_PER_WEIGHT = 20  # With more rows than this, the path makes no difference.
_FAR = 8  # At logits of this size, a classifier's loss already grows in proportion to them.
_LINEAR = 2.5  # Doubling them then multiplies it by under this. A square's would grow by 4.
# The first damping is this times the first loss and the features' total variance, over the rows.
_FIRST = 0.2
# With a decay the path does not decide the result, and this share of that damping saves steps.
# Without one, it would raise CLINC150's held-out loss by 5%.
_BESIDE_DECAY = 0.25
# The damping is divided by this at each step. That follows a weak decay's path from above.
_FADE = 2.5
_NEGLIGIBLE = 0.1  # A damping under this share of the decay changes nothing.
_IDLE = 0.01  # After a step that gains under this share of the loss, it fades three times as fast.
_UNDAMPED = 1e-24  # At this share of the first damping, it holds back no feature in any units.
# The share of a featureless model's loss that is left once the rows count as separated. A lower one
# would chase the few rows that conflict, with ever larger weights.
_SEPARATED = 1e-3


@saved
class Damping(NamedTuple):
    """What a step adds to the decay of each weight but the bias, and where that drops to 0."""

    value: float = 0.0
    least: float = 0.0

    def after(self, before: float, after: float) -> "Damping":
        """Follow a step between these losses."""
        value = self.value / _FADE ** (1 if before - after > _IDLE * abs(before) else 3)
        return self._replace(value=value if value > self.least else 0.0)


def first_damping(problem: HeadProblem, zero: HeadPoint, decay: float, is_softmax: bool) -> Damping:
    """Choose the first damping.

    There is some only for a classifier with few rows for its weights.
    """
    design = problem.design
    rows = problem.rows
    if not (zero.loss > 0 and rows < _ROWS_PER_WEIGHT * zero.weights.numel()):
        return Damping()
    if not (is_softmax or _grows_linearly(problem.loss, zero.logits)):
        return Damping()
    value = _FIRST * zero.loss * design.columns.variance.sum().item() / rows
    value *= _BESIDE_DECAY if decay else 1
    return Damping(value, max(_UNDAMPED * value, _NEGLIGIBLE * decay))


def is_separated(loss: Loss, logits: Tensor, value: float, at_zero: float) -> bool:
    """Say whether the rows are separated.

    A few that conflict, such as duplicates, do not prevent it.
    """
    if not 0 < value < _SEPARATED * at_zero:
        return False
    featureless = _value(loss, logits.mean(1, keepdim=True).expand_as(logits).contiguous())
    return value < _SEPARATED * featureless and _value(loss, 2 * logits) < _LINEAR * value


def _grows_linearly(loss: Loss, like: Tensor) -> bool:
    by_output, by_row = random_signs(like, ((len(like), 1), 0), (like.shape[1:], 1))
    far = _FAR * by_output * by_row
    return _value(loss, 2 * far) < _LINEAR * _value(loss, far)


def _value(loss: Loss, logits: Tensor) -> float:
    found = [torch.nan]
    error_of(lambda: found.append(loss(logits.detach().requires_grad_()).item()))
    return found[-1]
