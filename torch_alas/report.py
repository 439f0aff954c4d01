"""What a step reports about itself."""

from dataclasses import dataclass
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
        new_loss: The same batch's objective after it.
        grad_norm: The gradient's Euclidean norm before the step.
        min_eigenvalue: The smallest curvature found, or None if the step did not need it.
        step_size: The multiple of the direction that was taken; 0 if nothing moved.
        backtracks: How many times the search shortened the step.
        closure_calls: Calls of ``closure`` and ``hessian_closure`` together.
        hessian: The method behind the latest curvature, or None before any was needed.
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
