"""The points at which each term has called a net, which the conditions do not tell."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from torch import Tensor, nn

from torch_alas.engine.closures.nodes import count_edges
from torch_alas.engine.closures.replay import probing


class Sampled(NamedTuple):
    """A term's ``values``, with a row for each of the ``points`` that it gave a ``net``."""

    net: nn.Module
    points: Tensor
    values: Tensor


def sampled(
    compute: Callable[[], Sequence[Tensor]], nets: Sequence[nn.Module], like: Tensor
) -> list[list[Sampled]]:
    """For each term that ``compute`` gives, list the calls of the ``nets`` that have its rows.

    A derivative of a net does not rest on its output, but it does on its first layer's.
    """
    calls: list[tuple[nn.Module, Tensor, list[Any]]] = []

    def begin(net: nn.Module, inputs: tuple[Any, ...]) -> None:
        if inputs and isinstance(inputs[0], Tensor) and inputs[0].dim():
            calls.append((net, inputs[0].detach(), []))

    def note(_: nn.Module, inputs: object, output: object) -> None:
        if calls and getattr(output, "grad_fn", None):
            calls[-1][2].append(output.grad_fn)  # type: ignore[attr-defined]

    with ExitStack() as hooks, probing(like.device):
        for net in nets:
            hooks.enter_context(net.register_forward_pre_hook(begin))
            for layer in net.modules():
                hooks.enter_context(layer.register_forward_hook(note))
        terms = compute()

    def calls_of(term: Tensor) -> list[Sampled]:
        nodes = count_edges(term)
        values = term.detach().real.reshape(*term.shape[:1], -1)
        return [
            Sampled(net, points.reshape(len(points), -1), values)
            for net, points, outputs in calls
            if points.shape[:1] == term.shape[:1] and any(node in nodes for node in outputs)
        ]

    return [calls_of(term) for term in terms]
