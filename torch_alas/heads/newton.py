"""Newton's direction for a linear model, directly or by preconditioned conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.core.parameters import work_size
from torch_alas.heads.dense import DenseNewton
from torch_alas.heads.design import Design, Loss
from torch_alas.heads.hessians import Hessian, SoftmaxHessian, TwoClassHessian, by_autograd
from torch_alas.heads.sampled import SampledSoftmax, has_kernels
from torch_alas.heads.softmax import Odds, Softmax
from torch_alas.heads.whitening import MAX_SIDE, Whitening, column_basis

_Map = Callable[[Tensor], Tensor]
_Gain = Callable[[Tensor, Tensor], Tensor]
DENSE, MATRIX_FREE, SAMPLED = "dense", "matrix-free", "sampled"  # Names for the records.
_ROWS_PER_WEIGHT = 0.08  # In a softmax's sample. More rows save fewer steps than they cost.
_FEWEST_ROWS = 4000  # A smaller sample saves little beside the step's fixed costs.
_WORTH_SAMPLING = 2**24  # Multiplications in an exact product, below which that is as fast.
# A row that is sure and wrong has a large gradient and no curvature, and would spoil the step. So a
# softmax's probabilities move up to this share of the way to the targets.
_TOWARDS_TARGET = 0.2
_MAX_PRODUCTS = 50  # Past this many, a fresh Hessian gains more.
_TRUNCATION = 0.3  # It stops once j times the j-th product's gain is below this share of the total.
_REFRESH_GROWTH = 3  # The columns' basis is found again once the steps have grown so many times.


class NewtonDirections:
    """It keeps what lasts from step to step."""

    def __init__(self, design: Design) -> None:
        self._design, self._dense = design, DenseNewton(design)
        self.method, self._towards_target = MATRIX_FREE, _TOWARDS_TARGET
        self._steps = self._next_refresh = 0

    def find(
        self,
        loss: Loss | Softmax,
        logits: Tensor,
        adjoint: Tensor,
        gradient: Tensor,
        shifts: Tensor,
        confine: _Map | None,
        sure_gain: _Gain,
    ) -> tuple[Tensor, Tensor | None]:
        """About −(H + ``shifts``)⁻¹ ``gradient``, and its logits if they were found on the way.

        ``adjoint`` is the gradient by the logits. ``confine`` zeroes the weights held at a bound.
        ``sure_gain`` is a direction's first-order decrease, measured on its logits.
        """
        steps = self._steps
        form: Odds | Hessian
        if isinstance(loss, Softmax):
            form = loss.odds(adjoint, self._towards_target)
        else:
            form = by_autograd(self._design, loss, logits, steps)
        if confine is None and (found := self._dense.find(form, logits, gradient, shifts)):
            self.method = DENSE
            return found
        hessian = self._hessian(form, shifts)
        if steps >= self._next_refresh:
            features, columns = self._design.features, self._design.columns
            scale = hessian.sizes.sum() / len(logits)
            self._basis = column_basis(features, columns, hessian.sizes, scale, shifts, steps)
            # Operations for that, over those for a step, which memory bounds on a narrow head.
            width = min(features.shape[1], MAX_SIDE)
            cost = width * (5000 + 10 * width) / (logits.shape[1] * max(len(logits), 20))
            self._next_refresh = max(_REFRESH_GROWTH * steps, steps + 2 + int(cost))
        self._steps += 1
        whitening = Whitening.of(self._basis, hessian.outputs, shifts)
        if self.method == SAMPLED:  # Beside its cheap products, float64 here would cost 6 to 10%.
            whitening = whitening.like(logits)

        def precondition(matrix: Tensor) -> Tensor:
            return confine(whitening.apply(confine(matrix))) if confine else whitening.apply(matrix)

        return _conjugate_gradients(hessian, shifts, precondition, gradient, sure_gain)

    def after_step(self, before: float, after: float) -> None:
        """The share falls with the gain, or an outlier that stays wrong would slow the end."""
        gain = (before - after) / before if before > 0 else 0.0
        self._towards_target = min(_TOWARDS_TARGET, gain)

    def _hessian(self, form: Odds | Hessian, shifts: Tensor) -> Hessian:
        design, self.method = self._design, MATRIX_FREE
        if not isinstance(form, Odds):
            return form
        classes, device = len(form.p), form.p.device
        is_large = design.matrix.numel() * classes >= work_size(_WORTH_SAMPLING, device)
        can_sample = is_large and design.matrix.layout == torch.strided and has_kernels(device)
        # A sample misses rare features, and without a shift their steps would be huge.
        if can_sample and shifts[0]:
            count = max(_FEWEST_ROWS, int(_ROWS_PER_WEIGHT * classes * len(shifts)))
            self.method = SAMPLED
            return SampledSoftmax(design, form, count, self._steps)
        return (TwoClassHessian if classes == 2 else SoftmaxHessian)(design, form)


def _conjugate_gradients(
    hessian: Hessian, shifts: Tensor, precondition: _Map, gradient: Tensor, sure_gain: _Gain
) -> tuple[Tensor, Tensor | None]:
    """Truncated by Nash's rule, or where the curvature is not positive.

    It also stops at a direction whose gain the logits do not confirm. With collinear features,
    that is the gradient's rounding error, and no curvature keeps the weights from following it.
    """
    residual, step, total = -gradient, torch.zeros_like(gradient), 0.0
    direction, logits = precondition(residual), None
    inner = (residual * direction).sum().item()
    for number in range(1, _MAX_PRODUCTS + 1):
        product, change = hessian.multiply(direction)
        product = product.addcmul_(direction, shifts)
        numbers = [(direction * product).sum()]
        numbers += [] if change is None else [sure_gain(direction, change)]
        curvature, *gains = torch.stack(numbers).tolist()
        is_real = all(gain > inner / 2 for gain in gains)
        if not (curvature > 0 and inner > 0 and is_real):
            return (direction, change) if number == 1 else (step, logits)
        length = inner / curvature
        step, total = step.add_(direction, alpha=length), total + length * inner
        if change is not None:
            logits = change.mul_(length) if logits is None else logits.add_(change, alpha=length)
        if number * length * inner < _TRUNCATION * total:
            break
        scaled = precondition(residual.sub_(product, alpha=length))
        previous, inner = inner, (residual * scaled).sum().item()
        direction = scaled.add_(direction, alpha=inner / previous)
    return step, logits
