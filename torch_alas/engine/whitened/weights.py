"""The trained parameters with their groups' options, as the step for nets uses them."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.core.box import Box
from torch_alas.core.internals import has_hooks
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.whitened.blocks import Block, blocks_of
from torch_alas.engine.whitened.roles import Roles


def as_real(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [torch.view_as_real(t.resolve_conj()) if t.is_complex() else t for t in tensors]


class NetParameters:
    """The trained parameters, with their bounds and their decay.

    It is built again whenever the groups change. Its lists have an entry for each parameter.

    Attributes:
        dtype: That of the step's own tensors, which is float32 at least.
        is_narrow: Some parameter has fewer digits than that.
        room: Space for a copy of the parameters, which each step would otherwise allocate.
    """

    def __init__(self, flat: FlatParameters, box: Box | None, roles: Roles) -> None:
        self.flat = flat
        self.dtype = flat.dtype
        self.roles = roles
        self._is_complex = any(p.is_complex() for p in flat.tensors)
        self.blocks = blocks_of(self.values(), roles.is_head)
        self.is_narrow = any(torch.finfo(each.dtype).bits < 32 for each in self.values())
        self.room = [torch.empty_like(each) for each in self.values()]
        self._ends = [as_real(flat.unflatten(end)) for end in box or ()]
        self._decayed = defaultdict(list)
        for place, rate in enumerate(flat.decays):
            if rate:
                self._decayed[rate].append(place)

    @property
    def is_bounded(self) -> bool:
        return bool(self._ends)

    def values(self) -> list[Tensor]:
        """Give the parameters as real tensors, which are to be written only without autograd."""
        return as_real(self.flat.tensors) if self._is_complex else self.flat.tensors

    def gradients(self) -> list[Tensor]:
        """Give each one's ``.grad``, dense and real. They must not be written."""
        found = []
        for parameter in self.flat.tensors:
            gradient = parameter.grad
            if gradient is None:
                gradient = torch.zeros_like(parameter)
            found.append(gradient.to_dense() if gradient.is_sparse else gradient)
        return as_real(found) if self._is_complex else found

    def norms(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        return foreach.norm(tensors, dtype=self.dtype)

    def norm(self, tensors: Sequence[Tensor]) -> Tensor:
        return torch.linalg.vector_norm(torch.stack(list(self.norms(tensors))))

    def penalised(self, loss: Tensor) -> Tensor:
        """Add the weight decay to a ``loss``."""
        if loss.dtype is not self.dtype:
            loss = loss.to(self.dtype)
        for rate, places in self._decayed.items():
            values = self.values()
            loss = loss + rate / 2 * self.norm([values[place] for place in places]).square()
        return loss

    def decayed(self, gradients: Sequence[Tensor]) -> list[Tensor]:
        """Add the weight decay to the ``gradients``."""
        found = list(gradients)
        values = self.values()
        for rate, places in self._decayed.items():
            sums = foreach.add([found[i] for i in places], [values[i] for i in places], alpha=rate)
            for place, total in zip(places, sums, strict=True):
                found[place] = total
        return found

    def clip_(self, tensors: Sequence[Tensor]) -> None:
        if self._ends:
            foreach.clamp_min_(tensors, self._ends[0])
            foreach.clamp_max_(tensors, self._ends[1])

    def free(self, fast: Sequence[Tensor], gradient: Tensor, block: Block) -> Tensor:
        """Mark a block's entries that its ``gradient`` does not press against a bound."""
        point, low, high = (block.stacked(each, self.dtype) for each in (fast, *self._ends))
        return torch.where(gradient > 0, point > low, point < high)

    def is_masked(self, block: Block) -> bool:
        """Say whether a gradient hook may be holding some of a block's entries fixed."""
        return any(has_hooks(self.flat.tensors[place]) for place in block.places)
