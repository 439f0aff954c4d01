"""Running a few rows, to find what form the data must take and what kind of problem it is."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torch_alas.closures.graph import Graph, Trace
from torch_alas.closures.nodes import elements, kind
from torch_alas.closures.replay import without_side_effects
from torch_alas.curvature.structure import is_squares
from torch_alas.fit.data import is_inexact, read_dense, read_inputs, read_weights
from torch_alas.fit.inputs import Inputs, Rows, SparseRows
from torch_alas.fit.targets import LossFunction, adapt_target
from torch_alas.fit.task import MIN_ROWS, Task, Traits
from torch_alas.fit.weights import check_weighing
from torch_alas.parameters import FlatParameters

_LINKS = ("Softmax", "LogSoftmax", "Sigmoid", "Log")
_RESHAPES = ("View", "Reshape", "Squeeze", "Unsqueeze", "Select")
_PROBE_ROWS = 17
_MAX_FORMS = 64
_CHUNK_ELEMENTS, _MAX_CHUNK_ROWS = 2**22, 2**16  # Of one forward pass.


def prepare(
    model: nn.Module,
    loss_fn: LossFunction,
    data: Sequence[Any],
    trained: list[Tensor],
    splits: bool,
) -> Task:
    """Move X, y and any weights to the parameters' device, and refuse what would train wrongly.

    ``splits`` says that the loss will be asked for parts of even a small set.
    """
    like, (X, y, weights) = trained[0], (*data, None)[:3]
    y = read_dense("y", y, like)
    x = read_inputs(X, len(y), like).fitted_to(model)
    weights = weights if weights is None else read_weights(weights, len(y), like)
    # Otherwise a small set is never split, so its loss may hold per-row weights of its own.
    splits = splits or weights is not None or len(y) > MIN_ROWS
    rows = _probe_rows(x, y) if splits else slice(None)
    with torch.enable_grad(), without_side_effects(like.device):
        try:
            x, output = _run_model(model, x, rows, like.real.dtype)
            y, is_convex = adapt_target(loss_fn, output, y, rows)
        except IndexError as error:
            raise ValueError(
                f"The model or the loss cannot index this data ({error}). Check the shapes, and "
                "number classes and embedding rows from 0 to one less than the model has."
            ) from error
        target = y[rows]
        loss = loss_fn(output, target)
        traits = Traits(getattr(loss_fn, "reduction", "") == "sum", is_convex=is_convex)
        is_by_row = isinstance(output, Tensor) and output.shape[:1] == target.shape[:1]
        if is_by_row and splits:
            twice = loss_fn(torch.cat([output] * 2), torch.cat([target] * 2))
            traits = traits._replace(
                is_summed=bool((twice - 2 * loss).abs() < (twice - loss).abs())
            )
        if weights is not None:
            check_weighing(loss_fn, output, target, traits.is_summed)
        if len(y) > MIN_ROWS and _can_be_cut(model, loss_fn, output, target, traits.is_summed):
            per_row = (
                elements(loss) / len(target) + sum(t[0].numel() for t in x.take(rows).tables) / 4
            )
            traits = traits._replace(
                chunk_rows=min(_MAX_CHUNK_ROWS, 1 + int(_CHUNK_ELEMENTS / per_row))
            )
        if is_by_row and loss.requires_grad and output.requires_grad:
            traits = _with_curvature(traits, lambda z: loss_fn(z, target), output, trained)
            flat = FlatParameters([{"params": trained, "weight_decay": 0}])
            traits = traits._replace(is_squares=is_squares(Graph(loss, flat, Trace([], []))))
    return Task(model, loss_fn, x, y, weights, traits).subset(None)


def _probe_rows(x: Inputs, y: Tensor) -> Tensor:
    """With the extreme targets and indices, so that one out of range fails before any step."""
    rows = []
    for data in (y, *(t for t in x.tables if isinstance(t, Tensor) and not is_inexact(t))):
        if data.numel() and not data.is_complex():
            rows += [int(place) // data[0].numel() for place in (data.argmin(), data.argmax())]
    first = [row % len(y) for row in range(_PROBE_ROWS - len(rows))]
    return torch.tensor(first + rows, device=y.device)


def _run_model(model: nn.Module, x: Inputs, rows: Rows, dtype: torch.dtype) -> tuple[Inputs, Any]:
    """Find the form of each table that the model takes, trying the likeliest first."""
    sample, errors = x.take(rows), []
    for forms in islice(product(*map(_forms, sample.tables)), _MAX_FORMS):  # type: ignore[arg-type]
        try:
            with _IndexCheck():
                output = _recast(sample, forms, dtype).feed(model)
        except (RuntimeError, IndexError, ValueError) as error:
            errors.append(error)
        else:
            return _recast(x, forms, dtype), output
    raise next((error for error in errors if isinstance(error, _OutOfRange)), errors[0])


def _forms(table: Tensor) -> Iterator[tuple[bool, bool]]:
    """Whether to make it real, and whether to make it a column.

    Whole numbers are measurements, unless the model takes them only as indices. A vector is one
    feature, unless the model takes it as it is.
    """
    for as_column in (False, True) if table.dim() == 1 else (False,):
        for as_real in (False,) if is_inexact(table) else (True, False):
            yield as_real, as_column


def _recast(x: Inputs, forms: Sequence[tuple[bool, bool]], dtype: torch.dtype) -> Inputs:
    tables: list[Tensor | SparseRows] = []
    for table, (as_real, as_column) in zip(x.tables, forms, strict=True):
        if isinstance(table, Tensor):
            table = (table[:, None] if as_column else table).to(dtype if as_real else table.dtype)
        tables.append(table)
    return x._replace(tables=tuple(tables))


class _OutOfRange(IndexError):
    pass


class _IndexCheck(TorchFunctionMode):
    """On a GPU, an embedding's own check is an assert that nothing can catch."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is functional.embedding and not is_inexact(args[0]):
            wrong = args[0][(args[0] < 0) | (args[0] >= len(args[1]))]
            if len(wrong):
                raise _OutOfRange(
                    f"an embedding of {len(args[1])} rows is asked for {int(wrong[0])}"
                )
        return func(*args, **(kwargs or {}))


def _can_be_cut(
    model: nn.Module, loss_fn: LossFunction, output: Any, target: Tensor, is_summed: bool
) -> bool:
    """Whether two parts of the batch give the loss of the whole."""
    norms = (
        each
        for each in model.modules()
        if "BatchNorm" in getattr(each, "original_name", type(each).__name__)
    )
    if any(norm.training for norm in norms):
        return False

    def part(rows: slice) -> Tensor:
        loss = loss_fn(tree_map_only(Tensor, lambda tensor: tensor[rows], output), target[rows])
        return loss if is_summed else loss * len(target[rows]) / len(target)

    try:
        whole = part(slice(None))
        halves = [part(slice(cut)) + part(slice(cut, None)) for cut in (5, -1)]
    except (RuntimeError, IndexError, ValueError):
        return False
    tolerance = 100 * torch.finfo(whole.dtype).eps
    return all(torch.isclose(each, whole, rtol=tolerance, atol=0) for each in halves)


def _with_curvature(
    traits: Traits, loss: Callable[[Tensor], Tensor], output: Tensor, trained: list[Tensor]
) -> Traits:
    if _ends_in_link(output):
        is_one_layer = len(trained) <= 2 and sum(p.dim() == 2 for p in trained) == 1
        return traits._replace(is_linear=is_one_layer)
    is_linear = not _is_curved(output, trained)
    # Unscaled features can saturate the loss at the start, so try smaller outputs too.
    points = output, (output / (1 + output.abs().max())).detach()
    is_curved = any(_is_curved(loss(z.requires_grad_()), [z]) for z in points)
    return traits._replace(is_linear=is_linear, has_gauss_newton=is_curved)


def _is_curved(value: Tensor, inputs: Sequence[Tensor]) -> bool:
    """Whether the derivatives of ``value`` vary with ``inputs``."""
    try:
        seed = torch.ones_like(value)
        slopes = torch.autograd.grad(value, inputs, seed, create_graph=True, allow_unused=True)
        varying = [slope for slope in slopes if slope is not None and slope.requires_grad]
        if not varying:
            return False
        seeds = [torch.randn_like(slope) for slope in varying]
        bends = torch.autograd.grad(varying, inputs, seeds, retain_graph=True, allow_unused=True)
    except RuntimeError:
        return True  # The first step will explain what cannot be differentiated.
    return any(bend is not None and bool((bend != 0).any()) for bend in bends)


def _ends_in_link(output: Tensor) -> bool:
    """Whether the output is a probability or its log, whose curvature Gauss-Newton would drop."""
    node = output.grad_fn
    while node is not None and kind(node).startswith(_RESHAPES):
        node = node.next_functions[0][0]
    return kind(node) in _LINKS
