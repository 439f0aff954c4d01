"""The buffers that a closure changes, saved and put back in a few launches for them all."""

from typing import Any

from torch import Tensor

from torch_alas.core import foreach
from torch_alas.engine.closures.survey import Survey

_SPIKE = 4  # Ordinary batches stay within this many spreads, so it cuts only an outlying one.


class SavedBuffers:
    """A copy of the buffers that a ``survey`` found, as they are now."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._held: list[Any] = [module._buffers[name] for module, name in survey.buffers]
        self._tensors = [each for each in self._held if each is not None]
        self._values = foreach.copies(self._tensors)

    def restore(self) -> None:
        for (module, name), tensor in zip(self._survey.buffers, self._held, strict=True):
            module._buffers[name] = tensor  # The closure may have put another in its place.
        for tensor, values in zip(self._tensors, self._values, strict=True):
            if tensor.shape != values.shape:
                tensor.data = values.clone()
        foreach.copy_(self._tensors, self._values)

    def retime(self, momentum: float) -> None:
        """Redo the running statistics' update since this copy, with that ``momentum``."""
        if not self._survey.norms:
            return
        saved = dict(zip(self._tensors, self._values, strict=True))
        tensors: list[Tensor] = []
        weights: list[float] = []
        for norm in self._survey.norms:
            if norm.training and norm.momentum and norm.running_mean in saved:
                tensors += [norm.running_mean, norm.running_var]
                # A layer that ran on several chunks has kept less of its old statistics.
                own = 1 - (1 - norm.momentum) ** max(1, self._survey.passes)
                weights += [1 - momentum / own] * 2
        for weight in set(weights):
            own = [t for t, each in zip(tensors, weights, strict=True) if each == weight]
            before = [saved[tensor] for tensor in own]
            if weight > 0:  # A slower average would remember a spike for longer.
                _limit_change(own, before)
            foreach.lerp_(own, before, weight)


def _limit_change(statistics: list[Tensor], before: list[Tensor]) -> None:
    """Keep each pair of a mean and a variance within `_SPIKE` times the old spread, or 1."""
    room = foreach.add(before[1::2], 1.0)
    foreach.clamp_max_(statistics[1::2], foreach.mul(room, _SPIKE))
    foreach.sqrt_(room)
    foreach.clamp_max_(statistics[::2], foreach.add(before[::2], room, alpha=_SPIKE))
    foreach.clamp_min_(statistics[::2], foreach.add(before[::2], room, alpha=-_SPIKE))
