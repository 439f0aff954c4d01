"""Recognising a model that is one trainable Linear layer, and its loss as a function of logits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_alas.closures.graph import Graph, Trace
from torch_alas.closures.nodes import is_connected
from torch_alas.closures.replay import without_side_effects
from torch_alas.curvature.seeds import Noise, noisy_slopes
from torch_alas.fit.inputs import Inputs, Rows, SparseRows, take
from torch_alas.fit.task import Task
from torch_alas.parameters import FlatParameters, widen

_LINKS = (nn.LogSoftmax, nn.Softmax, nn.Sigmoid, nn.Softplus, nn.Flatten, nn.Identity)
_SAMPLE = slice(8)


class Head(NamedTuple):
    """The model is ``links`` after ``layer``, whose input is a row of ``features``.

    Logits and slopes have a column for each sample, which vectorises better with few classes.

    Attributes:
        task: The whole of the tables; ``features`` has the same rows.
        shape: That of one row's output, where the model reshapes it.
    """

    task: Task
    layer: nn.Linear
    features: Tensor | SparseRows
    links: nn.Sequential
    shape: tuple[int, ...] | None

    @property
    def links_are_convex(self) -> bool:
        """Whether they keep a built-in loss convex, as far as is known."""
        return all(
            isinstance(link, nn.Flatten | nn.Identity | nn.LogSoftmax) for link in self.links
        )

    def loss(self, logits: Tensor) -> tuple[Tensor, Tensor]:
        """The loss in float64, and its slope at each of the ``logits``."""
        losses, slopes = [], list[Tensor]()
        for rows in self.task.chunks():
            leaf = logits[:, rows].detach().requires_grad_()
            with torch.enable_grad(), _ByColumn():
                loss = self.loss_of(
                    leaf.T if self.task.traits.is_convex else leaf.T.contiguous(), rows
                )
            losses.append(widen(loss.detach()))
            slopes += torch.autograd.grad(loss, leaf)
        slope = slopes[0] if len(slopes) == 1 else torch.cat(slopes, 1)
        return torch.stack(losses).sum(), slope

    def roots(self, logits: Tensor, seed: int) -> Tensor:
        """Random rows whose outer products average to the loss's second derivative by theirs."""
        noise, found = Noise(seed, 0), []
        for rows in self.task.chunks():
            leaf = logits[:, rows].T.contiguous().requires_grad_()
            flat = FlatParameters([{"params": [leaf], "weight_decay": 0}])
            graph = Graph(self.loss_of(leaf, rows), flat, Trace([], []))
            found += noisy_slopes(graph, [leaf], noise, outputs=[leaf])
        return torch.cat([each for each in found if each is not None])

    @torch.enable_grad()
    def loss_of(self, logits: Tensor, rows: Rows) -> Tensor:
        """For ``logits`` as the layer gives them, with a row for each sample."""
        output = self.links(logits) if self.shape is None else logits.reshape(-1, *self.shape)
        return self.task.loss(output, rows, self.task.size).reshape(())


class _ByColumn(TorchFunctionMode):
    """Hands cross-entropy its logits in the layout that they have, which is many times faster."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is nn.functional.cross_entropy and (args[0].dim(), args[1].dim()) == (2, 1):
            return func(args[0].T[None], args[1][None], *args[2:], **(kwargs or {})).squeeze(0)
        return func(*args, **(kwargs or {}))


def find_head(task: Task, parameters: FlatParameters) -> Head | None:
    """None unless the loss is smooth, repeatable, and sees the parameters only in the logits."""
    layers = [m for m in task.model.modules() if type(m) is nn.Linear and m.weight.requires_grad]
    layers = [m for m in layers if m.weight in parameters.offsets]
    if len(layers) != 1 or not task.traits.is_linear:
        return None
    (layer,) = layers
    is_plain = layer.weight.dtype == parameters.dtype and not torch.is_autocast_enabled(
        parameters.device.type
    )
    if not is_plain or set(parameters.tensors) - {layer.weight, layer.bias}:
        return None
    links = _links_after(layer, task.model)
    with torch.enable_grad():
        sample = task.x.take(_SAMPLE)
        with without_side_effects(parameters.device) as has_effects:
            calls, output = _watch(layer, task.model, sample)
        if has_effects() or len(calls) != 1 or not isinstance(output, Tensor):
            return None
        features, logits = calls[0]
        shape = None if len(links) or output.shape == logits.shape else output.shape[1:]
        expected = links(logits)
        if (
            features.dim() != 2
            or len(features) != len(task.y[_SAMPLE])
            or expected.numel() != output.numel()
        ):
            return None
        if not torch.equal(expected.reshape(output.shape), output) or not (
            len(links) or task.traits.has_gauss_newton
        ):
            return None
    if task.rows is not None:  # One copy, in place of one for each product.
        weights = task.weights if task.weights is None else task.weights[task.rows]
        whole = task._replace(y=task.y[task.rows], weights=weights, rows=None)
    else:
        whole = task
    head = Head(whole, layer, _features(task, layer, features is sample.tables[0]), links, shape)
    with without_side_effects(parameters.device) as has_effects:
        rows = whole.chunks()[0]
        zeros = layer.weight.new_zeros(len(whole.y[rows]), layer.out_features)
        has_penalty = is_connected(head.loss_of(zeros, rows), parameters)
    return None if has_penalty or has_effects() else head


def _links_after(layer: nn.Linear, model: nn.Module) -> nn.Sequential:
    modules: Sequence[nn.Module] = list(model) if type(model) is nn.Sequential else []
    after = modules[modules.index(layer) + 1 :] if layer in modules else []
    return nn.Sequential(*(after if all(isinstance(each, _LINKS) for each in after) else []))


def _watch(
    layer: nn.Linear, model: nn.Module, x: Inputs
) -> tuple[list[tuple[Tensor, Tensor]], Any]:
    calls: list[tuple[Tensor, Tensor]] = []

    def note(_: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        calls.extend((each, output.clone()) for each in inputs)

    with layer.register_forward_hook(note, prepend=True):
        return calls, x.feed(model)


def _features(task: Task, layer: nn.Linear, is_x: bool) -> Tensor | SparseRows:
    """X itself, or what the frozen layers make of it."""
    table = task.x.tables[0]
    if is_x and task.rows is None:
        return table
    if is_x:
        return table.subset(task.rows) if isinstance(table, SparseRows) else take(table, task.rows)  # type: ignore[arg-type]
    with torch.no_grad():
        pieces = [_watch(layer, task.model, task.x.take(rows))[0][0][0] for rows in task.chunks()]
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)
