"""The buffers that a closure changes, saved and put back in a few launches for them all."""

from collections import defaultdict
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.engine.closures.survey import Survey

_SPIKE = 4  # Ordinary batches stay within this many spreads, so it cuts only an outlying one.


class SavedBuffers:
    """A copy of the buffers that a ``survey`` found, as they are now."""

    def __init__(self, survey: Survey) -> None:
        self._survey = survey
        self._held: list[Any] = [module._buffers[name] for module, name in survey.buffers]
        # A list of mixed dtypes would take a launch for each of its tensors.
        self._groups = defaultdict(list)
        for tensor in self._held:
            if tensor is not None:
                self._groups[tensor.dtype, tensor.device].append(tensor)
        self._values = {kind: foreach.packed(tensors) for kind, tensors in self._groups.items()}

    def restore(self) -> None:
        for (module, name), tensor in zip(self._survey.buffers, self._held, strict=True):
            module._buffers[name] = tensor  # The closure may have put another in its place.
        for kind, tensors in self._groups.items():
            for tensor, values in zip(tensors, self._values[kind], strict=True):
                if tensor.shape != values.shape:
                    tensor.data = values.clone()
            foreach.copy_(tensors, self._values[kind])

    def retime(self, momentum: float) -> None:
        """Redo the running statistics' update since this copy, with that ``momentum``."""
        if not self._survey.norms:
            return
        ids = map(id, chain(*self._groups.values()))
        saved = dict(zip(ids, chain(*self._values.values()), strict=True))
        alike = defaultdict(list)
        for norm in self._survey.norms:
            mean = norm._buffers["running_mean"]
            if norm.training and norm.momentum and id(mean) in saved:
                alike[norm.momentum, mean.device].append((mean, norm._buffers["running_var"]))
        for (given, _), pairs in alike.items():
            # A layer that ran on several chunks has kept less of its old statistics.
            own = 1 - (1 - given) ** max(1, self._survey.passes)
            tensors = list(chain(*zip(*pairs, strict=True)))
            before = torch.cat([saved[id(tensor)] for tensor in tensors]).view(2, -1)
            after = torch.cat(tensors).view(2, -1)
            if momentum < own:  # A slower average would remember a spike for longer.
                _limit_change(after, before)
            mixed = after.lerp_(before, 1 - momentum / own).view(-1)
            foreach.copy_(tensors, mixed.split_with_sizes([tensor.numel() for tensor in tensors]))


def _limit_change(after: Tensor, before: Tensor) -> None:
    """Keep a row of means and one of variances within `_SPIKE` times the old spread, or 1."""
    mean, variance = after.unbind()
    old_mean, old_variance = before.unbind()
    room = old_variance + 1
    variance.clamp_(max=_SPIKE * room)
    room.sqrt_()
    mean.clamp_(old_mean.sub(room, alpha=_SPIKE), old_mean.add(room, alpha=_SPIKE))
