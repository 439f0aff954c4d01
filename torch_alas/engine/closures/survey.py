"""A first look at a closure, in one call that leaves no trace and accumulates no gradient."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _NormBase
from torch.nn.parallel import DistributedDataParallel

from torch_alas.core import internals
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures import diagnostics
from torch_alas.engine.closures.graph import DISCONNECTED
from torch_alas.engine.closures.native import NativeCall
from torch_alas.engine.closures.nodes import (
    activations,
    coarsest_precision,
    count_edges,
    first_nodes,
    inputs_of,
    is_curved_node,
    rows_behind,
)
from torch_alas.engine.closures.replay import Replay, SavedStreams
from torch_alas.engine.closures.runner import Closure


class Survey(NamedTuple):
    """What one call has shown. A closure that gave no loss shows only the defaults.

    Attributes:
        buffers: The modules and names of the buffers that a call may change.
        norms: The layers with running statistics.
        rows, activations: How many samples are behind the loss, and how many numbers it wrote.
        precision: The largest machine epsilon in it.
        depths: For each parameter, its place in the order of the forward pass.
        is_classifier: Its loss takes the logarithm of a probability.
        is_plain_squares: Its loss is a sum of squares, and it draws no random numbers.
        is_reentrant: Its backward pass cannot be limited to some of the leaves.
    """

    has_loss: bool = False
    buffers: Sequence[tuple[nn.Module, str]] = ()
    norms: Sequence[Any] = ()
    wrappers: Sequence[DistributedDataParallel] = ()
    rows: int = 0
    activations: int = 0
    precision: float = 0.0
    depths: Sequence[int] = ()
    passes: int = 0
    uses_derivatives: bool = False
    is_classifier: bool = False
    is_plain_squares: bool = False
    is_reentrant: bool = False


def survey(closure: Closure, parameters: FlatParameters, is_first: bool) -> Survey:
    """Raise if the closure cannot be trained on. ``is_first`` adds the checks of a first step."""
    tensors = parameters.tensors
    streams = SavedStreams(parameters.device)
    replay = Replay(parameters.device, keeps_kernels=True)
    old = [parameter.grad for parameter in tensors]
    graphs = _Graphs(parameters)

    def inspect(loss: Tensor, backward: Callable[..., Any]) -> None:
        held = (p.grad for p in tensors if p.grad is not None and is_first and call.passes == 1)
        if any(gradient.to_dense().any() for gradient in held):
            raise RuntimeError(diagnostics.ACCUMULATION)
        graphs.add(loss)
        if call.passes > 1 and loss.requires_grad and not graphs.is_reentrant:
            backward(tensors)  # It frees the chunk's graph, which the closure may hold on to.
        for parameter in tensors if call.passes == 1 else ():  # The closure may go on to read them.
            parameter.grad = torch.zeros_like(parameter)

    call = NativeCall(tensors, inspect)
    others = diagnostics.random_states()
    try:
        with torch.compiler.set_stance("force_eager"), torch.enable_grad(), replay.first_call():
            call.run(closure)
    finally:
        replay.finish(keep_buffers=False)
        has_effects = replay.had_effects() or others != diagnostics.random_states()
        streams.restore()
        for parameter, gradient in zip(tensors, old, strict=True):
            parameter.grad = gradient
    if call.loss is None:
        return Survey(wrappers=list(replay.wrappers))
    moments = graphs.moments
    if not (moments or graphs.is_reentrant):
        raise ValueError(DISCONNECTED)
    if call.passes:
        diagnostics.refuse_loss_scaling(call.loss, call.returned)
    modules = dict.fromkeys(inner for outer in replay.modules for inner in outer.modules())
    norms = [each for each in modules if isinstance(each, _NormBase) and each.track_running_stats]
    statistics = [(norm, name) for norm in norms for name, _ in norm.named_buffers(recurse=False)]
    ordered = sorted(moments.values())
    return Survey(
        has_loss=True,
        buffers=list(dict.fromkeys([*statistics, *replay.changed])),
        norms=norms,
        wrappers=list(replay.wrappers),
        rows=graphs.rows,
        activations=graphs.activations,
        precision=graphs.precision,
        depths=[bisect_right(ordered, moments.get(p, -1)) for p in tensors],
        passes=call.passes,
        uses_derivatives=call.uses_derivatives,
        is_classifier=any(internals.is_a(end, internals.LOG_LOSSES) for end in graphs.ends),
        is_plain_squares=not has_effects and all(map(_is_square, graphs.ends)),
        is_reentrant=graphs.is_reentrant,
    )


class _Graphs:
    """What the graphs of one call add up to.

    Attributes:
        ends: The last nonlinear operations before the loss.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        self._parameters = parameters
        self._began = internals.moment_of()
        self._first: dict[Tensor, int] = {}
        self._as_layer: dict[Tensor, int] = {}
        self.ends: list[Any] = []
        self.rows = self.activations = 0
        self.precision = 0.0
        self.is_reentrant = False

    def add(self, loss: Tensor) -> None:
        nodes = count_edges(loss)
        self._is_first_pass = not self.rows
        self.ends = first_nodes(loss, is_curved_node)
        self.rows += rows_behind(loss, self._parameters)
        self.activations += activations(nodes)
        self.precision = max(self.precision, coarsest_precision(loss))
        self.is_reentrant |= any(internals.is_a(node, internals.CHECKPOINT) for node in nodes)
        reads: list[tuple[Any, Any]] = [(loss, None)]
        reads += [(internals.leaf_of(child), node) for node in nodes for child in inputs_of(node)]
        for leaf, node in reads:
            if leaf in self._parameters.offsets:
                self._note(leaf, node)

    def _note(self, parameter: Tensor, reader: Any) -> None:
        moment = internals.moment_of(reader)
        if moment < self._began:
            raise ValueError(diagnostics.STALE_LOSS)
        self._first[parameter] = min(moment, self._first.get(parameter, moment))
        if self._is_first_pass and internals.is_a(reader, internals.TRANSPOSES | internals.LAYERS):
            self._as_layer[parameter] = max(moment, self._as_layer.get(parameter, moment))

    @property
    def moments(self) -> dict[Tensor, int]:
        """Say when each parameter is first read, or last read as a layer, like a tied embedding."""
        return self._first | self._as_layer


def _is_square(node: Any) -> bool:
    return internals.is_a(node, internals.MSE) or internals.is_square(node)
