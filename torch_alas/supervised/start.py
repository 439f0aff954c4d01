"""Moving a linear model off first weights at which its loss overflows."""

import math

import torch

from torch_alas.core.box import Box
from torch_alas.core.messages import LOG
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.data.task import Chunk, Task


def start_where_finite(task: Task, parameters: FlatParameters, box: Box | None) -> None:
    """Raw features can overflow an exponential at ordinary first weights, but not at zero."""
    start = parameters.read()
    losses = list[float]()
    ranks = task.ranks
    pieces = [task.all_rows] if task.probe is None else task.pieces()

    def overflows() -> bool:
        losses.clear()
        error_of(lambda: losses.extend(task.value([Chunk(rows)]) for rows in pieces))
        # The gradient's square must not overflow either.
        return ranks.any(
            any(not abs(loss) < torch.finfo(start.dtype).max ** 0.5 for loss in losses)
        )

    if parameters.has_hooks or not overflows():  # A hook may hold weights fixed.
        return
    (first,) = ranks.sum(sum(losses))
    try:
        zeros = torch.zeros_like(start)
        parameters.write(zeros if box is None else box.clip(zeros))
        overflows()
        (at_zero,) = ranks.sum(sum(losses) if losses else math.nan)
        if math.isfinite(at_zero) and not first <= at_zero:
            LOG.info("The loss overflows at the first weights, so they start from zero.")
            start = parameters.read()
    finally:
        parameters.write(start)
