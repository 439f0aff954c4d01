"""The quick steps of a large job: when to compile them, and their order on a chunk."""

from functools import partial

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.curves.compiling import CompiledStep, chunk_size, laid_out, was_compiled
from torch_alas.curves.fits import Fits
from torch_alas.curves.function import Function, Way
from torch_alas.curves.linear_start import is_low, with_linear_fitted
from torch_alas.curves.marquardt import QUICK, Iterate, Rule, Step
from torch_alas.curves.problem import Problem
from torch_alas.engine.closures.trials import error_of

# The entries of all the fits' Jacobians at which compiling is repaid, and tracing alone is.
_WORTH_COMPILING = 2e8
_WORTH_TRACING = 4e6
_HASTE = 0.01  # Standard errors from the minimum, at which a compiled fit takes its last step.
_ROBUST_HASTE = 0.001  # A robust loss converges linearly, so its last step understates the rest.
_ROUGHER = 20  # Steps in float32 end so many times further off, as their last trial is followed.
_NEAR = 1e-3  # The damping with which steps in float64 follow those in float32.
_STRAGGLERS = 0.1  # A compiled chunk cannot shrink, so this share of it is left for a later pass.


def is_repaid(problem: Problem) -> bool:
    points = problem.y.values.shape[-1]
    entries = problem.size * points * (problem.p0.values.shape[-1] + 1)
    least = _WORTH_TRACING if was_compiled(problem.f) else _WORTH_COMPILING
    return problem.size >= chunk_size(points, problem.device) and entries >= least


class Compiled:
    """The compiled steps of one job.

    Creating it compiles the steps, for chunks like that of the fits at those ``places``.
    """

    def __init__(self, problem: Problem, places: Tensor, function: Function, steps: int) -> None:
        if function.way not in (Way.BY_POINT, Way.MAPPED):
            raise TypeError("it needs an f in torch alone, with no branch on a value")
        fits = problem.fits(places, function)
        start = problem.start(places)
        haste = _HASTE if fits.robust is None else _ROBUST_HASTE
        self.rule = QUICK._replace(tolerance=haste**2 / fits.y.shape[1])
        self._steps = steps
        self._single: Step | None = None

        def step_for(own: Fits, rule: Rule) -> Step:
            at = Iterate.start(own, start, fits.size(), QUICK.damping)
            return CompiledStep(own, at, rule)

        def compile_single() -> None:
            problem.require_precision(torch.float32)
            rule = self.rule._replace(tolerance=self.rule.tolerance * _ROUGHER**2)
            self._single = step_for(laid_out(fits, torch.float32), rule)

        self._whole = step_for(laid_out(fits), self.rule)
        if function.dtype == torch.float64:
            error_of(compile_single, "first steps in float32")

    def descend(self, fits: Fits, start: Tensor, reached: Tensor | None) -> Iterate:
        """Go from the ``start``; or finish the stragglers, from what they have ``reached``."""
        size = fits.size()
        whole = laid_out(fits)
        if reached is not None:
            return self._run(
                self._whole, 0, whole, Iterate.start(fits, reached, size, QUICK.damping)
            )
        first = whole if self._single is None else laid_out(whole, torch.float32)
        descent = partial(self._run, self._single or self._whole, _STRAGGLERS)
        better = with_linear_fitted(descent, first, start, size, is_low(fits, start))
        at = descent(first, Iterate.start(first, better, size, QUICK.damping))
        if self._single is None:
            return at
        near = widen(at.trial.where(~at.goes_on, at.params).T)
        near = near.where(near.isfinite(), start)
        near = fits.box.clip(near) if fits.box else near  # The bounds were rounded too.
        return self._run(self._whole, _STRAGGLERS, whole, Iterate.start(fits, near, size, _NEAR))

    def _run(self, step: Step, stragglers: float, fits: Fits, at: Iterate) -> Iterate:
        """Take steps, until only a share of ``stragglers`` goes on."""
        for _ in range(self._steps + 1):
            at = step(fits, at)
            if at.goes_on.sum() <= stragglers * len(at.loss):
                break
        return at
