"""A torch function mode that sees what a closure does, and holds back its ``backward()``."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.parameters import FlatParameters


class LinearCall(NamedTuple):
    """One call of a linear layer. ``weight`` and ``bias`` are None unless they are trained."""

    weight: Tensor | None
    bias: Tensor | None
    input: Tensor
    output: GradientEdge  # An edge, unlike the tensor, survives an in-place activation.


class Interceptor(TorchFunctionMode):
    """Records one call of a closure.

    Attributes:
        roots: The scalars on which it called ``backward``; their sum is its loss.
        linear_calls: Its calls of linear layers that hold trained parameters.
        uses_autograd: Whether it needs a graph even when only its value is wanted.
        found_gradients: What ``.grad`` already held at its first ``backward``.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        super().__init__()
        self._parameters = parameters
        self._grad_is_owed = False
        self.roots: list[Tensor] = []
        self.linear_calls: list[LinearCall] = []
        self.uses_autograd = False
        self.found_gradients: list[Tensor] = []

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        handler = _HANDLERS.get(func)
        if handler is None:
            return func(*args, **(kwargs or {}))
        return handler(self, func, *args, **(kwargs or {}))

    def _linear(self, func: Any, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        output = func(input, weight, bias)
        trained = [p if p in self._parameters.offsets else None for p in (weight, bias)]
        if (
            (trained[0] is not None or trained[1] is not None)
            and output.requires_grad
            and weight.dim() == 2
            and torch.func.debug_unwrap(output) is output  # Not inside vmap or torch.func.grad.
        ):
            edge = get_gradient_edge(output)
            self.linear_calls.append(LinearCall(trained[0], trained[1], input, edge))
        return output

    def _backward(self, func: Any, tensors: Any, *args: Any, **kwargs: Any) -> None:
        self.uses_autograd = True
        inputs = _listed(kwargs.get("inputs"))
        if inputs and not any(p in self._parameters.offsets for p in inputs):
            func(tensors, *args, **kwargs)  # A derivative for the closure's own use.
            return
        if not self.roots:
            self.found_gradients = [p.grad for p in self._parameters.tensors if p.grad is not None]
        outputs = _listed(tensors)
        seeds = _listed(args[0] if args else kwargs.get("gradient", kwargs.get("grad_tensors")))
        for output, seed in zip(outputs, seeds or [None] * len(outputs), strict=True):
            self.roots.append(scalar(output).clone() if seed is None else (output * seed).sum())
        self._grad_is_owed = True

    def _read_grad(self, func: Any, tensor: Tensor) -> Any:
        """Run the held-back backward pass only for a closure that looks at its result."""
        if self._grad_is_owed:
            self._grad_is_owed = False
            tensors = self._parameters.tensors
            grads = torch.autograd.grad(self.roots, tensors, retain_graph=True, allow_unused=True)
            self._parameters.write_grad(self._parameters.flatten(grads))
        return func(tensor)

    def _autograd(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        self.uses_autograd = True
        return func(*args, **kwargs)

    def _embedding(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Sparse gradients cannot be differentiated again."""
        return func(*args, **{**kwargs, "sparse": False})

    def _recurrent(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """cuDNN's RNN kernels have no double backward, and draw their own dropout masks."""
        self.uses_autograd = True  # Trials must pass through here too.
        with torch.backends.cudnn.flags(enabled=False):
            return func(*args, **kwargs)


_HANDLERS: dict[Any, Callable[..., Any]] = {
    functional.linear: Interceptor._linear,
    functional.embedding: Interceptor._embedding,
    Tensor.backward: Interceptor._backward,
    torch.autograd.backward: Interceptor._backward,
    vars(torch._C.TensorBase)["grad"].__get__: Interceptor._read_grad,
    **dict.fromkeys(
        (torch.autograd.grad, Tensor.register_hook, Tensor.retain_grad), Interceptor._autograd
    ),
    **dict.fromkeys(
        (torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu), Interceptor._recurrent
    ),
}


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, Tensor) else list(value)


def scalar(loss: Tensor) -> Tensor:
    """``loss`` without dimensions, if it is one real number."""
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it with "
            ".mean() or .sum()."
        )
    if loss.is_complex():
        raise ValueError("The loss must be real, but is complex. Take .abs() or .real.")
    return loss.reshape(()) if loss.dim() else loss
