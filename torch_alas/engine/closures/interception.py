"""A torch function mode that sees what a closure does, and holds back its ``backward()``."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.core import internals
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures import kernels
from torch_alas.engine.closures.graph import LinearCall
from torch_alas.engine.closures.parts import Part, Parts

# Older releases of torch do not show ``torch.autograd.backward`` to a mode.
_HIDES_BACKWARD = "handle_torch_function" not in torch.autograd.backward.__code__.co_names


class Interceptor(TorchFunctionMode):
    """A mode that records one call of a closure in ``parts``.

    Attributes:
        uses_autograd: Whether it needs a graph even when only its value is wanted.
        calls_backward, reads_grad: Whether it does so, and then looks at the result.
        found_gradients: What ``.grad`` already held at its first ``backward``.
    """

    def __init__(self, parameters: FlatParameters, parts: Parts, keeps_values: bool) -> None:
        super().__init__()
        self._parameters = parameters
        self._parts = parts
        self._keeps_values = keeps_values
        self._grad_is_owed = False
        self.uses_autograd = self.calls_backward = self.reads_grad = self.uses_derivatives = False
        self.found_gradients: list[Tensor] = []

    def watch(self, closure: Callable[[], Any]) -> Any:
        with torch.enable_grad(), self:
            return _exposing_backward(closure) if _HIDES_BACKWARD else closure()

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        handler = _HANDLERS.get(func)
        if handler is None:
            result = func(*args, **(kwargs or {}))
        else:
            result = handler(self, func, *args, **(kwargs or {}))
        if self._keeps_values and is_traceable(result) and result.is_floating_point():
            self._parts.trace.values.append((get_gradient_edge(result), result.detach()))
        return result

    def _linear(self, func: Any, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        output = func(input, weight, bias)
        offsets = self._parameters.offsets
        trained = weight if weight in offsets else None, bias if bias in offsets else None
        is_trained = trained[0] is not None or trained[1] is not None
        if is_trained and weight.dim() == 2 and is_traceable(output):
            if internals.is_a(output.grad_fn, internals.FUSED_LINEAR):
                self.uses_autograd = True  # Trials must run the same kernels.
                output = _as_product(input, weight, bias)
            call = LinearCall(*trained, input, get_gradient_edge(output))
            self._parts.trace.linear_calls.append(call)
        return output

    def _backward(self, func: Any, tensors: Any, *args: Any, **kwargs: Any) -> None:
        self.uses_autograd = True
        inputs = _listed(kwargs.get("inputs"))
        if inputs and not any(p in self._parameters.offsets for p in inputs):
            func(tensors, *args, **kwargs)  # A derivative for the closure's own use.
            return
        if not self.calls_backward:
            self.found_gradients = [p.grad for p in self._parameters.tensors if p.grad is not None]
        outputs = _listed(tensors)
        seeds = _listed(args[0] if args else kwargs.get("gradient", kwargs.get("grad_tensors")))
        with torch.enable_grad():
            roots = [
                scalar(output).clone() if seed is None else (output * seed).sum()
                for output, seed in zip(outputs, seeds or [None] * len(outputs), strict=True)
            ]
            is_kept = kwargs.get("retain_graph") or kwargs.get("create_graph")
            self._parts.add(Part(sum(roots[1:], roots[0]), is_spent=not is_kept))
        self.calls_backward = self._grad_is_owed = True

    def _read_grad(self, func: Any, tensor: Tensor) -> Any:
        """Run the held-back backward pass only for a closure that looks at its result."""
        if self._grad_is_owed:
            self._grad_is_owed = False
            self.reads_grad = True
            self._parameters.write_grad(self._parts.gradient())
        return func(tensor)

    def _autograd(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        self.uses_autograd = True
        self.uses_derivatives |= func is torch.autograd.grad
        return func(*args, **kwargs)

    def _embedding(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        """Sparse gradients cannot be differentiated again."""
        return func(*args, **{**kwargs, "sparse": False})

    def _recurrent(self, func: Any, *args: Any, **kwargs: Any) -> Any:
        self.uses_autograd = True  # Trials must run the same kernels.
        kernels.leave_cudnn()
        return func(*args, **kwargs)


_HANDLERS: dict[Any, Callable[..., Any]] = {
    functional.linear: Interceptor._linear,
    **dict.fromkeys((functional.embedding, functional.embedding_bag), Interceptor._embedding),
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


def _as_product(input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """Rewrite a linear layer in the operations that the curvature methods can read."""
    if bias is not None and input.dim() == 2:
        return torch.addmm(bias, input, weight.t())
    return input @ weight.t() if bias is None else input @ weight.t() + bias


def _exposing_backward(closure: Callable[[], Any]) -> Any:
    """Catch ``torch.autograd.backward`` on its way to the engine, and show it to the mode."""
    module: Any = torch.autograd
    engine = module._engine_run_backward
    thread = threading.get_ident()

    def run(tensors: Any, seeds: Any, *args: Any, **kwargs: Any) -> Any:
        modes = torch.overrides._get_current_function_mode_stack()
        is_watched = threading.get_ident() == thread and any(type(m) is Interceptor for m in modes)
        if not (is_watched and kwargs.get("accumulate_grad")):
            return engine(tensors, seeds, *args, **kwargs)
        options = dict(retain_graph=args[0], create_graph=args[1], inputs=args[2] or None)
        return torch.overrides.handle_torch_function(
            module.backward, tensors, tensors, seeds, **options
        )

    module._engine_run_backward = run
    try:
        return closure()
    finally:
        module._engine_run_backward = engine


def is_traceable(result: object) -> bool:
    """Say whether it is part of the graph, and not inside vmap or ``torch.func.grad``."""
    return (
        isinstance(result, Tensor)
        and result.grad_fn is not None
        and not torch._C._functorch.is_functorch_wrapped_tensor(result)
    )


def _listed(value: Any) -> list[Any]:
    if value is None:
        return []
    return [value] if isinstance(value, Tensor) else list(value)


def scalar(loss: Tensor) -> Tensor:
    """Give ``loss`` without dimensions, if it is one real number."""
    if loss.numel() != 1:
        raise ValueError(
            f"The loss must be a scalar, but has shape {tuple(loss.shape)}. Reduce it with "
            ".mean() or .sum()."
        )
    if loss.is_complex():
        raise ValueError("The loss must be real, but is complex. Take .abs() or .real.")
    return loss.reshape(()) if loss.dim() else loss
