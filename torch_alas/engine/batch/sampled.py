"""One step's problem as the mathematics sees it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from torch import Tensor

from torch_alas.core import advice
from torch_alas.core.active_set import ActiveSet
from torch_alas.core.devices import widen
from torch_alas.core.options import STRUCTURED, Options
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.engine.batch.variant import variant_for
from torch_alas.engine.closures.parts import Visit
from torch_alas.engine.curvature.hessian.capacity import require_room
from torch_alas.engine.curvature.hessian.dense import DenseCurvature
from torch_alas.engine.curvature.hessian.krylov import KrylovCurvature
from torch_alas.engine.curvature.hessian.selection import (
    build_curvature,
    dense_limits,
    fallback_curvature,
    resume_method,
)
from torch_alas.engine.objective import audit, offsets, rounding
from torch_alas.engine.objective.evaluation import Objective, Point
from torch_alas.report import StepRecord, StepStatus

_Result = TypeVar("_Result")


class Batch:
    """The sampled function f̂ around the current point, with its curvature made on demand.

    Attributes:
        options: The call's, with the variant that ``"auto"`` has chosen.
        agree, read: The first rank's tensor, or its scalars as numbers. Ranks round differently,
            so every trial point and every number that decides a branch goes through these.
        fallback: What stands in for a Hessian that was not finite, if anything.
        active_set: With bounds, the coordinates that this step holds. The gradient and the
            curvature are zero in those, and every trial is clipped.
    """

    def __init__(
        self, objective: Objective, point: Point, options: Options, step: int, previous: str | None
    ) -> None:
        self.point = point
        self._whole_gradient = point.gradient
        self.active_set: ActiveSet | None = None
        self.has_loss = objective.closure_loss is not None
        self.is_subsampled = objective.is_subsampled
        self.is_solving = objective.is_solving
        self.fallback = ""
        self.parameters = objective.parameters
        # For the record alone: the method behind the latest curvature, perhaps an earlier step's.
        self._latest = options.hessian if options.hessian in STRUCTURED else previous
        self.agree = objective.ranks.agree
        self.read = objective.ranks.read
        self.options = options
        self._objective = objective
        self._seed = step
        self._previous = previous
        self._method = resume_method(options.hessian, previous, step)
        self._limits = dense_limits(options.variant, objective.parameters)
        self._built: dict[bool, DenseCurvature | KrylovCurvature] = {}
        self.hold_at_bounds()

    def hold_at_bounds(self, blocked: Tensor | None = None) -> None:
        """Hold what the gradient presses against a bound, or else add the ``blocked`` to those."""
        point = self.point
        box = self._objective.box
        gradient = self._whole_gradient
        if box is None:
            return
        if blocked is None or self.active_set is None:
            hidden = point.precision * abs(point.loss)
            self.active_set = ActiveSet.at(box, point.x, self.agree(gradient), hidden)
        else:
            self.active_set = self.active_set.holding(blocked, point.x)
        self._confine_gradient()

    def hold(self, is_held: Tensor) -> None:
        """Hold just these coordinates, and those whose bounds are equal."""
        box = self._objective.box
        assert box is not None
        self.active_set = ActiveSet(box, box.low < box.high).holding(is_held, self.point.x)
        self._confine_gradient()

    def _confine_gradient(self) -> None:
        gradient = self.confine(self._whole_gradient)
        (norm,) = self.read(widen(gradient).norm())
        self.point = self.point._replace(gradient=gradient, grad_norm=norm)

    def confine(self, vector: Tensor) -> Tensor:
        """Put zeros in the coordinates that are held."""
        return vector if self.active_set is None else self.active_set.confine(vector)

    def trial_point(self, x: Tensor) -> Tensor:
        """Give ``x`` within the bounds, and the same on every rank."""
        return self.agree(x if self.active_set is None else self.active_set.box.clip(x))

    def gradient_at(self, x: Tensor) -> Tensor:
        return self.confine(self._objective.gradient_at(x))

    def loss_at(self, x: Tensor, visit: Visit | None = None) -> float:
        """Give the objective at a trial point, or NaN where the model is not defined."""
        if not self._objective.audited:
            audit.first_step(self._objective, self.point)
        return self._objective.loss_at(x, visit)

    def curvature(self, own: bool = False) -> DenseCurvature | KrylovCurvature:
        """Give the curvature sample's Hessian, if there is one and ``own`` is not asked for."""
        own = own or not self.is_subsampled or bool(self.fallback)
        if own not in self._built:
            objective = self._objective
            limits = self._limits
            seed = self._seed
            self._built[own] = (
                fallback_curvature(objective, self.point, self.fallback, limits, seed)
                if self.fallback
                else build_curvature(objective, self._method, limits, own, seed, self._previous)
            )
        whole = self._built[own]
        self._latest = whole.method
        return whole if self.active_set is None else whole.confined(self.active_set.confine)

    def products(self) -> DenseCurvature | KrylovCurvature | None:
        """Give `curvature` by products alone, or None unless it would otherwise be built whole."""
        if self.fallback or self._previous not in ("layered", "autograd"):
            return None
        own = not self.is_subsampled
        limits = self._limits
        return build_curvature(self._objective, "matrix-free", limits, own, self._seed, None)

    def measure(self, method: Callable[..., _Result], *arguments: Any) -> _Result:
        """Run one of `torch_alas.engine.curvature`'s methods on the batch at the current point."""
        return method(self._objective, self.point, *arguments)

    def fall_back(self, method: str) -> None:
        self.fallback = method
        self._built.clear()

    def rounding_error(self) -> float:
        return rounding.rounding_error(self._objective, self.point)

    def has_unused_input(self) -> bool:
        """Say whether precision hides what an input would explain. If so, the user hears of it."""
        is_found = offsets.has_unused_input(self._objective)
        if is_found:
            self._objective.notes["offset"] = advice.OFFSET
        return is_found

    def warn(self, cause: str, message: str) -> None:
        """The user hears of each cause once, when the step ends."""
        self._objective.notes[cause] = message

    def conclude(self, outcome: Outcome) -> StepRecord:
        """Make ``outcome`` final, note anything that the user should hear, and give its record."""
        objective = self._objective
        status = outcome.status
        trial = outcome.trial
        has_failed = status is StepStatus.NO_DECREASE
        if has_failed:
            objective.raise_persistent_error()
        complaint = audit.unrepeatable(objective, self.point) if has_failed else None
        if complaint:
            objective.notes["unrepeatable"] = complaint
        elif status is StepStatus.NONFINITE:
            objective.notes[status] = advice.NONFINITE
        elif has_failed and objective.notes.keys().isdisjoint(("offset", "plateau")):
            objective.notes[status] = advice.no_decrease(self.options, outcome.backtracks)
        if self.fallback and status is not StepStatus.NONFINITE:
            objective.notes["fallback"] = advice.FALLBACK
        if status is not StepStatus.NONFINITE:  # A NaN batch must not reach running statistics.
            objective.commit(trial.x if trial else None)
        return StepRecord(
            kind=outcome.kind,
            status=status,
            loss=self.point.loss,
            new_loss=trial.loss if trial else self.point.loss,
            grad_norm=self.point.grad_norm,
            min_eigenvalue=outcome.min_eigenvalue,
            step_size=trial.step_size if trial else 0.0,
            backtracks=outcome.backtracks,
            closure_calls=objective.calls,
            hessian=outcome.hessian or self._latest,
            variant=None if self.options.variant == "auto" else self.options.variant,
        )


@contextmanager
def sampled_batch(
    objective: Objective, options: Options, step: int, previous: str | None = None
) -> Iterator[Batch]:
    """Step 1. The model changes only if the block concludes the batch and then ends normally.

    ``step`` counts the steps before this one, and ``previous`` is their latest Hessian method.
    """
    require_room(options.hessian, objective.parameters.size, objective.parameters.device)
    with objective.opened():
        curvature_follows = options.variant != "adaptive" and not objective.is_subsampled
        point = objective.expand(second_order=curvature_follows)
        if options.variant == "auto" and math.isfinite(point.loss):
            options = options.as_variant(variant_for(objective.parameters, point.rows))
        yield Batch(objective, point, options, step, previous)
