"""What `fit` and `solve` give back. Pickles name these classes by their ``__module__``."""

from typing import NamedTuple

from torch_alas.report import StepRecord


class Progress(NamedTuple):
    """A step, the rows that it saw, and the reason to end there if it is the last."""

    step: StepRecord
    rows: int
    reason: str = ""
