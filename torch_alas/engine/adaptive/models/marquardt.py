"""Gauss-Newton on a repeated batch: Levenberg-Marquardt, with corrections for a curved valley."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.engine.adaptive.models.gauss_newton import GaussNewton, GaussNewtonState
from torch_alas.engine.adaptive.models.interface import GOOD, Step
from torch_alas.engine.batch.outcome import Trial
from torch_alas.engine.curvature.hessian.dense import cholesky_solver
from torch_alas.engine.objective.ranks import BatchRanks

_MOMENTUM = 0.7  # The damping pulls towards this share of the last step, and so along the valley.
_CORRECTIONS = 10  # Each costs one closure call, which is little beside the factorisation.
# So many corrections may gain nothing, as the first still shows the next which way to go.
_MISSES = 2
# The number of corrections shows how near a step came to failing, which its ρ does not. Retuning by
# it, and not by ρ, avoids most rejections.
_RELAX = 4  # A step that needed none divides λ by this.
_ENOUGH = 8  # A step that needed this many leaves λ as it is.
_POOR = 0.3  # If ρ stays below this, λ rises.
_TIGHTEN = 1.2  # It rises slowly, as corrections rescue most long steps.
_DEPENDENT = 1e-12  # It keeps nearly equal trials from making their mixture singular.


class Marquardt(GaussNewton):
    """A `LocalModel` whose shift is λ‖r‖."""

    def propose(self) -> Step:
        last = self._setting.memory.step
        scale = self._problem.scale
        self._length = self._setting.lr
        prior = None if last is None else _MOMENTUM * widen(last)
        if prior is not None and scale is not None:
            prior = (prior / scale).nan_to_num(0, 0, 0)
        return self._start(self._state.damping, prior)

    def attempt(self, step: Step) -> Trial:
        """Solve again, with the residuals' measured departure from their linear model."""
        setting = self._setting
        whole = step.length * self._whole
        vectors = [whole]
        misses = 0
        read, moved = self._problem.reader()
        first = best = setting.try_out(step, read)
        reached = [moved]
        while len(vectors) <= _CORRECTIONS and misses < _MISSES and setting.falls_short(best, step):
            vector, mixed = self._best_mixture(vectors, reached)
            correction = self._system.correction(mixed, vector)
            # One that is longer than the step is dropped. The trial then repeats the first, which
            # shows that without another wait for the device.
            corrected = torch.where(correction.norm() < whole.norm(), whole + correction, whole)
            read, moved = self._problem.reader()
            trial = setting.try_out(step._replace(vector=self._move(corrected)), read)
            if trial.loss == first.loss:
                break
            vectors = [*vectors, corrected]
            reached = [*reached, moved]
            if not math.isfinite(trial.loss):
                break
            best, misses = (trial, misses) if trial.loss < best.loss else (best, misses + 1)
        self._corrections = len(vectors) - 1
        return best

    def after_success(self, ratio: float, backtracks: int) -> GaussNewtonState:
        factor = _TIGHTEN if ratio < _POOR else 1.0
        if backtracks:  # What it lost in length, the next step takes as damping.
            factor = self._setting.lr / self._length
        elif ratio > GOOD:
            factor = _RELAX ** min(0.0, self._corrections / _ENOUGH - 1)
        return self._next(damping=self._damping * factor)

    def after_failure(self, hit_rounding: bool) -> GaussNewtonState:
        return self._state if hit_rounding else self._state._replace(damping=self._damping)

    def _shift_per_damping(self) -> float:
        return math.sqrt(self._problem.square) or 1.0

    def _last_damping(self) -> float:
        return self._state.damping

    def _best_mixture(
        self, vectors: Sequence[Tensor], reached: Sequence[Sequence[Tensor]]
    ) -> tuple[Tensor, Sequence[Tensor]]:
        """Apply Anderson's acceleration: mix the trials for the least damped loss, to first order.

        It gives the mixed step, and the mixed residuals of each chunk. Corrections alone converge
        only linearly, and may overshoot in turn; the mixture cancels that.
        """
        if len(vectors) == 1:
            return vectors[0], reached[0]
        steps = torch.stack(list(vectors))
        chunks = [torch.stack(each) for each in zip(*reached, strict=True)]
        away = steps if self._prior is None else steps - self._prior
        gram = self._damping * self._unit * _gram_of_differences(away)
        gram = gram + _summed(self._problem.ranks, chunks, gram)
        others = gram[:-1, :-1] + torch.diag(_DEPENDENT * gram.diagonal()[:-1])
        weights = self._problem.ranks.agree(cholesky_solver(others)(-gram[-1, :-1]))

        def mix(rows: Tensor) -> Tensor:
            return rows[-1] + weights @ (rows[:-1] - rows[-1])

        return mix(steps), [mix(chunk) for chunk in chunks]


def _gram_of_differences(rows: Tensor) -> Tensor:
    """Give the Gram matrix of the last row, and of each other row's difference from it."""
    rows = torch.cat([rows[:-1] - rows[-1], rows[-1:]])
    return rows @ rows.T


def _summed(ranks: BatchRanks, chunks: Sequence[Tensor], like: Tensor) -> Tensor:
    zeros = torch.zeros_like(like)
    return ranks.summed(lambda: [sum(map(_gram_of_differences, chunks), zeros)], like.shape)[0]
