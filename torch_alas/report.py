"""What a step and a run report about themselves."""

from dataclasses import dataclass, field
from enum import Enum


class _Name(str, Enum):
    """An enum whose members compare, print and serialise as their strings."""

    def __str__(self) -> str:
        return str(self.value)


class StepKind(_Name):
    """The direction that a step chose. It equals its string.

    Example::

        print(StepKind.NEWTON == "newton")  # True
    """

    GRADIENT_CURVATURE = "gradient_curvature"
    GRADIENT = "gradient"
    NEGATIVE_CURVATURE = "negative_curvature"
    NEWTON = "newton"
    REGULARIZED_NEWTON = "regularized_newton"
    ZERO = "zero"


class StepStatus(_Name):
    """How a step ended. It equals its string.

    Example::

        has_moved = optimizer.last_step.status == StepStatus.ACCEPTED
    """

    ACCEPTED = "accepted"
    NO_DECREASE = "no_decrease"
    NONFINITE = "nonfinite"
    STATIONARY = "stationary"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class StepRecord:
    """One iteration. Its losses and gradient include weight decay.

    Example::

        record: StepRecord = optimizer.last_step
        decrease = record.loss - record.new_loss

    Attributes:
        kind: The direction chosen; ``zero`` if the step ended before it chose one.
        status: How the step ended.
        loss: The batch's objective before the step.
        new_loss: The same batch's objective after it. A whitened step repeats ``loss`` here.
        grad_norm: The gradient's Euclidean norm before the step.
        min_eigenvalue: The smallest curvature found, or None if the step did not need it.
        step_size: The multiple of the direction that was taken; 0 if nothing moved.
        backtracks: How many times the search shortened the step.
        closure_calls: Calls of ``closure`` and ``hessian_closure`` together.
        hessian: The method behind the latest curvature, or None before any was needed.
        variant: The one that ran, or None until ``"auto"`` has had a loss to choose by.
    """

    kind: StepKind
    status: StepStatus
    loss: float
    new_loss: float
    grad_norm: float
    min_eigenvalue: float | None
    step_size: float
    backtracks: int
    closure_calls: int
    hessian: str | None
    variant: str | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class FitRecord(StepRecord):
    """A `StepRecord`, with the seconds since training began and the rows in the step's batch.

    Example::

        def is_done(record: FitRecord) -> bool:
            return record.new_loss < 1e-3 or record.time > 60

        fit(model, loss_fn, X, y, callback=is_done)

    Attributes:
        validation_loss: The held-out loss after the step, if it was measured then.
        validation_metric: Likewise for `fit`'s ``metric``, if it has one.
    """

    __module__ = "torch_alas.fit"  # Pickles name it so.

    time: float
    batch_size: int
    validation_loss: float | None = None
    validation_metric: float | None = None


@dataclass(frozen=True)
class Term:
    """How well a PINN meets one tensor of its equations or conditions.

    Example::

        def unmet(history: History) -> list[Term]:
            return [term for term in history.terms if not term.met]

    Attributes:
        name: Such as ``"equations[0]"`` or ``"conditions[1]"``.
        rms: The root mean square of its residuals; for an equation, on points never trained on.
        scale: The size of the summands that cancel in it, in the same units.
        met: Whether ``rms`` is within a thousandth of ``scale``.
    """

    name: str
    rms: float
    scale: float
    met: bool


class History(list[FitRecord]):
    """The record of each step.

    Example::

        history: History = fit(model, loss_fn, X, y, max_steps=3)
        print(len(history), history.reason)  # 3 max_steps

    Attributes:
        reason: Why training ended: ``"converged"``, ``"validation"``, ``"max_steps"``,
            ``"max_seconds"``, ``"callback"`` or ``"stalled"``.
        weight_decay: The decay that ``weight_decay="auto"`` chose, or else None.
        terms: After `solve`, a `Term` for each tensor of the equations, then of the conditions.
    """

    __module__ = "torch_alas.fit"  # Pickles name it so.

    reason: str = "max_steps"
    weight_decay: float | None = None
    terms: tuple[Term, ...] = ()
