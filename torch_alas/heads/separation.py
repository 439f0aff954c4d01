"""The damping of a classifier's steps, and classes that can be separated.

Newton's own steps overshoot, as a class with a small probability shows almost no curvature. They
also stretch the directions that the rows hardly span. On separable rows with no decay there is no
minimiser, so that path would decide the result, and it generalises badly. So the steps are damped,
less and less, which follows the gradient's flow.
"""

import torch
from torch import Tensor

from torch_alas.closures.trials import error_of
from torch_alas.core.parameters import random_signs
from torch_alas.heads.design import Design, Loss

_ROWS_PER_WEIGHT = 20  # With more rows than this, the path makes no difference.
_FAR = 8  # At logits of this size, a classifier's loss already grows in proportion to them.
_LINEAR = 2.5  # Doubling them then multiplies it by under this. A square's would grow by 4.
_FIRST = 0.2  # Of the first loss, times the features' total variance over the rows.
# The damping is divided by this at each step. Undamped, weak decays take twice as long.
_FADE = 2.5
_NEGLIGIBLE = 0.1  # Of the decay. A smaller damping changes nothing.
_IDLE = 0.01  # After a step that gains under this share of the loss, it fades three times as fast.
_UNDAMPED = 1e-24  # Of the first damping. By then it holds back no feature in any units.
# The share of a featureless model's loss that is left once the rows count as separated. A lower one
# would chase the few rows that conflict, with ever larger weights.
_SEPARATED = 1e-3


class Separation:
    """``at_zero`` is the loss at zero weights.

    Attributes:
        damping: What the next step adds to the decay of each weight but the bias.
    """

    def __init__(self, loss: Loss, at_zero: float) -> None:
        self._loss, self._at_zero, self.damping, self._least = loss, at_zero, 0.0, 0.0

    def damp(self, design: Design, outputs: int, decay: float, is_softmax: bool) -> None:
        """Start the damping, if this is a classifier with few rows for its weights."""
        rows, width = design.matrix.shape
        has_few_rows = rows < _ROWS_PER_WEIGHT * outputs * (width + design.has_bias)
        if not (self._at_zero > 0 and has_few_rows):
            return
        if is_softmax or self._grows_linearly(design.zeros(outputs)):
            self.damping = _FIRST * self._at_zero * design.columns.variance.sum().item() / rows
            self._least = max(_UNDAMPED * self.damping, _NEGLIGIBLE * decay)

    def after_step(self, before: float, after: float) -> None:
        self.damping /= _FADE ** (1 if before - after > _IDLE * abs(before) else 3)
        self.damping *= self.damping > self._least

    def is_reached(self, logits: Tensor, loss: float) -> bool:
        """A few rows that conflict, such as duplicates with different labels, do not prevent it."""
        if not 0 < loss < _SEPARATED * self._at_zero:
            return False
        featureless = self._value(logits.mean(1, keepdim=True).expand_as(logits).contiguous())
        return loss < _SEPARATED * featureless and self._value(2 * logits) < _LINEAR * loss

    def _grows_linearly(self, like: Tensor) -> bool:
        by_output, by_row = random_signs(like, ((len(like), 1), 0), (like.shape[1:], 1))
        far = _FAR * by_output * by_row
        return self._value(2 * far) < _LINEAR * self._value(far)

    def _value(self, logits: Tensor) -> float:
        found = [torch.nan]
        error_of(lambda: found.append(self._loss(logits.detach().requires_grad_()).item()))
        return found[-1]
