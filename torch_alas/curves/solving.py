"""The order of the work: quick steps on every fit, and careful ones on the few that are left."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.devices import has_float64, narrow, widen
from torch_alas.core.messages import LOG
from torch_alas.curves import compiling, marquardt
from torch_alas.curves.compiled import Compiled, is_repaid
from torch_alas.curves.fits import Fits
from torch_alas.curves.function import Function, LeavesGraph, Way
from torch_alas.curves.linear_start import is_low, with_linear_fitted
from torch_alas.curves.marquardt import QUICK, Iterate, Rule, descend
from torch_alas.curves.models import Normal, Orthogonal
from torch_alas.curves.problem import Problem, chunk_size
from torch_alas.curves.verdict import Estimates, judge, judge_quickly
from torch_alas.engine.closures.trials import error_of, is_out_of_memory

_CAREFUL = Rule(1e-3, is_thorough=True)
# A first step can send a parameter where it has no effect any more, as a rate that is far too high.
# Such a fit starts again, with short steps.
_TIMID = Rule(1.0, is_thorough=True, is_relative=True)
_QUICK_STEPS = 30  # The fits that need more are pooled, so that they do not hold up every chunk.
# Once it has freed a block of this size, glibc keeps twice as much for reuse. Otherwise it hands
# each step's memory back, and 10,000 fits take 10 to 30% longer.
_KEPT_BYTES = 31 * 2**20
_LOWER = 1 - 1e-6  # A second attempt wins with this share of the first's loss.


class Solver:
    """The solver of one call's fits.

    It tries the ways of calling f in turn, and keeps the first that works.

    Attributes:
        function: The way that has worked so far.
        roots: The places of the fits that took careful steps, and their covariances' roots.
    """

    def __init__(self, problem: Problem, steps: int, absolute_sigma: bool, bar: Any) -> None:
        self._problem = problem
        self._steps = steps
        self._absolute_sigma = absolute_sigma
        self._quick_steps = min(_QUICK_STEPS, steps)
        self._points = problem.y.values.shape[-1]
        # As in SciPy, float32 data is fitted in float64. But f may hold a float32 matrix.
        dtypes = [torch.float64] * has_float64(problem.device) + [torch.float32]
        ways = [Function(problem.f, self._points, each, way) for each in dtypes for way in Way]
        self._others = sorted(ways, key=lambda each: not each.way.has_autograd)
        self.function = self._others.pop(0)
        self._is_proved = False
        problem.require_precision(self.function.dtype)
        self._bar = bar
        self._compiled: Compiled | None = None
        self.roots: list[tuple[Tensor, Tensor]] = []

    def solve(self, compiles: bool | None) -> Estimates:
        """Give the outcome in the fits' shape."""
        problem = self._problem
        if problem.batch:
            torch.empty(_KEPT_BYTES, dtype=torch.uint8, device="cpu")
        if compiles or (compiles is None and is_repaid(problem)):
            self._compile(must_succeed=bool(compiles))
        found = self._quickly()
        size = chunk_size(self._points, problem.device)
        for places in _doubtful(found, size):
            start = found.params[places.to(problem.device)]
            part, root = self._attempt(self._careful, places, start)
            self._write(found, places, part)
            self.roots.append((places, self._kept(root)))
            self._bar.update(len(places))
        return Estimates(*(each.view(problem.batch + each.shape[1:]) for each in found))

    def _compile(self, must_succeed: bool) -> None:
        problem = self._problem
        size = compiling.chunk_size(self._points, self._problem.device)
        places = _padded(torch.arange(min(size, problem.size), device="cpu"), size)
        self._attempt(lambda fits, start: fits.squares(start, False), places[:2])

        def build() -> None:
            self._compiled = Compiled(problem, places, self.function, self._quick_steps)

        self._bar.set_postfix_str("compiling")
        error = error_of(build, "to compile the step")
        if error and must_succeed:
            raise RuntimeError(
                f"curve_fit cannot compile its step ({type(error).__name__}: {error}). Pass "
                "compile=False."
            ) from error
        self._bar.set_postfix_str("", refresh=False)

    def _quickly(self) -> Estimates:
        problem = self._problem
        found = None
        sizing = compiling.chunk_size if self._compiled else chunk_size
        size = sizing(self._points, problem.device)
        for first in range(0, problem.size, size):
            last = min(first + size, problem.size)
            part = self._on_chunk(torch.arange(first, last, device="cpu"), size)
            if found is None:
                kept = (self._kept(each[:0]) for each in part)
                found = Estimates(*(each.new_empty(problem.size, *each.shape[1:]) for each in kept))
            self._write(found, slice(first, last), part)
        assert found is not None
        for places in _doubtful(found, size) if self._compiled else ():
            reached = widen(found.params[_padded(places, size).to(problem.device)])
            self._write(found, places, self._on_chunk(places, size, reached))
        return found

    def _on_chunk(self, places: Tensor, size: int, *reached: Tensor) -> Estimates:
        padded = _padded(places, size) if self._compiled else places
        part = Estimates(*(t[: len(places)] for t in self._attempt(self._quick, padded, *reached)))
        self._bar.update(int(part.converged.sum()))
        return part

    def _attempt(self, run: Callable[..., Any], places: Tensor, *more: Tensor) -> Any:
        errors: dict[Way, Exception] = {}
        while True:
            fits = self._problem.fits(places, self.function)
            start = self._problem.start(places)
            try:
                if not self._is_proved:
                    self.function.prove(fits.x, start)
                found = run(fits, start, *more)
            except Exception as error:
                errors.setdefault(self.function.way, error)
                if is_out_of_memory(error) or not self._others:
                    cause = errors.get(Way.LOOPED, error)
                    raise (
                        errors.get(Way.ON_ARRAYS, error)
                        if isinstance(cause, LeavesGraph)
                        else cause
                    ) from None
                LOG.info("Refused to call f %s. %r", self.function.way.value, error)
                self.function = self._others.pop(0)
                self._is_proved = False
                self._compiled = None
            else:
                if errors:
                    self._problem.require_precision(self.function.dtype)
                self._is_proved = True
                return found

    def _quick(self, fits: Fits, start: Tensor, reached: Tensor | None = None) -> Estimates:
        if self._compiled:
            at = self._compiled.descend(fits, start, reached)
            return judge_quickly(fits, at, self._absolute_sigma, self._compiled.rule)
        descent = partial(self._descend, Normal, QUICK, self._quick_steps)
        size = fits.size()
        start = with_linear_fitted(descent, fits, start, size, is_low(fits, start))
        at = descent(fits, Iterate.start(fits, start, size, QUICK.damping))
        return judge_quickly(fits, at, self._absolute_sigma, QUICK)

    def _descend(self, model: Any, rule: Rule, steps: int, fits: Fits, at: Iterate) -> Iterate:
        return descend(lambda some, at: marquardt.step(model(some), at, rule), fits, at, steps)

    def _careful(self, fits: Fits, start: Tensor, reached: Tensor) -> tuple[Estimates, Tensor]:
        reached = fits.box.clip(widen(reached)) if fits.box else widen(reached)
        found, root = self._finished(fits, reached, _CAREFUL, self._steps - self._quick_steps)
        is_sound = found.converged & found.covariance.sum((1, 2)).isfinite()
        places = (~is_sound & (found.dof > 0)).nonzero()[:, 0]
        if len(places):
            # The second attempt solves for the linear parameters first, unless the first did.
            some = fits.only(places)
            start = start[places]
            descent = partial(self._descend, Normal, QUICK, self._quick_steps)
            start = with_linear_fitted(descent, some, start, some.size(), ~is_low(some, start))
            again, other_root = self._finished(some, start, _TIMID, self._steps)
            first = found.cost[places].nan_to_num(math.inf)
            is_surer = again.converged > found.converged[places]
            wins = again.cost < torch.where(is_surer, first / _LOWER, first * _LOWER)
            self._write(found, places[wins], Estimates(*(each[wins] for each in again)))
            root[places[wins]] = other_root[wins]
        is_void = (found.dof < 0) | ~found.cost.isfinite()  # Such a fit never began.
        for each in found[:3]:
            each[is_void] = math.nan
        return found._replace(converged=found.converged & ~is_void), root

    def _finished(
        self, fits: Fits, start: Tensor, rule: Rule, steps: int
    ) -> tuple[Estimates, Tensor]:
        at = Iterate.start(fits, start, fits.size(), rule.damping)
        at = self._descend(Orthogonal, rule, steps, fits, at)
        return judge(fits, at, self._absolute_sigma, rule)

    def _kept(self, tensor: Tensor) -> Tensor:
        tensor = tensor.to(self._problem.dtype) if tensor.is_floating_point() else tensor
        return tensor.to(self._problem.device)

    def _write(self, found: Estimates, places: Tensor | slice, part: Estimates) -> None:
        for whole, own in zip(found, part, strict=True):
            whole[places.to(whole.device) if isinstance(places, Tensor) else places] = narrow(
                own, whole
            )


def _doubtful(found: Estimates, size: int) -> Iterator[Tensor]:
    """Give the places of the fits that have not converged, in chunks of that ``size``."""
    return filter(len, (~found.converged).nonzero()[:, 0].cpu().split(size))


def _padded(places: Tensor, size: int) -> Tensor:
    """Fill a chunk up with the same fits again."""
    return places.repeat(-(-size // len(places)))[:size]
