"""What the mathematics decides about a batch."""

from typing import NamedTuple

from torch import Tensor

from torch_alas.report import StepKind, StepStatus


class Trial(NamedTuple):
    """A point that a search accepted."""

    x: Tensor
    loss: float
    step_size: float


class Outcome(NamedTuple):
    """What an iteration decided. The parameters move only if there is a ``trial``."""

    kind: StepKind
    status: StepStatus
    min_eigenvalue: float | None = None
    trial: Trial | None = None
    backtracks: int = 0
    hessian: str | None = None  # The model behind the step, if it is not the exact Hessian.
