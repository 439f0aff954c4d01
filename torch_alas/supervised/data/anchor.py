"""Measuring a mean's denominator, however the loss computes it: a count, or a sum of weights.

Joining other rows to a few fixed ones dilutes the loss's gradient at those rows' outputs, by just
the ratio of the denominators. A sum dilutes nothing.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.internals import tree_map_only
from torch_alas.core.rows import Rows, joined, take
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.data.task import Task
from torch_alas.supervised.data.weights import as_leaves

_ROUNDINGS = 16  # A smaller dilution is none, as by rows whose labels are all ignored.


class Scored(NamedTuple):
    """What the loss is given for some rows."""

    output: Any
    y: Tensor
    weights: Tensor | None

    @staticmethod
    def of(task: Task, rows: Rows, output: Any = None) -> "Scored":
        """The ``output`` is the model's, unless one is given."""
        output = task.output(rows) if output is None else output
        weights = None if task.weights is None else take(task.weights, rows)
        return Scored(tree_map_only(Tensor, Tensor.detach, output), take(task.y, rows), weights)


class Anchor(NamedTuple):
    """Fixed rows, whose gradient shows the denominator of a mean that they join.

    The fixed ``rows``, and the gradient at them ``alone``. They are None if it shows nothing.
    """

    is_summed: bool
    rows: Scored | None = None
    alone: Tensor | None = None

    @staticmethod
    def of(task: Task, output: Any = None) -> "Anchor":
        """Measure on the task's probe, with the model's ``output`` unless one is given."""
        assert task.probe is not None
        own = Scored.of(task, task.probe, output)
        found = [Anchor(task.is_summed)]

        def measure() -> None:
            anchor = Anchor(False, own, widen(_gradient(task, own)))
            dilution = anchor._dilution(task, own)
            if math.isfinite(dilution):
                found.append(anchor._replace(is_summed=dilution < 1.5))  # A mean's is 2, a sum's 1.

        error_of(measure)
        return found[-1]

    def denominator(self, task: Task, rows: Rows, output: Any = None) -> float:
        """Give the mean's denominator, in units of its own. By default it is the count of the rows.

        It is NaN where the loss is.
        """
        if self.alone is None:
            return len(task.indices(rows))
        ratio = self._dilution(task, Scored.of(task, rows, output)) - 1
        assert self.rows is not None
        dtype = as_leaves(self.rows.output)[1][0].dtype
        return 0.0 if ratio <= _ROUNDINGS * torch.finfo(dtype).eps else ratio

    def _dilution(self, task: Task, others: Scored) -> float:
        assert self.alone is not None and self.rows is not None
        joined = widen(_gradient(task, self.rows, others))
        return (self.alone.dot(self.alone) / self.alone.dot(joined)).item()


@torch.enable_grad()
def _gradient(task: Task, first: Scored, *others: Scored) -> Tensor:
    own, leaves = as_leaves(first.output)
    parts = first._replace(output=own), *others
    output, y, weights = joined(parts)
    loss = task._replace(y=y, weights=weights).loss(output, slice(None))
    found = torch.autograd.grad(loss, leaves, materialize_grads=True)
    return torch.cat([each.reshape(-1) for each in found])
