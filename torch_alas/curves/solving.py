"""The order of the work: quick steps on every fit, and careful ones on the few that are left."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_alas.closures.trials import is_out_of_memory
from torch_alas.core.devices import has_float64, narrow, widen
from torch_alas.core.messages import LOG
from torch_alas.curves import lone
from torch_alas.curves.fits import Fits
from torch_alas.curves.function import Function, Way
from torch_alas.curves.levelling import is_low, levelled
from torch_alas.curves.marquardt import Reached, Rule, descend
from torch_alas.curves.models import Normal, Orthogonal
from torch_alas.curves.problem import Problem, chunk_size
from torch_alas.curves.verdict import Outcome, judge, judge_quickly

_QUICK, _CAREFUL = Rule(0.1), Rule(1e-3, is_thorough=True)
# A first step can send a parameter where it has no effect any more, as a rate that is far too high.
# Such a fit starts again, with short steps.
_TIMID = Rule(1.0, is_thorough=True, is_relative=True)
_QUICK_STEPS = 30  # The fits that need more are pooled, so that they do not hold up every chunk.
# Once it has freed a block of this size, glibc keeps twice as much for reuse. Otherwise it hands
# each step's memory back, and touching that again can take longer than the step.
_KEPT_BYTES = 31 * 2**20
_LOWER = 1 - 1e-6  # A second attempt wins with this share of the first's loss.


class Solver:
    """It tries the ways of calling f in turn, and keeps the first that works.

    Attributes:
        function: The way that has worked so far.
    """

    def __init__(self, problem: Problem, steps: int, absolute_sigma: bool) -> None:
        self._problem, self._steps, self._absolute_sigma = problem, steps, absolute_sigma
        self._quick_steps, y = min(_QUICK_STEPS, steps), problem.y.values
        # As in SciPy, float32 data is fitted in float64. But f may hold a float32 matrix.
        dtypes = [torch.float64] * has_float64(problem.device) + [torch.float32]
        self._others = [
            Function(problem.f, y.shape[-1], each, way) for each in dtypes for way in Way
        ]
        self.function = self._first = self._others.pop(0)
        problem.require_precision(self.function.dtype)
        self._led: Tensor | None = None  # Where `lone`'s steps ended, with the first way.

    def solve(self, advance: Callable[[int], object]) -> Outcome:
        """In the fits' shape. ``advance`` is told of those that are done."""
        problem = self._problem
        if not problem.batch:
            options = _QUICK.damping, self._quick_steps, self._absolute_sigma
            self._led, found = lone.attempt(problem, self.function, *options)
            if found:
                return found
        return Outcome(*(t.view(problem.batch + t.shape[1:]) for t in self._by_chunks(advance)))

    def _by_chunks(self, advance: Callable[[int], object]) -> Outcome:
        problem, y = self._problem, self._problem.y.values
        size, found = chunk_size(y.shape[-1], problem.device), None
        if problem.batch:
            torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
        for places in torch.arange(problem.size, device="cpu").split(size):
            part = self._attempt(self._quick, places)
            if len(places) == problem.size and part.converged.all():
                return Outcome(*map(self._kept, part))
            found = found or Outcome(
                *(self._kept(t[:0]).new_empty(problem.size, *t.shape[1:]) for t in part)
            )
            self._write(found, places, part)
            advance(int(part.converged.sum()))
        assert found is not None
        for places in (~found.converged).nonzero()[:, 0].cpu().split(size):
            if len(places):
                start = found.params[places.to(problem.device)]
                self._write(found, places, self._attempt(self._careful, places, start))
                advance(len(places))
        return found

    def _attempt(self, run: Callable[..., Outcome], places: Tensor, *more: Tensor) -> Outcome:
        first: Exception | None = None
        while True:
            try:
                found = run(
                    self._problem.fits(places, self.function), self._problem.start(places), *more
                )
            except Exception as error:
                first = first or (error if self.function.way is Way.LOOPED else None)
                if is_out_of_memory(error) or not self._others:
                    raise (first or error) from None
                LOG.info("Refused to call f %s. %r", self.function.way.value, error)
                self.function = self._others.pop(0)
            else:
                if self.function is not self._first:
                    self._problem.require_precision(self.function.dtype)
                return found

    def _quick(self, fits: Fits, start: Tensor) -> Outcome:
        if len(start) > 1 and fits.function.is_by_point:
            fits.function.linearised(fits.x[:1], start[:1])  # One fit's graph proves it for all.
        model, noise, steps = Normal(fits), fits.rounding(), self._quick_steps
        if (led := self._led) is not None and fits.function is self._first:
            reached = Reached(led, *model.at(led), led.new_zeros(1, dtype=torch.bool))
        else:
            start = levelled(fits, start, is_low(fits, start), steps)
            reached = descend(model, start, noise, _QUICK, steps)
        return judge_quickly(fits, reached, noise, self._absolute_sigma)

    def _careful(self, fits: Fits, start: Tensor, reached: Tensor) -> Outcome:
        reached = fits.box.clip(widen(reached)) if fits.box else widen(reached)
        found = self._finished(fits, reached, _CAREFUL, self._steps - self._quick_steps)
        is_sound = found.converged & found.covariance.sum((1, 2)).isfinite()
        if len(places := (~is_sound & (found.dof > 0)).nonzero()[:, 0]):
            # It is levelled now just if it was not at first.
            some, start = fits.only(places), start[places]
            start = levelled(some, start, ~is_low(some, start), self._quick_steps)
            again = self._finished(some, start, _TIMID, self._steps)
            first, is_surer = (
                found.cost[places].nan_to_num(math.inf),
                again.converged > found.converged[places],
            )
            wins = again.cost < torch.where(is_surer, first / _LOWER, first * _LOWER)
            self._write(found, places[wins], Outcome(*(each[wins] for each in again)))
        is_void = (found.dof < 0) | ~found.cost.isfinite()  # Such a fit never began.
        for each in found[:3]:
            each[is_void] = math.nan
        return found._replace(converged=found.converged & ~is_void)

    def _finished(self, fits: Fits, start: Tensor, rule: Rule, steps: int) -> Outcome:
        reached = descend(Orthogonal(fits), start, noise := fits.rounding(), rule, steps)
        return judge(fits, reached, noise, self._absolute_sigma)

    def _kept(self, tensor: Tensor) -> Tensor:
        tensor = tensor.to(self._problem.dtype) if tensor.is_floating_point() else tensor
        return tensor.to(self._problem.device)

    def _write(self, found: Outcome, places: Tensor, part: Outcome) -> None:
        for whole, own in zip(found, part, strict=True):
            whole[places.to(whole.device)] = narrow(own, whole)
