"""The losses of one closure call. A closure that loops over chunks has one for each."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures import kernels
from torch_alas.engine.closures.graph import DISCONNECTED, Graph, Trace
from torch_alas.engine.closures.nodes import elements, is_connected

Visit = Callable[[Graph], object]

# Graphs of this many numbers may wait beside the largest, which saves running the closure again.
_HELD_ELEMENTS = 2**16


class Part(NamedTuple):
    """A loss, with the model's ``output`` if Gauss-Newton is wanted.

    Attributes:
        is_spent: Whether its ``backward()`` would have freed the graph. A closure may rely on
            that, and keep the loss.
    """

    loss: Tensor
    output: Tensor | None = None
    is_spent: bool = False


class Parts:
    """The graphs of one call, which are held if they are small and are otherwise streamed.

    A streamed graph is shown to ``visit`` as it arrives and then dropped, so that memory peaks
    at one chunk's.

    Attributes:
        trace: Where the interceptor records what the closure does.
        loss: The sum so far, detached, or None before the first part.
        dtype: The losses' own dtype.
    """

    def __init__(
        self,
        parameters: FlatParameters,
        is_streamed: bool | None,
        visit: Visit | None = None,
        wants_gradient: bool = False,
    ) -> None:
        """``is_streamed`` is None until a call has shown the closure's size."""
        self._parameters = parameters
        self._visit = visit
        self._wants_gradient = wants_gradient
        self.is_streamed = is_streamed
        self.trace = Trace([], [])
        self.loss: Tensor | None = None
        self.dtype = parameters.dtype
        self._held: list[Part] = []
        self._sizes: list[int] = []
        self._graphs: list[Graph] = []
        self._streamed_gradient: Tensor | None = None
        self._count = self._built = 0

    def add(self, part: Part) -> None:
        value = part.loss.detach()
        self.loss = value.clone() if self.loss is None else widen(self.loss) + widen(value)
        self.dtype = value.dtype
        self._count = self._count + 1
        self._held.append(part)
        if self.is_streamed is None and self._count > 1:
            self._sizes += [elements(held.loss) for held in self._held[len(self._sizes) :]]
            if sum(self._sizes) - max(self._sizes) > _HELD_ELEMENTS:
                self.is_streamed = True
        if self.is_streamed:
            kind = self._parameters.device.type
            with torch.autocast(kind, enabled=False) if kernels.is_casting(kind) else nullcontext():
                while self._held:
                    self._stream(self._held.pop(0))
            self.trace = Trace([], [])
            self._graphs = []
            self._built = 0

    def graphs(self) -> list[Graph]:
        """Give the graphs that are held."""
        for part in self._held[self._built :]:
            self._built += 1
            if self._count == 1 or is_connected(part.loss, self._parameters):
                self._graphs.append(Graph(part.loss, self._parameters, self.trace, part.output))
        return self._graphs

    def gradient(self, second_order: bool = False) -> Tensor:
        """Give the gradient of the parts so far.

        ``second_order`` says that curvature will follow.
        """
        pieces = [graph.gradient(second_order) for graph in self.graphs()]
        if self._streamed_gradient is not None:
            pieces.append(self._streamed_gradient)
        if not pieces:
            raise ValueError(DISCONNECTED)
        return sum(pieces[1:], pieces[0])

    def _stream(self, part: Part) -> None:
        if not is_connected(part.loss, self._parameters):
            return
        if self._visit is not None:
            self._visit(Graph(part.loss, self._parameters, self.trace, part.output))
        if part.is_spent or self._wants_gradient:
            tensors = self._parameters.tensors
            old = self._streamed_gradient
            gradients = torch.autograd.grad(
                part.loss, tensors, retain_graph=not part.is_spent, allow_unused=True
            )
            new = self._parameters.flatten(gradients)
            self._streamed_gradient = new if old is None else old + new
