"""The autograd graph of one closure call, and the derivatives that it can give."""

import inspect
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction
from torch.autograd.graph import GradientEdge

from torch_alas.core import internals
from torch_alas.core.internals import is_a
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.kernels import mend_weight_norm
from torch_alas.engine.closures.nodes import (
    count_edges,
    elements,
    inputs_of,
    is_parameter,
    reaches,
    rows_behind,
)

DISCONNECTED = (
    "The loss is not connected to the optimizer's parameters. Compute it inside the closure, from "
    "the model whose parameters ALAS holds, and without detach(), item(), NumPy, no_grad or "
    "inference_mode."
)
_REENTRANT = (
    "The closure uses reentrant checkpointing, which hides second derivatives. Pass "
    "use_reentrant=False to torch.utils.checkpoint.checkpoint."
)
_REWRITE = "Write that step with plain torch operations, or use a first-order optimizer."
_LIBRARIES = {
    "gpytorch": "With GPyTorch, step within gpytorch.settings.trace_mode(True).",
    "linear_operator": "With GPyTorch, step within gpytorch.settings.trace_mode(True).",
    "torchdiffeq": "Use torchdiffeq's plain odeint in place of odeint_adjoint.",
}


class NoSecondDerivative(RuntimeError):
    """The closure can be differentiated only once."""


class LinearCall(NamedTuple):
    """One call of a linear layer. ``weight`` and ``bias`` are None unless they are trained."""

    weight: Tensor | None
    bias: Tensor | None
    input: Tensor
    output: GradientEdge  # An edge, unlike the tensor, survives an in-place activation.


class Trace(NamedTuple):
    """A closure's calls of trained linear layers and, if asked for, all its other results."""

    linear_calls: list[LinearCall]
    values: list[tuple[GradientEdge, Tensor]]


class _Adjoints(NamedTuple):
    """First derivatives that can be differentiated again."""

    gradient: Tensor
    layers: list[tuple[LinearCall, Tensor]]
    used: list[bool]


class Graph:
    """A loss with its graph. It is valid until the parameters are next written.

    Given the model's ``output``, the graph is that of loss − ⟨∂loss/∂output, output⟩ with the
    adjoint held constant, whose Hessian is the Gauss-Newton matrix.
    """

    def __init__(
        self,
        loss: Tensor,
        parameters: FlatParameters,
        trace: Trace,
        output: Tensor | None = None,
    ) -> None:
        if not loss.requires_grad:
            raise ValueError(DISCONNECTED)
        self.output = output
        if output is not None:
            with torch.enable_grad():
                (self.output_adjoint,) = torch.autograd.grad(loss, output, create_graph=True)
                loss = loss - (self.output_adjoint.detach() * output).sum()
        self.loss = loss
        self.parameters = parameters
        self.trace = trace
        self.nodes = count_edges(loss)
        self._custom_nodes: list[Any] = [n for n in self.nodes if isinstance(n, BackwardCFunction)]
        for node in self.nodes:
            if is_a(node, internals.WEIGHT_NORM):
                mend_weight_norm(node)
        if any(is_a(node, internals.CHECKPOINT) for node in self._custom_nodes):
            raise NoSecondDerivative(_REENTRANT)

    def gradient(self, second_order: bool) -> Tensor:
        """Give the flat gradient.

        ``second_order`` says that curvature will follow, to save a pass.
        """
        if second_order:
            return self._adjoints.gradient.detach()
        return self.parameters.flatten(self._differentiate([], create_graph=False))

    def multiply(self, vector: Tensor) -> Tensor:
        """Give the Hessian times ``vector``."""
        gradient = self._adjoints.gradient
        if not gradient.requires_grad:  # The loss is linear.
            return torch.zeros_like(vector)
        return self.parameters.flatten(pull_back(gradient, self.parameters.tensors, vector))

    def layers(self) -> list[tuple[LinearCall, Tensor]]:
        """Give the linear calls that feed the loss, and its derivatives by their outputs."""
        return self._adjoints.layers

    def uses(self) -> dict[Tensor, int]:
        """For each parameter that feeds the loss, count the operations that read it."""
        counts = {internals.leaf_of(node): n for node, n in self.nodes.items()}
        tensors = zip(self.parameters.tensors, self._adjoints.used, strict=True)
        return {p: counts.get(p, 1) for p, used in tensors if used}

    def elements(self) -> int:
        """Count the numbers that one Hessian-vector product passes through."""
        return elements(self._adjoints.gradient)

    def rows(self) -> int:
        return rows_behind(self.loss, self.parameters)

    def custom_functions(self) -> list[Any]:
        """Give the ``autograd.Function`` classes between the parameters and the loss."""
        return [internals.function_of(n) for n in self._custom_nodes if reaches(n, self.parameters)]

    def reaches_parameters(self, node: Any) -> bool:
        return node is self.loss.grad_fn or reaches(node, self.parameters)

    def is_parameter(self, node: Any) -> bool:
        """Say whether ``node`` stands for a trained parameter, or its transpose."""
        return is_parameter(node, self.parameters)

    def reads_parameter(self, node: Any) -> bool:
        return any(map(self.is_parameter, inputs_of(node)))

    def older_than(self, moment: int) -> list[Any]:
        """Give the operations on the parameters that ran before this thread's ``moment``."""
        old = (node for node in self.nodes if internals.moment_of(node) < moment)
        return [node for node in old if reaches(node, self.parameters)]

    @cached_property
    def _adjoints(self) -> _Adjoints:
        for function in self.custom_functions():
            if _is_once_differentiable(function.backward):
                raise NoSecondDerivative(
                    f"{function.__name__}.backward is marked once_differentiable, so it has no "
                    f"second derivative. {way_out([function])}"
                )
        count = len(self.parameters.tensors)
        calls = list(self.trace.linear_calls)
        adjoints = self._differentiate([call.output for call in calls], True)
        with torch.enable_grad():
            gradient = self.parameters.flatten(adjoints[:count])
        pairs = zip(calls, adjoints[count:], strict=True)
        layers = [(call, adjoint) for call, adjoint in pairs if adjoint is not None]
        return _Adjoints(gradient, layers, [adjoint is not None for adjoint in adjoints[:count]])

    def _differentiate(self, edges: list[Any], create_graph: bool) -> Sequence[Tensor | None]:
        inputs = self.parameters.tensors + edges
        adjoints = pull_back(self.loss, inputs, None, create_graph)
        if all(adjoint is None for adjoint in adjoints):
            raise ValueError(DISCONNECTED)
        return adjoints


def pull_back(
    output: Any, inputs: Sequence[Any], seed: Any, create_graph: bool = False
) -> Sequence[Tensor | None]:
    """Run one backward pass that keeps the graph, and explain any missing derivative."""
    outputs = tuple(output) if isinstance(output, list) else (output,)
    seeds = tuple(seed) if isinstance(seed, list) else (seed,)
    if seed is None:
        seeds = (torch.ones_like(output),)
    try:
        return internals.run_backward(outputs, seeds, tuple(inputs), create_graph)
    except RuntimeError as error:
        text = str(error)
        missing = "derivative" in text and "not implemented" in text
        if missing or "double backward" in text or "Can't call numpy()" in text:
            nodes = count_edges(output) if isinstance(output, Tensor) else ()
            advice = way_out(filter(None, map(internals.function_of, nodes)))
            raise NoSecondDerivative(
                f"The closure uses an operation with no second derivative ({text}). {advice}"
            ) from error
        raise


def way_out(functions: Iterable[Any]) -> str:
    """Say what to do about ``autograd.Function`` classes that lack a second derivative."""
    libraries = {function.__module__.partition(".")[0] for function in functions}
    return next((advice for name, advice in _LIBRARIES.items() if name in libraries), _REWRITE)


def _is_once_differentiable(backward: Any) -> bool:
    marker = torch.autograd.function.once_differentiable(print).__code__

    def is_marked(function: Any) -> bool:
        return getattr(function, "__code__", None) is marker

    return is_marked(inspect.unwrap(backward, stop=is_marked))
