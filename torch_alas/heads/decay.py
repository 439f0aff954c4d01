"""The decays that a search tries on a head, and the rows that it judges them on."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.data.task import Task
from torch_alas.heads.detection import Head
from torch_alas.heads.whitening import describe

_FOLDS = 5  # One row in this many is held out.
_RATIO = 10  # Between one decay and the next. A parabola then finds the best between them.
# The search turns once the held-out loss is this share above its lowest. Smaller rises come and go
# where the features have unlike scales.
_RISE = 0.005
_MARGIN = 1e-4  # A decay this far below or above every curvature of the loss changes nothing more.


class DecayRange(NamedTuple):
    """The search starts at ``first`` and goes down. It goes up only if that was the best."""

    first: float
    least: float

    @staticmethod
    def of(head: Head) -> "DecayRange":
        """A decay competes with the curvature that the features' variances give the loss."""
        per_row = 1.0 if head.task.is_summed else 1 / head.task.size
        variances = describe(head.features, head.has_bias).variance
        return DecayRange(
            variances.sum().item() * per_row, _MARGIN * variances.min().item() * per_row
        )

    def after(
        self, decay: float, losses: Mapping[float, float], best: float | None
    ) -> float | None:
        """The decay to try next, if any. ``losses`` has the held-out loss of each so far."""
        loss, following = losses[decay], decay * _RATIO ** (1 if decay > self.first else -1)
        is_level = loss - min(losses.values()) <= _RISE * abs(loss)
        if is_level and self.least <= following <= self.first / _MARGIN:
            return following
        return self.first * _RATIO if decay <= self.first and best in (None, self.first) else None


def vertex(losses: Mapping[float, float], best: float) -> float:
    """Of the parabola in the decay's logarithm, through the ``best`` and its two neighbours."""
    decays = sorted(losses)
    place = decays.index(best) if best in decays else 0
    if not 0 < place < len(decays) - 1:
        return best
    below, middle, above = (losses[decay] for decay in decays[place - 1 : place + 2])
    curvature = below - 2 * middle + above
    offset = (below - above) / (2 * curvature) if 0 < curvature < math.inf else 0.0
    return best * _RATIO**offset


def held_out_split(task: Task) -> tuple[Tensor, Tensor]:
    """Places to train on and to hold out. Each class is split alike, so a rare one stays in."""
    order = torch.randperm(task.size, generator=torch.Generator().manual_seed(1), device="cpu")
    y = task.y[task.rows_at(order)].reshape(task.size, -1).cpu()
    labels = y[:, 0] if y.shape[1] == 1 else y.double().argmax(1)
    values, classes = labels.unique(return_inverse=True)
    classes, by_class = (classes * (_FOLDS * len(values) <= task.size)).sort(stable=True)
    turns = torch.arange(task.size, device="cpu") - torch.searchsorted(classes, classes)
    is_out = turns % _FOLDS == _FOLDS - 1
    if not is_out.any():
        raise ValueError(
            f'weight_decay="auto" holds out a fifth of the rows, and {task.size} are too few. Pass '
            "a number, or validation."
        )
    order = order[by_class]
    return order[~is_out].sort()[0].to(task.y.device), order[is_out].sort()[0].to(task.y.device)
