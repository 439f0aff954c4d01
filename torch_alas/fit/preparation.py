"""From the user's data to a `Task`: the form that the model and the loss take it in.

A few rows are tried first, since that is cheap. If they fail, all the rows are, and only that
failure is an error.
"""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import islice, product
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.closures.indices import IndexGuard
from torch_alas.closures.internals import version
from torch_alas.closures.nodes import elements
from torch_alas.closures.replay import probing
from torch_alas.closures.trials import is_out_of_memory
from torch_alas.fit.data import is_inexact, read_dense, read_inputs, read_weights
from torch_alas.fit.inputs import Inputs
from torch_alas.fit.targets import Refusal, adapt_target, fresh
from torch_alas.fit.task import MIN_ROWS, LossFunction, Task
from torch_alas.fit.weights import matching_reductions
from torch_alas.parameters import work_size
from torch_alas.rows import Rows, SparseRows, take

_PROBE_ROWS = 17  # A prime, so that a layer's width is seldom mistaken for the rows.
_MAX_FORMS = 64  # Several inputs' forms multiply, and the likeliest come first.
_CHUNK_ELEMENTS = 2**22  # Activations in one chunk's forward pass: 16 MiB in float32.
_MAX_CHUNK_ROWS = 2**16  # Longer chunks are no faster.

_Form = tuple[torch.dtype, bool]  # A table's dtype, and whether a vector is made a column.


def prepare(
    model: nn.Module, loss_fn: LossFunction, data: Sequence[Any], like: Tensor, trains: bool = True
) -> Task:
    """Move X, y and any weights beside ``like``, and refuse what would train wrongly.

    Unless it ``trains``, the model runs with no graph if it can.
    """
    X, y, weights = (*data, None)[:3]
    y = read_dense("y", y, like)
    x = read_inputs(X, len(y), like).fitted_to(model)
    weights = weights if weights is None else read_weights(weights, len(y), like)
    task = Task(model, loss_fn, x, y, weights, _probe_rows(x, y, weights), len(y), trains, False)
    errors: list[Exception] = []
    for probe, has_graph in product((task.probe, None), (True,) if trains else (False, True)):
        guard = IndexGuard()
        try:
            with (
                torch.set_grad_enabled(has_graph),
                probing(like.device),
                nullcontext() if like.is_cpu else guard,
            ):
                task = _adapted(task._replace(probe=probe, has_graph=has_graph), like.real.dtype)
        except Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except Exception as error:
            errors.append(error)
        else:
            # An axis of rows may have been flattened with another, as one of tokens is.
            indexes_rows = probe is not None and any(n % len(probe) == 0 for n in guard.lengths)
            return _with_checked_weights(task._replace(indexes_rows=indexes_rows)).subset(None)
    cause = errors[0] if is_out_of_memory(errors[-1]) else errors[-1]
    if isinstance(cause, IndexError):
        raise ValueError(
            f"The model or the loss cannot index this data ({cause}). Check the shapes, and "
            "number classes and embedding rows from 0 to one less than the model has."
        ) from cause
    raise cause


def _adapted(task: Task, dtype: torch.dtype) -> Task:
    rows = slice(None) if task.probe is None else task.probe
    x, output = _run_model(task.model, task.x, rows, dtype)
    y, is_convex = adapt_target(task.loss_fn, output, task.y, rows, task.weights)
    task = task._replace(x=x, y=y, is_convex=is_convex)
    if task.probe is None:
        return task
    loss = task.loss_fn(fresh(output), take(y, rows, copy=True))
    inputs = sum(torch.Size(table.shape[1:]).numel() for table in x.tables)
    # Frozen layers make activations that no graph shows, so the inputs' share is never relaxed.
    per_row = elements(loss) / len(task.probe) / work_size(1, y.device) + inputs / 4
    fitting = min(_MAX_CHUNK_ROWS, int(_CHUNK_ELEMENTS / per_row))
    is_small = task.size <= MIN_ROWS and not any(isinstance(t, SparseRows) for t in x.tables)
    return task._replace(chunk_rows=max(fitting, task.size if is_small else _PROBE_ROWS))


def _probe_rows(x: Inputs, y: Tensor, weights: Tensor | None) -> Tensor:
    """With the extreme targets and indices, so that one out of range fails before any step."""
    rows = [] if weights is None else [int(weights.argmax())]
    for data in (y, *(t for t in x.tables if isinstance(t, Tensor) and not is_inexact(t))):
        if data.numel() and not data.is_complex():
            data = data.view(torch.uint8) if data.dtype == torch.bool else data
            rows += [int(place) // data[0].numel() for place in (data.argmin(), data.argmax())]
    others = _PROBE_ROWS - len(rows)
    return torch.tensor([i * len(y) // others for i in range(others)] + rows, device=y.device)


def _run_model(model: nn.Module, x: Inputs, rows: Rows, dtype: torch.dtype) -> tuple[Inputs, Any]:
    """Find the form of each table that the model takes, trying the likeliest first."""
    errors = []
    for forms in islice(product(*(_forms(table, dtype) for table in x.tables)), _MAX_FORMS):
        sample = _recast(x.take(rows), forms).copied()
        versions = [version(table) for table in sample.tables]
        try:
            with _IndexCheck():
                output = sample.feed(model)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            errors.append(error)
        else:
            is_written = versions != [version(table) for table in sample.tables]
            return _recast(x, forms)._replace(is_written=is_written), output
    raise next((error for error in errors if isinstance(error, Refusal)), errors[0])


def _forms(table: Tensor | SparseRows, real: torch.dtype) -> Iterator[_Form]:
    """The likeliest first.

    A mask stays boolean if the model takes it so. Whole numbers are measurements, unless the model
    takes them only as indices, or they have more digits than ``real`` holds. A vector is one
    feature, unless the model takes it as it is.
    """
    if isinstance(table, SparseRows):
        yield real, False
        return
    dtypes = [real, torch.long]
    if is_inexact(table):
        dtypes = [table.dtype]
    elif table.dtype == torch.bool:
        dtypes.insert(0, torch.bool)
    elif table.numel() and max(-int(table.min()), int(table.max())) > 2 / torch.finfo(real).eps:
        dtypes.reverse()
    for as_column in (False, True) if table.dim() == 1 else (False,):
        yield from ((dtype, as_column) for dtype in dtypes)


def _recast(x: Inputs, forms: Sequence[_Form]) -> Inputs:
    tables: list[Tensor | SparseRows] = []
    for table, (dtype, as_column) in zip(x.tables, forms, strict=True):
        if isinstance(table, Tensor):
            table = (table[:, None] if as_column else table).to(dtype)
        tables.append(table)
    return x._replace(tables=tuple(tables))


class _IndexCheck(TorchFunctionMode):
    """On a GPU, an embedding's own check is an assert that nothing can catch."""

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        if func is functional.embedding and args[0].dtype in (torch.long, torch.int):
            wrong = args[0][(args[0] < 0) | (args[0] >= len(args[1]))]
            if len(wrong):
                raise Refusal(
                    f"An embedding of {len(args[1])} rows is asked for {int(wrong[0])}, so the "
                    "model cannot index this data. Always number classes and embedding rows from 0."
                )
        return func(*args, **(kwargs or {}))


def _with_checked_weights(task: Task) -> Task:
    """Every row is checked, since a loss may treat only some of them in another way."""
    is_summed = getattr(task.loss_fn, "reduction", "") == "sum"
    if task.weights is None:
        return task._replace(is_summed=is_summed)
    options = [is_summed, not is_summed]

    def check(rows: Rows) -> None:
        output, target = task.output(rows), take(task.y, rows)
        options[:] = matching_reductions(task.loss_fn, output, target, options)

    for rows in [slice(None)] if task.probe is None else [task.probe, *task.pieces()]:
        task.quietly(partial(check, rows))
    return task._replace(is_summed=options[0])
