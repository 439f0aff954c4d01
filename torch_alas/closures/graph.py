"""The autograd graph of one closure call, and the derivatives that it can give."""

import inspect
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from torch_alas.closures.interception import LinearCall
from torch_alas.parameters import FlatParameters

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


class GaussNewtonLoss(NamedTuple):
    """What a curvature closure returns to leave out the model's own second derivatives."""

    loss: Tensor
    output: Tensor


class _Slopes(NamedTuple):
    """First derivatives that can be differentiated again."""

    gradient: Tensor
    layers: list[tuple[LinearCall, Tensor]]
    used: list[bool]


class Graph:
    """A loss with its graph. It is valid until the parameters are next written.

    Given the model's ``output``, the graph is that of loss − ⟨∂loss/∂output, output⟩ with the
    slope held constant, whose Hessian is the Gauss-Newton matrix.
    """

    def __init__(
        self,
        loss: Tensor,
        parameters: FlatParameters,
        linear_calls: Sequence[LinearCall],
        output: Tensor | None = None,
    ) -> None:
        if not loss.requires_grad:
            raise ValueError(DISCONNECTED)
        self.output = output
        if output is not None:
            with torch.enable_grad():
                (self.output_slope,) = torch.autograd.grad(loss, output, create_graph=True)
                loss = loss - (self.output_slope.detach() * output).sum()
        self.loss = loss
        self.parameters = parameters
        self._linear_calls = linear_calls
        self._edges = _count_edges(loss)
        self._custom_nodes: list[Any] = [n for n in self._edges if isinstance(n, BackwardCFunction)]
        if any(node.name() == "CheckpointFunctionBackward" for node in self._custom_nodes):
            raise RuntimeError(_REENTRANT)

    def gradient(self, second_order: bool) -> Tensor:
        """The flat gradient. ``second_order`` says that curvature will follow, to save a pass."""
        if second_order:
            return self._slopes.gradient.detach()
        return self.parameters.flatten(self._differentiate([], create_graph=False))

    def multiply(self, vector: Tensor) -> Tensor:
        """The Hessian times ``vector``."""
        gradient = self._slopes.gradient
        if not gradient.requires_grad:  # The loss is linear.
            return torch.zeros_like(vector)
        return self.parameters.flatten(pull_back(gradient, self.parameters.tensors, vector))

    def layers(self) -> list[tuple[LinearCall, Tensor]]:
        """The linear calls that feed the loss, each with the loss's derivative by its output."""
        return self._slopes.layers

    def uses(self) -> dict[Tensor, int]:
        """For each parameter that feeds the loss, how many operations read it."""
        counts = {node.variable: n for node, n in self._edges.items() if hasattr(node, "variable")}
        tensors = zip(self.parameters.tensors, self._slopes.used, strict=True)
        return {p: counts.get(p, 1) for p, used in tensors if used}

    def elements(self) -> int:
        """How many numbers one Hessian-vector product passes through."""
        nodes = _count_edges(self._slopes.gradient)
        return sum(
            torch.Size(output.shape).numel() for node in nodes for output in node._input_metadata
        )

    def custom_functions(self) -> list[Any]:
        """The ``autograd.Function`` classes between the parameters and the loss."""
        return [
            node._forward_cls
            for node in self._custom_nodes
            if any(getattr(n, "variable", None) in self.parameters.offsets for n in _below(node))
        ]

    @cached_property
    def _slopes(self) -> _Slopes:
        for function in self.custom_functions():
            if _is_once_differentiable(function.backward):
                raise RuntimeError(
                    f"{function.__name__}.backward is marked once_differentiable, so it has no "
                    f"second derivative. {_REWRITE}"
                )
        count = len(self.parameters.tensors)
        slopes = self._differentiate([call.output for call in self._linear_calls], True)
        with torch.enable_grad():
            gradient = self.parameters.flatten(slopes[:count])
        pairs = zip(self._linear_calls, slopes[count:], strict=True)
        layers = [(call, slope) for call, slope in pairs if slope is not None]
        return _Slopes(gradient, layers, [slope is not None for slope in slopes[:count]])

    def _differentiate(self, edges: list[Any], create_graph: bool) -> Sequence[Tensor | None]:
        inputs = self.parameters.tensors + edges
        slopes = pull_back(self.loss, inputs, None, create_graph)
        if all(slope is None for slope in slopes):
            raise ValueError(DISCONNECTED)
        return slopes


def pull_back(
    output: Tensor, inputs: Sequence[Any], seed: Tensor | None, create_graph: bool = False
) -> Sequence[Tensor | None]:
    """One backward pass that keeps the graph, and explains a missing derivative."""
    try:
        return torch.autograd.grad(
            output, inputs, seed, retain_graph=True, create_graph=create_graph, allow_unused=True
        )
    except RuntimeError as error:
        text = str(error)
        missing = "derivative" in text and "not implemented" in text
        if missing or "double backward" in text or "Can't call numpy()" in text:
            raise RuntimeError(
                f"The closure uses an operation with no second derivative ({text}). {_REWRITE}"
            ) from error
        raise


def _count_edges(tensor: Tensor) -> Counter[Any]:
    return _below(tensor.grad_fn) if tensor.grad_fn is not None else Counter()


def _below(root: Any) -> Counter[Any]:
    """Every node from ``root`` down, with the number of edges that lead to it."""
    edges, pending = {root: 1}, [root]
    while pending:
        for node, _ in pending.pop().next_functions:
            if node in edges:
                edges[node] += 1
            elif node is not None:
                edges[node] = 1
                pending.append(node)
    return Counter(edges)


def _is_once_differentiable(backward: Any) -> bool:
    marker = torch.autograd.function.once_differentiable(print).__code__

    def is_marked(function: Any) -> bool:
        return getattr(function, "__code__", None) is marker

    return is_marked(inspect.unwrap(backward, stop=is_marked))
