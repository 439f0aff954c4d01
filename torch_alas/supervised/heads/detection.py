"""Proving that a model is one trainable Linear layer on fixed features.

The proof is from the graph: the output is the layer's, through views and known links alone. A
forward pass may branch on its values, so the proof is repeated at the weights that are found.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_alas.core import internals
from torch_alas.core.devices import work_size
from torch_alas.core.internals import has_hooks, is_a
from torch_alas.core.mapped import Spool
from torch_alas.core.messages import LOG
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.rows import (
    Rows,
    SparseRows,
    Table,
    is_held,
    is_sparse,
    subset,
    take,
)
from torch_alas.engine.closures.nodes import elements, inputs_of, is_connected
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.closures.trials import error_of
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.tables import read_table
from torch_alas.supervised.data.task import MIN_ROWS, Task
from torch_alas.supervised.heads.design import Design

_SOLVER = "the solver for heads"
_LINKS = (nn.LogSoftmax, nn.Softmax, nn.Sigmoid, nn.Softplus, nn.Flatten, nn.Identity)
_MAX_FEATURES = 2**28  # Numbers of the frozen layers' output that are stored: 1 GiB in float32.
_MAX_FEATURES_OF_SPARSE = 2**25  # The owner of sparse data expects it to stay small.
_TOO_MANY = "the frozen layers' output is too large to keep"
_CHANGED = "the model changes the layer's output"
# The loss runs on all the logits at once, so its graph may hold only this many times their numbers.
# That keeps out losses that pair every row with every other.
_LOSS_COPIES = 32
_HELD = 2**23  # Numbers that are read from disk into memory at once: 32 MiB in float32.
_LOGIT_COPIES = 8  # About how many arrays of the logits' size the solver has at once.
_SMALL_LOSS = 2**25  # A graph of so few numbers fits in any case.


class NotAHead(Exception):
    """The proof has failed. The message says where."""


class Head(NamedTuple):
    """A model that is proved to be one trained Linear layer on fixed features.

    The model is ``links`` after ``layer``, whose input is a row of ``features``. Logits and their
    gradients have a column for each sample, which vectorises better with few classes.

    Attributes:
        features: A row for each of the task's.
        shape: That of one row's output.
        has_bias: Whether the layer's bias is trained.
        scale: What the loss is multiplied by, if the rows are a sample for a sum.
    """

    task: Task
    layer: nn.Linear
    features: Table
    links: nn.Sequential
    shape: tuple[int, ...]
    has_bias: bool
    scale: float = 1.0

    @property
    def is_convex(self) -> bool:
        """Say whether the loss is known to be convex in the logits."""
        # Only a loss of class labels stays convex after a log-softmax. A square of it does not.
        logs = () if self.task.y.is_floating_point() else (nn.LogSoftmax,)
        keeps = (isinstance(each, (nn.Flatten, nn.Identity, *logs)) for each in self.links)
        return self.task.is_convex and all(keeps)

    @property
    def width(self) -> int:
        """Count the numbers that a row takes: its features, and the copies of its logits."""
        return self.layer.in_features + _LOGIT_COPIES * self.layer.out_features

    @property
    def most_rows(self) -> int:
        """Give the most rows that may be read into memory at once."""
        return max(MIN_ROWS, work_size(_HELD, self.task.y.device) // self.width)

    @property
    def _is_bare(self) -> bool:
        """Say whether the model is torch's own code throughout, which treats all rows alike."""
        model = self.task.model
        is_chain = type(model) is nn.Sequential and list(model) == [self.layer, *self.links]
        return (model is self.layer or is_chain) and not has_hooks(model)

    @torch.enable_grad()
    def loss(self, logits: Tensor, rows: Rows | None = None) -> Tensor:
        """Give the loss on the tables' ``rows``, or else on all.

        A frozen bias is not among the ``logits``.
        """
        bias = self.layer.bias
        is_safe = self.task.is_convex
        if bias is not None and not self.has_bias:
            logits = logits + bias.detach()[:, None]
        # Torch's own losses take any layout, and write nothing.
        by_row = logits.T if is_safe else logits.T.clone(memory_format=torch.contiguous_format)
        with _ByColumn():
            loss = self.loss_of(by_row, self.task.all_rows if rows is None else rows)
        return loss if self.scale == 1 else self.scale * loss

    def alone(self) -> nn.Module:
        """Give the model from the features on."""
        return _Alone(self)

    def features_of(self, x: Inputs, parameters: FlatParameters) -> Tensor:
        """Compute the features of other rows. The proof is repeated on them."""
        return _run(self._replace(task=self.task._replace(x=x)), slice(None), parameters).features

    def gathered(self, places: Tensor, for_all: bool = True) -> "Head":
        """Read each rank's rows at ``places`` into memory. The `Task.total` stays the whole's."""
        task = self.task
        rows = self.task.rows_at(places)
        x = task.ranks.joined(take(self.features, places), for_all)
        y = task.ranks.joined(task.y[rows])
        weights = None if task.weights is None else task.ranks.joined(task.weights[rows])
        probe = torch.arange(0, len(y), 1 + len(y) // MIN_ROWS, device=y.device)
        known = task.is_convex, task.is_summed
        here = Task(
            self.alone(), task.loss_fn, Inputs((x,)), y, weights, probe, len(y), True, *known
        )
        return self._replace(task=here._replace(total=task.total), features=x)

    def design(self) -> Design:
        return Design.of(self.features, self.has_bias)

    def on(self, places: Tensor) -> "Head":
        """Give the head on those of its rows alone."""
        task = self.task.subset(self.task.rows_at(places))
        return self._replace(task=task, features=subset(self.features, places))

    def output_of(self, logits: Tensor) -> Tensor:
        """Give the model's output for ``logits`` that have a row for each sample."""
        output = self.links(logits)
        return output if output.shape[1:] == self.shape else output.reshape(-1, *self.shape)

    @torch.enable_grad()
    def loss_of(self, logits: Tensor, rows: Rows) -> Tensor:
        return self.task.loss(self.output_of(logits), rows).reshape(())

    def holds(self, parameters: FlatParameters, places: Tensor | None = None) -> bool:
        """Say whether the user's own model is this head, at the present weights.

        It is run on the rows at ``places``, or else on all, in other chunks than at first.
        """
        task = self.task

        def compare() -> None:
            pieces: Iterable[Rows] = [slice(None)]
            if task.probe is not None and places is not None:
                pieces = [places]
            elif task.probe is not None and self._is_bare:
                pieces = [torch.arange(min(task.size, len(task.probe)), device=task.y.device)]
            elif task.probe is not None and task.size > task.chunk_rows:
                generator = torch.Generator().manual_seed(2)
                order = torch.randperm(task.size, generator=generator, device="cpu")
                pieces = task.pieces(order.to(task.y.device), spare=1)
            for each in pieces:
                rows = task.all_rows if isinstance(each, slice) else task.rows_at(each)
                _require_close(_run(self, rows, parameters).features, take(self.features, each))
            if places is None:
                _require_plain_loss(self, parameters)

        return error_of(compare, f"{_SOLVER}, at these weights") is None


class _Alone(nn.Module):
    """A head as a module that takes its features."""

    def __init__(self, head: Head) -> None:
        super().__init__()
        self.layer = head.layer
        self._output_of = head.output_of

    def forward(self, features: Tensor) -> Tensor:
        return self._output_of(self.layer(features))


class _ByColumn(TorchFunctionMode):
    """A mode that hands cross-entropy its logits in their own layout, which is far faster."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        is_plain = len(args) > 1 and func is nn.functional.cross_entropy
        if is_plain and (args[0].dim(), args[1].dim(), args[0].device.type) == (2, 1, "cpu"):
            return func(args[0].T[None], args[1][None], *args[2:], **(kwargs or {})).squeeze(0)
        return func(*args, **(kwargs or {}))


def find_head(task: Task, parameters: FlatParameters) -> Head | None:
    """Give the head, if the loss is repeatable and sees the parameters only in the logits."""
    modules = task.model.modules()
    found = list[Head]()
    layers = [m for m in modules if type(m) is nn.Linear and m.weight in parameters.offsets]
    if len(layers) != 1 or set(parameters.tensors) - {layers[0].weight, layers[0].bias}:
        LOG.info("Refused the solver for heads: more is trained than one Linear layer.")
        return None
    links = _links_after(layers[0], task.model)
    error_of(lambda: found.append(_proved(task, layers[0], links, parameters)), _SOLVER)
    return found[0] if task.ranks.all(found) else None


def _proved(task: Task, layer: nn.Linear, links: nn.Sequential, parameters: FlatParameters) -> Head:
    head = Head(task, layer, task.y, links, (), layer.bias in parameters.offsets)
    first = _run(head, task.all_rows if task.probe is None else task.probe, parameters)
    head = head._replace(shape=first.shape)
    _require_plain_loss(head, parameters)
    table = task.x.tables[0]
    if first.is_x:
        return head._replace(features=table if task.rows is None else subset(table, task.rows))
    if task.probe is None:
        return head._replace(features=first.features)
    pieces = (_run(head, rows, parameters).features for rows in task.pieces())
    if not all(map(is_held, task.x.tables)):
        spool = Spool()
        for piece in pieces:
            spool.add(piece)
        return head._replace(features=read_table("The features", spool.table(), layer.weight))
    count = task.size * layer.in_features
    if any(map(is_sparse, task.x.tables)) and count > _MAX_FEATURES_OF_SPARSE:
        return head._replace(features=_joined_sparse(pieces))
    _require(count <= max(_MAX_FEATURES, torch.Size(table.shape).numel()), _TOO_MANY)
    features = layer.weight.new_empty(task.size, layer.in_features)
    start = 0
    for piece in pieces:
        features[start : start + len(piece)] = piece
        start += len(piece)
    return head._replace(features=features)


class _Run(NamedTuple):
    """What the layer was given, whether that was X itself, and the shape of one row's output."""

    features: Tensor
    is_x: bool
    shape: tuple[int, ...]


@torch.enable_grad()
def _run(head: Head, rows: Rows, parameters: FlatParameters) -> _Run:
    """Run the user's model, and prove that its output follows from the layer's as the head says."""
    task = head.task
    layer = head.layer
    _require(not any(map(has_hooks, [layer, *head.links, *parameters.tensors])), "it has a hook")
    calls: list[tuple[Tensor, Tensor, Any, Tensor]] = []

    def note(_: nn.Module, inputs: tuple[Tensor, ...], logits: Tensor) -> None:
        calls.append((inputs[0], logits, logits.grad_fn, logits.detach().clone()))

    x = task.x.take(rows)
    with probing(parameters.device) as has_effects, layer.register_forward_hook(note):
        output = task.feed(x)
    _require(len(calls) == 1, "the layer is not called once")
    ((features, logits, node, values),) = calls
    _require(not has_effects(), "the model draws random numbers, or updates its buffers")
    _require(not (has_hooks(logits) or has_hooks(output)), "its output has a hook")
    _require(features.shape == (x.tables[0].shape[0], layer.in_features), "the input is no table")
    _require(features.dtype == logits.dtype == parameters.dtype, "it runs in a lower precision")
    _require(not is_connected(features, parameters), "the layer's input depends on its weights")
    expected = head.links(values.requires_grad_())
    _require(_path(output.grad_fn, node) == _path(expected.grad_fn, None), _CHANGED)
    _require(len(output) == len(expected) and output.numel() == expected.numel(), _CHANGED)
    is_same = output.reshape(expected.shape).isclose(expected, 0, 0, equal_nan=True).all()
    _require(bool(is_same), _CHANGED)
    return _Run(features.detach(), features is x.tables[0], tuple(output.shape[1:]))


def _path(node: Any, end: Any) -> list[str]:
    """Give the operations from ``node`` down to ``end`` or a leaf, without the views."""
    kinds = []
    while node is not end and inputs_of(node):
        kinds += [] if is_a(node, internals.VIEWS) else [internals.name_of(node)]
        _require(len(inputs_of(node)) == 1, _CHANGED)
        (node,) = inputs_of(node)
    _require(node is end or end is None, _CHANGED)
    return kinds


def _require_plain_loss(head: Head, parameters: FlatParameters) -> None:
    """It must draw nothing, read no trained parameter itself, and fit in memory."""
    task = head.task
    outputs = head.layer.out_features
    count = task.size if task.probe is None else min(task.size, MIN_ROWS)
    rows = task.all_rows if count == task.size else task.rows_at(torch.arange(count, device="cpu"))
    with torch.enable_grad(), probing(parameters.device) as has_effects:
        logits = head.layer.weight.new_zeros(count, outputs).requires_grad_()
        loss = head.loss_of(logits.clone(), rows)
    _require(not has_effects(), "the loss draws random numbers")
    _require(not is_connected(loss, parameters), "the loss reads a trained parameter")
    size = elements(loss) * task.size / count
    most = max(_SMALL_LOSS, _LOSS_COPIES * task.size * outputs)
    _require(count == task.size or size <= most, "the loss is too large on all the rows")


def _links_after(layer: nn.Linear, model: nn.Module) -> nn.Sequential:
    modules: Sequence[nn.Module] = list(model) if type(model) is nn.Sequential else []
    after = modules[modules.index(layer) + 1 :] if layer in modules else []
    return nn.Sequential(*(after if all(type(each) in _LINKS for each in after) else []))


def _joined_sparse(pieces: Iterable[Tensor]) -> SparseRows:
    parts = []
    count = 0
    for piece in pieces:
        count += 3 * int(piece.count_nonzero())  # An entry's column takes two numbers' room.
        _require(count <= _MAX_FEATURES_OF_SPARSE, _TOO_MANY)
        parts.append(piece.to_sparse())
    matrix = torch.cat(parts).coalesce()
    return SparseRows.of(matrix.indices()[0], matrix.indices()[1], matrix.values(), matrix.shape)


def _require_close(found: Tensor, stored: Tensor) -> None:
    """Compare column by column, since each has units of its own.

    Kernels round by the batch's size.
    """
    tolerance = torch.finfo(found.dtype).eps ** (2 / 3) * stored.abs().amax(0)
    floor = 100 * torch.finfo(found.dtype).eps * stored.abs().amax()
    is_close = ((found - stored).abs().amax(0) <= tolerance + floor).all()
    _require(bool(is_close), "the features differ from those that were kept")


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise NotAHead(otherwise)


def links_in(model: nn.Module) -> bool:
    """Say whether it ends in one of the links that a head may have."""
    return type(model) is nn.Sequential and len(model) > 1 and type(model[-1]) in _LINKS
