"""What `fit` gives back."""

from dataclasses import dataclass

from torch_alas.report import StepRecord


@dataclass(frozen=True)
class FitRecord(StepRecord):
    """A `StepRecord`, with the seconds since training began and the rows in the step's batch."""

    __module__ = "torch_alas.fit"  # Pickles name the class by this path.

    time: float
    batch_size: int
