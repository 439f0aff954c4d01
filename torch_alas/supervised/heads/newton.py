"""Newton's direction for a linear model, directly or by preconditioned conjugate gradients."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.active_set import ActiveSet
from torch_alas.core.devices import work_size
from torch_alas.core.messages import LOG
from torch_alas.core.pace import fall
from torch_alas.core.records import saved
from torch_alas.supervised.heads import dense, secant
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.hessians import (
    Hessian,
    SoftmaxHessian,
    TwoClassHessian,
    by_autograd,
)
from torch_alas.supervised.heads.objective import HeadObjective, HeadPoint
from torch_alas.supervised.heads.sampled import SampledSoftmax, has_kernels
from torch_alas.supervised.heads.softmax import Odds
from torch_alas.supervised.heads.whitening import (
    MAX_SIDE,
    ColumnBasis,
    Whitening,
    are_uncorrelated,
    column_basis,
    scaling_basis,
)

_Map = Callable[[Tensor], Tensor]
_Gain = Callable[[Tensor, Tensor], Tensor]
# A step's record gives one of these names.
DENSE = "dense"
MATRIX_FREE = "matrix-free"
SAMPLED = "sampled"
SECANT = "secant"
# A softmax's sample has this many rows for each weight. More save fewer steps than they cost.
_ROWS_PER_WEIGHT = 0.08
_FEWEST_ROWS = 4000  # A smaller sample saves little beside the step's fixed costs.
# A step this much too long shows that the sample has missed curvature. The sample then grows by
# `_MORE`, and gives way to exact products if even all the rows were too few.
_MISFIT = 0.5
_MORE = 3
_CLEAR_GAIN = 1e-3  # A step that gains under this share of the loss may owe its length to rounding.
# After a step that gains under this share, Newton's take over, as only they can tell an optimum.
_NEARLY_THERE = 1e-4
_KEPT_POINTS = 4  # The curvature changes too fast for L-BFGS to gain from older ones.
_WORTH_SAMPLING = 2**24  # Multiplications in an exact product, below which that is as fast.
# A row that is sure and wrong has a large gradient and no curvature, and would spoil the step. So a
# softmax's probabilities move up to this share of the way to the targets.
_TOWARDS_TARGET = 0.2
_MAX_PRODUCTS = 50  # Past this many, a fresh Hessian gains more.
_TRUNCATION = 0.3  # It stops once j times the j-th product's gain is below this share of the total.
_REFRESH_GROWTH = 3  # The columns' basis is found again once the steps have grown so many times.


@saved
class Directions(NamedTuple):
    """What one direction passes on to the next.

    Attributes:
        method: The latest one's.
        dense_steps: The dense ones so far, or None once one was in doubt. What spoils one, such as
            collinear or rare features, lasts.
        steps, basis, next_refresh: Those by conjugate gradients, their preconditioner's basis, and
            the step at which that is found again.
        is_diagonal: Whether that basis need only scale the columns. None until it is needed.
        misfits: The sampled ones that the search had to shorten by much.
        path: With such a diagonal basis, the last few points.
    """

    method: str = MATRIX_FREE
    towards_target: float = _TOWARDS_TARGET
    dense_steps: int | None = 0
    steps: int = 0
    basis: ColumnBasis | None = None
    next_refresh: int = 0
    is_diagonal: bool | None = None
    misfits: int = 0
    path: tuple[secant.Visited, ...] = ()

    def after(self, before: float, after: float, length: float) -> "Directions":
        """Follow a search between these losses, which took ``length`` times the direction."""
        gain = fall(before, after) if before > 0 else 0.0
        misfits = self.misfits + (
            self.method == SAMPLED and gain > _CLEAR_GAIN and length < _MISFIT
        )
        # The share falls with the gain, or an outlier that stays wrong would slow the end.
        return self._replace(towards_target=min(_TOWARDS_TARGET, gain), misfits=misfits)


def find_direction(
    objective: HeadObjective,
    last: Directions,
    point: HeadPoint,
    gradient: Tensor,
    shifts: Tensor,
    active: ActiveSet | None,
) -> tuple[Tensor, Tensor | None, Directions]:
    """Approximate −(H + ``shifts``)⁻¹ ``gradient``, with its logits if those came free."""
    design = objective.problem.design
    form: Odds | Hessian
    if objective.softmax is not None:
        form = objective.softmax.odds(point.adjoint, last.towards_target)
    else:
        form = by_autograd(design, objective.problem.loss, point.logits, last.steps)
    if active is None and last.dense_steps is not None and dense.is_affordable(design, form):
        if found := dense.direction(design, form, gradient, shifts, last.dense_steps):
            return *found, last._replace(method=DENSE, dense_steps=last.dense_steps + 1)
        LOG.info("Refused a dense Hessian: it is ill-conditioned, or all the rows contradict it.")
        last = last._replace(dense_steps=None)
    last = _with_correlation(design, last)
    if last.is_diagonal and active is None and last.towards_target > _NEARLY_THERE:
        visited = point.weights, gradient - objective.rates * point.weights
        path = (*last.path, visited)[-_KEPT_POINTS:]
        outputs = form.diagonal() if isinstance(form, Odds) else form.outputs
        whitening = Whitening.of(scaling_basis(design.columns, design.has_bias), outputs, shifts)
        last = last._replace(method=SECANT, steps=last.steps + 1, path=path)
        return secant.direction(path, shifts, whitening.apply, gradient), None, last
    hessian, precondition, last = system_of(design, last, form, len(gradient), shifts, active)
    sure_gain = objective.sure_gain(point)
    return *conjugate_gradients(hessian, shifts, precondition, gradient, sure_gain), last


def system_of(
    design: Design,
    last: Directions,
    form: Odds | Hessian,
    outputs: int,
    shifts: Tensor,
    active: ActiveSet | None,
) -> tuple[Hessian, _Map, Directions]:
    """Give the Hessian's products, and their preconditioner."""
    steps = last.steps
    last = _with_correlation(design, last)
    hessian, method = _hessian(design, form, shifts, last)
    basis = last.basis
    next_refresh = last.next_refresh
    if last.is_diagonal:
        basis = basis or scaling_basis(design.columns, design.has_bias)
    elif basis is None or steps >= next_refresh:
        scale = hessian.sizes.sum() / outputs
        basis = column_basis(design.features, design.columns, hessian.sizes, scale, shifts, steps)
        # Operations for that, over those for a step, which memory bounds on a narrow head.
        width = min(design.features.shape[1], MAX_SIDE)
        cost = width * (5000 + 10 * width) / (len(design.matrix) * max(outputs, 20))
        next_refresh = max(_REFRESH_GROWTH * steps, steps + 2 + int(cost))
    whitening = Whitening.of(basis, hessian.outputs, shifts)
    if method == SAMPLED:  # Its products are so cheap that float64 here would show beside them.
        whitening = whitening.like(design.matrix)

    def precondition(matrix: Tensor) -> Tensor:
        if active is None:
            return whitening.apply(matrix)
        return active.confine(whitening.apply(active.confine(matrix)))

    last = last._replace(method=method, steps=steps + 1, basis=basis, next_refresh=next_refresh)
    return hessian, precondition, last


def _with_correlation(design: Design, last: Directions) -> Directions:
    """Find out, once, whether the preconditioner need only scale the columns."""
    if last.is_diagonal is not None:
        return last
    return last._replace(is_diagonal=are_uncorrelated(design.features, design.columns))


def _hessian(
    design: Design, form: Odds | Hessian, shifts: Tensor, last: Directions
) -> tuple[Hessian, str]:
    if not isinstance(form, Odds):
        return form, MATRIX_FREE
    classes = len(form.p)
    device = form.p.device
    is_large = design.matrix.numel() * classes >= work_size(_WORTH_SAMPLING, device)
    can_sample = is_large and design.matrix.layout == torch.strided and has_kernels(device)
    count = max(_FEWEST_ROWS, int(_ROWS_PER_WEIGHT * classes * len(shifts))) * _MORE**last.misfits
    # Uncorrelated features take few exact products, and a sample would only spoil them.
    has_failed = last.is_diagonal or (last.misfits and count > _MORE * len(design.matrix))
    # A sample misses rare features, and without a shift their steps would be huge.
    if can_sample and not has_failed and shifts[0]:
        return SampledSoftmax(design, form, count, last.steps), SAMPLED
    return (TwoClassHessian if classes == 2 else SoftmaxHessian)(design, form), MATRIX_FREE


def conjugate_gradients(
    hessian: Hessian, shifts: Tensor, precondition: _Map, gradient: Tensor, sure_gain: _Gain
) -> tuple[Tensor, Tensor | None]:
    """Run conjugate gradients, truncated by Nash's rule or where the curvature is not positive.

    It also stops at a direction whose gain the logits do not confirm. With collinear features,
    that is the gradient's rounding error, and no curvature keeps the weights from following it.
    """
    residual = -gradient
    step = torch.zeros_like(gradient)
    total = 0.0
    direction = precondition(residual)
    logits = None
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
        step = step.add_(direction, alpha=length)
        total = total + length * inner
        if change is not None:
            logits = change.mul_(length) if logits is None else logits.add_(change, alpha=length)
        if number * length * inner < _TRUNCATION * total:
            break
        scaled = precondition(residual.sub_(product, alpha=length))
        previous = inner
        inner = (residual * scaled).sum().item()
        direction = scaled.add_(direction, alpha=inner / previous)
    return step, logits
