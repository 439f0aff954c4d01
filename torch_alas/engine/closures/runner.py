"""Calling closures of any style, and reading their losses from what they did."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures import diagnostics
from torch_alas.engine.closures.graph import DISCONNECTED
from torch_alas.engine.closures.interception import Interceptor, scalar
from torch_alas.engine.closures.parts import Part, Parts, Visit
from torch_alas.engine.closures.replay import Replay

Closure = Callable[[], Any]


class Chunks(NamedTuple):
    """What `fit`'s closures may return: closures whose losses add up, to be run one at a time."""

    closures: Sequence[Closure]


class Runner:
    """One closure, which can be run any number of times within a step, at the live parameters.

    Attributes:
        calls: How often the closure has run.
        calls_backward: Whether it is written in the style of ``torch.optim.LBFGS``.
        uses_derivatives: Whether it calls ``autograd.grad``, as a PINN's does.
        is_streamed: Whether its chunks are too large to hold; None before the first call.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: FlatParameters,
        replay: Replay,
        call: Callable[[Closure], Any],
    ) -> None:
        self._closure = closure
        self._call = call
        self._parameters = parameters
        self._replay = replay
        self._uses_autograd = self._reads_grad = False
        self.is_streamed: bool | None = None
        self.calls = 0
        self.calls_backward = self.uses_derivatives = False

    def run(
        self,
        visit: Visit | None = None,
        *,
        wants_gradient: bool = False,
        keeps_values: bool = False,
        audit: bool = False,
    ) -> Parts:
        """Call the closure once. ``visit`` sees only the graphs that are too large to be held.

        ``keeps_values`` traces every intermediate result, and ``audit`` adds checks that cost a
        host synchronisation.
        """
        wants_gradient = wants_gradient or self._reads_grad or not self.calls
        parts = Parts(self._parameters, self.is_streamed, visit, wants_gradient)
        seen = Interceptor(self._parameters, parts, keeps_values)
        is_undecided = not self.calls
        if self.calls:
            self._replay.rewind()
        self.calls += 1
        try:
            with self._replay.first_call() if is_undecided else nullcontext():
                returned = self._call(lambda: seen.watch(self._closure))
                if parts.loss is None:
                    self._collect(returned, parts, seen)
        except RuntimeError as error:
            if not (is_undecided and parts.is_streamed and "a second time" in str(error)):
                raise
            self.is_streamed = False  # The chunks share a graph, so none can be freed.
            return self.run(visit, keeps_values=keeps_values, audit=audit)
        self.is_streamed = bool(parts.is_streamed)
        self._uses_autograd = seen.uses_autograd
        self._reads_grad = seen.reads_grad
        self.calls_backward = seen.calls_backward
        self.uses_derivatives = seen.uses_derivatives
        if audit and seen.calls_backward and parts.loss is not None:
            diagnostics.refuse_loss_scaling(parts.loss, returned)
            if any(grad.to_dense().any() for grad in seen.found_gradients):
                raise RuntimeError(diagnostics.ACCUMULATION)
        return parts

    def value(self) -> Tensor | None:
        """Give the loss alone, from a closure that has run before."""
        if self._uses_autograd:
            return self.run().loss
        self._replay.rewind()
        self.calls += 1
        with torch.no_grad():
            returned = self._call(self._closure)
            if isinstance(returned, Chunks):
                losses = [returned_loss(self._call(closure)).loss for closure in returned.closures]
                return widen(torch.stack(losses)).sum()
        return None if returned is None else returned_loss(returned).loss.detach()

    def _collect(self, returned: object, parts: Parts, seen: Interceptor) -> None:
        with torch.enable_grad():
            if isinstance(returned, Chunks):
                parts.is_streamed = True
                for closure in returned.closures:
                    parts.add(returned_loss(self._call(partial(seen.watch, closure))))
            elif returned is not None:
                parts.add(returned_loss(returned))


def returned_loss(returned: object) -> Part:
    if isinstance(returned, Tensor):
        return Part(scalar(returned))
    if isinstance(returned, Part):
        return returned._replace(loss=scalar(returned.loss))
    if isinstance(returned, Real):
        raise ValueError(f"The closure returned a plain number. {DISCONNECTED}")
    raise TypeError(
        f"The closure must return the loss as a scalar tensor, but returned a "
        f"{type(returned).__name__}. Return the loss alone."
    )
