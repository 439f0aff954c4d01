"""What the adaptive variant carries from step to step, and the model that it builds from that."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.batch import Batch
from torch_alas.curvature.dense import DenseCurvature
from torch_alas.curvature.krylov import KrylovCurvature
from torch_alas.parameters import widen
from torch_alas.quadratic import Quadratic, absolute_value

WARM_UP = 20  # Steps with a fresh Hessian each, before reuse begins.
REFRESH_EVERY = 5
SUBSPACE = 30  # Krylov vectors for a matrix-free step; twice as many on a repeated batch.
MAX_PAIRS = 10


class Memory(NamedTuple):
    """Numbers and tensors only, so that it goes into a checkpoint as it is.

    Attributes:
        damping: M. The Hessian is shifted by √(M‖g‖).
        scale: a, the share of the damped Newton step that the noise allows.
        good_run: Steps in a row that the model predicted well.
        loss, step, gradient: Where the last step ended, what it was, and the gradient before it.
        hessian, absolute: The averaged Hessian H̄, and |H̄|.
        has_varied: Whether the batch has ever changed. Until it does, ``diagonal`` holds each
            parameter's recent largest curvature.
        peak_loss, peak_grad_norm: The largest seen, which set the scale of "small".
        next_saddle_check: The step from which a small gradient calls for the eigenvalue test.
    """

    steps: int = 0
    damping: float = 1e-2
    scale: float = 1.0
    good_run: int = 0
    loss: float | None = None
    step: Tensor | None = None
    gradient: Tensor | None = None
    pairs: Tensor | None = None
    hessian: Tensor | None = None
    absolute: Tensor | None = None
    has_varied: bool = False
    diagonal: Tensor | None = None
    peak_loss: float = 0.0
    peak_grad_norm: float = 0.0
    next_saddle_check: int = 0

    def sees_same_batch(self, batch: Batch) -> bool:
        """The tolerance allows for an all-reduce that adds in another order."""
        return self.loss is not None and math.isclose(batch.point.loss, self.loss, rel_tol=1e-14)

    def beside(self, x: Tensor) -> "Memory":
        """With its tensors where ``x`` needs them, in case the model has been moved."""
        if self.step is not None and (self.step.device, self.step.dtype) == (x.device, x.dtype):
            return self
        wide, moved = widen(x[:0]), self._asdict()
        for name, value in moved.items():
            if isinstance(value, Tensor):
                moved[name] = value.to(x if name in ("step", "gradient") else wide)
        return Memory(**moved)


def local_model(batch: Batch, memory: Memory) -> tuple[Quadratic, Memory, float | None]:
    """This step's model, the memory with its curvature updated, and λ_min if that was found."""
    point, same = batch.point, memory.sees_same_batch(batch)
    precision, lowest = torch.finfo(point.x.dtype).eps, None
    if not same and memory.loss is not None:
        memory = memory._replace(has_varied=True)
    hessian, absolute = memory.hessian, memory.absolute
    is_due = memory.steps < WARM_UP or memory.steps % REFRESH_EVERY == 0
    if hessian is None or absolute is None or is_due or same or batch.is_subsampled:
        curvature = batch.curvature()
        if isinstance(curvature, KrylovCurvature) and len(point.x) > SUBSPACE:
            # Early on, many cheap steps beat a few accurate ones.
            size = min(8 + int(0.7 * memory.steps), 2 * SUBSPACE if same else SUBSPACE)
            fresh, basis = curvature.subspace(point.gradient, size, memory.step)
            absolute, lowest = absolute_value(fresh, precision)
            return Quadratic(fresh, absolute, torch.ones_like(fresh[0]), basis), memory, lowest
        fresh = (curvature if isinstance(curvature, DenseCurvature) else curvature.dense()).matrix
        # Average the more, the noisier the batches are and the shorter the steps.
        beta = 0.35 if batch.is_subsampled else 0.0 if same else 0.9 * math.sqrt(1 - memory.scale)
        hessian = fresh if hessian is None else fresh.lerp(hessian, beta)
        absolute, lowest = absolute_value(hessian, precision)
        memory = memory._replace(hessian=hessian, absolute=absolute)

    is_exact = not batch.is_subsampled and not memory.has_varied
    diagonal = _diagonal(batch, absolute, memory.diagonal) if is_exact else None
    weights = torch.ones_like(hessian[0]) if diagonal is None else diagonal / diagonal.mean()
    pairs = _pairs(batch, memory) if same and batch.is_subsampled else None
    model = Quadratic(hessian, absolute, weights, None, pairs)
    return model, memory._replace(diagonal=diagonal, pairs=pairs), lowest


def _diagonal(batch: Batch, absolute: Tensor, previous: Tensor | None) -> Tensor:
    """Scales that make the damping blind to the parameters' units.

    They are for purely full-batch runs: a feature that is rare in a sample, or that one has
    pushed into saturation, would go undamped. The floor and the slow decay keep a parameter from
    running away where its curvature vanishes.
    """
    floor = widen(batch.point.gradient).abs() / (1 + widen(batch.point.x).abs())
    diagonal = torch.fmax(absolute.diagonal(), floor)
    diagonal = diagonal + 1e-30 * diagonal.mean()
    return diagonal if previous is None else torch.maximum(diagonal, 0.9 * previous)


def _pairs(batch: Batch, memory: Memory) -> Tensor | None:
    """On a repeated batch, its gradients tell of curvature that the smaller sample misses."""
    if memory.step is None or memory.gradient is None:
        return None
    pair = widen(torch.stack([memory.step, batch.point.gradient - memory.gradient]))
    if not pair[0].dot(pair[1]) > 0:
        return memory.pairs
    if memory.pairs is None:
        return pair[:, None]
    return torch.cat([memory.pairs[:, 1 - MAX_PAIRS :], pair[:, None]], dim=1)
