"""Running a closure as the user wrote it, with its own kernels and its own ``backward()``.

Torch's one way into the autograd engine is wrapped for the length of a call. Unlike a function
mode, that costs the other operations nothing, and does not disturb ``torch.compile``.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_alas.core.internals import run_eagerly
from torch_alas.engine.closures.runner import Closure, returned_loss

# It gets the loss of one backward pass and a function that runs it, with any further inputs.
OnBackward = Callable[[Tensor, Callable[..., Any]], None]
_AUTOGRAD: Any = torch.autograd


class NativeCall:
    """One call of a closure.

    Attributes:
        loss: The sum of all that it called ``backward()`` on, or else what it returned; detached.
        passes: How often it called ``backward()``.
        uses_derivatives: It differentiated the model in order to differentiate again, as in a PINN.
    """

    def __init__(self, parameters: Sequence[Tensor], on_backward: OnBackward) -> None:
        self._parameters = parameters
        self._on_backward = on_backward
        self._engine = _AUTOGRAD._engine_run_backward
        self._thread: int | None = threading.get_ident()
        self.loss: Tensor | None = None
        self.returned: Any = None
        self.passes = 0
        self.uses_derivatives = False

    def run(self, closure: Closure, inputs: Sequence[Tensor] = ()) -> "NativeCall":
        """A loss that is only returned is differentiated by ``inputs``, or by all its leaves."""
        torch.clear_autocast_cache()  # Cached casts of the weights would freeze the loss.
        _AUTOGRAD._engine_run_backward = self._intercept
        try:
            self.returned = closure()
        finally:
            _AUTOGRAD._engine_run_backward = self._engine
            self._thread = None
        if not self.passes and self.returned is not None:
            loss = returned_loss(self.returned).loss
            self._take(loss, (loss,), (torch.ones_like(loss),), False, False, tuple(inputs))
        return self

    @run_eagerly  # The closure may be compiled.
    def _intercept(self, outputs: Any, seeds: Any, *arguments: Any, **options: Any) -> Any:
        _, creates_graph, inputs = arguments[:3]
        is_ours = options.get("accumulate_grad") and threading.get_ident() == self._thread
        if not is_ours or (inputs and set(inputs).isdisjoint(self._parameters)):
            self.uses_derivatives |= bool(creates_graph)
            return self._engine(outputs, seeds, *arguments, **options)
        self.passes += 1
        pairs = zip(outputs, seeds, strict=True)
        terms = [output if seed is None else output * seed for output, seed in pairs]
        terms = [term.sum() if term.dim() else term for term in terms]
        return self._take(sum(terms[1:], terms[0]), outputs, seeds, *arguments[:3])

    def _take(self, loss: Tensor, outputs: Any, seeds: Any, *arguments: Any) -> None:
        self.loss = loss.detach() if self.loss is None else self.loss + loss.detach()

        def backward(by: Sequence[Tensor] | None = None) -> Any:
            """With ``by``, give those tensors' gradients, and accumulate none."""
            given = arguments if by is None else (*arguments[:2], tuple(by))
            return self._engine(
                outputs, seeds, *given, allow_unreachable=True, accumulate_grad=by is None
            )

        # Reentrant checkpointing calls backward() again from within this pass.
        thread = self._thread
        self._thread = None
        try:
            self._on_backward(loss, backward)
        finally:
            self._thread = thread
