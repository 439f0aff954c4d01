"""Calling closures of either style, and reading a loss from what they did."""

import weakref
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_alas.closures import diagnostics
from torch_alas.closures.graph import DISCONNECTED, GaussNewtonLoss, Graph
from torch_alas.closures.interception import Interceptor, scalar
from torch_alas.closures.replay import Replay
from torch_alas.parameters import FlatParameters

Closure = Callable[[], Any]


class Runner:
    """Runs one closure any number of times within a step, at the live parameters.

    Attributes:
        calls: How often the closure has run.
        calls_backward: Whether it is written in the style of ``torch.optim.LBFGS``.
        accumulates: Whether it added to gradients from outside; set by an audited first call.
        has_custom_functions: Whether its loss passes through an ``autograd.Function``.
    """

    def __init__(
        self,
        closure: Closure,
        parameters: FlatParameters,
        replay: Replay,
        call: Callable[[Closure], Any],
    ) -> None:
        self._closure, self._call = closure, call
        self._parameters, self._replay = parameters, replay
        self._uses_autograd = False
        self._first_result: Callable[[], object] = lambda: None
        self.calls = 0
        self.calls_backward = False
        self.accumulates = False
        self.has_custom_functions = False

    def graph(self, audit: bool = False) -> Graph | None:
        """The loss with its graph, or None if the closure gave no loss.

        ``audit`` adds checks that cost a host synchronisation.
        """
        if self.calls == 0:
            with self._replay.first_call():
                returned, seen = self._intercept()
        else:
            self._replay.rewind()
            returned, seen = self._intercept()
        self._uses_autograd, self.calls_backward = seen.uses_autograd, bool(seen.roots)
        returned, output = returned if isinstance(returned, GaussNewtonLoss) else (returned, None)
        with torch.enable_grad():
            loss = _loss(returned, seen.roots)
        if loss is None:
            return None
        if audit and seen.roots:
            diagnostics.refuse_loss_scaling(loss, returned)
            self.accumulates = any(grad.to_dense().any() for grad in seen.found_gradients)
        if audit and isinstance(returned, Tensor) and returned.grad_fn is not None:
            self._first_result = weakref.ref(returned)
        graph = Graph(loss, self._parameters, seen.linear_calls, output)
        self.has_custom_functions = bool(graph.custom_functions())
        return graph

    def value(self) -> Tensor | None:
        """The loss alone, from a closure that has run before."""
        self._replay.rewind()
        if self._uses_autograd:
            returned, seen = self._intercept()
            loss = _loss(returned, seen.roots)
        else:
            self.calls += 1
            with torch.no_grad():
                returned = self._call(self._closure)
            loss = _loss(returned, [])
        if returned is not None and returned is self._first_result():
            raise ValueError(diagnostics.STALE_LOSS)
        return None if loss is None else loss.detach()

    def _intercept(self) -> tuple[Any, Interceptor]:
        self.calls += 1
        seen = Interceptor(self._parameters)
        with torch.enable_grad(), seen:
            return self._call(self._closure), seen


def _loss(returned: object, roots: list[Tensor]) -> Tensor | None:
    if roots:
        return sum(roots[1:], roots[0])
    if returned is None:
        return None
    if isinstance(returned, Tensor):
        return scalar(returned)
    if isinstance(returned, Real):
        raise ValueError(f"The closure returned a plain number. {DISCONNECTED}")
    raise TypeError(
        f"The closure must return the loss as a scalar tensor, but returned a "
        f"{type(returned).__name__}. Return the loss alone."
    )
