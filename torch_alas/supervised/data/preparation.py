"""From the user's data to a `Task`: the form that the model and the loss take it in.

A few rows are tried first, since that is cheap. If they fail, all the rows are, and only that
failure is an error.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torch_alas.core.arrays import require_aligned, require_precision
from torch_alas.core.devices import work_size
from torch_alas.core.messages import LOG
from torch_alas.core.ranks import ALONE, Ranks
from torch_alas.core.rows import (
    Rows,
    extremes,
    is_held,
    is_inexact,
    is_sparse,
    sample_of,
    take,
)
from torch_alas.engine.closures.indices import IndexGuard
from torch_alas.engine.closures.nodes import activations, count_edges, elements
from torch_alas.engine.closures.pairing import PAIRED, Pairing
from torch_alas.engine.closures.replay import probing
from torch_alas.engine.closures.trials import is_out_of_memory
from torch_alas.supervised.data.forms import run_model
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.packing import UnpackingLoss, packed
from torch_alas.supervised.data.tables import read_inputs, read_targets, read_weights, require_size
from torch_alas.supervised.data.targets import Refusal, adapt_target, check_targets, fresh
from torch_alas.supervised.data.task import MIN_ROWS, LossFunction, Task
from torch_alas.supervised.data.weights import matching_reductions

PROBE_ROWS = 17  # A prime, so that a layer's width is seldom mistaken for the rows.
# One chunk's forward pass writes so many activations, which is 16 MiB in float32.
_CHUNK_ELEMENTS = 2**22
_MOST_INPUTS = 64  # No model takes more separate tables.
_MAX_CHUNK_ROWS = 2**16  # Longer chunks are no faster.


def prepare(
    model: nn.Module,
    loss_fn: LossFunction,
    data: Sequence[Any],
    like: Tensor,
    ranks: Ranks = ALONE,
    trains: bool = True,
    probe_rows: int = PROBE_ROWS,
) -> Task:
    """Move X, y and any weights beside ``like``, and refuse what would train wrongly.

    Unless it ``trains``, the model runs with no graph if it can.
    """
    X, y, weights = (*data, None)[:3]
    named = {**_parts_of("X", X), **_parts_of("y", y), "sample_weight": weights}
    for name, table in named.items():
        require_size(name, table, like)
    require_aligned(named)
    targets = read_targets(y, X, like)
    y = targets.tables[0]
    if targets.container is not None:
        loss_fn, y = packed(loss_fn, targets)
    elif y.dtype == torch.long:
        require_precision("y", sample_of(y), like.real.dtype)
    x = read_inputs(X, len(y), like).fitted_to(model)
    weights = weights if weights is None else read_weights(weights, len(y), like)
    first = _probe_rows(x, targets, weights, probe_rows)
    task = Task(model, loss_fn, x, y, weights, first, len(y), trains, False)
    errors: list[Exception] = []
    for probe, has_graph in product((task.probe, None), (True,) if trains else (False, True)):
        guard = IndexGuard()
        try:
            with (
                torch.set_grad_enabled(has_graph),
                probing(like.device),
                nullcontext() if like.is_cpu else guard,
            ):
                tried = task._replace(probe=probe, has_graph=has_graph)
                task, is_paired = _adapted(tried, like.real.dtype)
        except Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except Exception as error:
            errors.append(error)
            if probe is not None:
                LOG.info("A probe of a few rows failed. %s: %s", type(error).__name__, error)
        else:
            if is_paired:
                raise ValueError(PAIRED.format(name="The model or the loss", rows=len(y)))
            # An axis of rows may have been flattened with another, as one of tokens is.
            indexes_rows = probe is not None and any(n % len(probe) == 0 for n in guard.lengths)
            task = _with_checked_weights(task._replace(indexes_rows=indexes_rows))
            return task._replace(ranks=ranks).subset(None)
    cause = errors[0] if is_out_of_memory(errors[-1]) else errors[-1]
    if isinstance(cause, IndexError):
        raise ValueError(
            f"The model or the loss cannot index this data ({cause}). Check the shapes, and "
            "number classes and embedding rows from 0 to one less than the model has."
        ) from cause
    raise cause


def _parts_of(name: str, data: Any) -> dict[str, Any]:
    """Give the tables of X or y by name. A long sequence is the rows of one."""
    if isinstance(data, Mapping):
        return {f"{name}[{key!r}]": table for key, table in data.items()}
    if type(data) is not Inputs and isinstance(data, tuple | list) and len(data) <= _MOST_INPUTS:
        return {f"{name}[{index}]": table for index, table in enumerate(data)}
    return {name: data}


def _adapted(task: Task, dtype: torch.dtype) -> tuple[Task, bool]:
    """Put the data in its form, and say whether the model or the loss still pairs the rows."""
    rows = slice(None) if task.probe is None else task.probe
    with Pairing(task.size) as pairing:
        x, output = run_model(task.model, task.x, rows, dtype)
    if isinstance(task.loss_fn, UnpackingLoss):
        check_targets(task.loss_fn.loss_fn, output, task.loss_fn.unpacked(take(task.y, rows)))
        y = task.y
        is_convex = False
    else:
        y, is_convex = adapt_target(task.loss_fn, output, task.y, rows, task.weights)
    if y.shape != task.y.shape:
        given = y.view_as(task.y) if y.numel() == task.y.numel() else task.y
        task = task._replace(given_y=given)
    task = task._replace(x=x, y=y, is_convex=is_convex)
    target = take(y, rows, copy=True)
    with pairing:
        loss = task.loss_fn(fresh(output), target)
    is_paired = pairing.rows_in(loss) == len(target)
    if task.probe is None:
        return task, is_paired
    if is_paired:  # A layer may be as wide as the probe is long, but not at two lengths.
        fewer = task.probe[1:]
        with pairing:
            again = task.loss_fn(task.output(fewer), take(y, fewer, copy=True))
        is_paired = pairing.rows_in(again) == len(fewer)
    inputs = sum(torch.Size(table.shape[1:]).numel() for table in x.tables)
    # Frozen layers make activations that no graph shows, so the inputs' share is never relaxed.
    per_row = elements(loss) / len(task.probe) / work_size(1, y.device) + inputs / 4
    fitting = min(_MAX_CHUNK_ROWS, int(_CHUNK_ELEMENTS / per_row))
    is_small = task.size <= MIN_ROWS and all(is_held(t) and not is_sparse(t) for t in x.tables)
    chunk_rows = max(fitting, task.size if is_small else PROBE_ROWS)
    each = activations(count_edges(loss)) / len(task.probe)
    return task._replace(chunk_rows=chunk_rows, activations=each), is_paired


def _probe_rows(x: Inputs, targets: Inputs, weights: Tensor | None, count: int) -> Tensor:
    """Choose rows with the extreme targets and indices, so that a wrong one fails at once."""
    rows = [] if weights is None else [int(weights.argmax())]
    indices = [t for t in x.tables if not is_inexact(t)]
    y, *_ = tables = [*targets.tables, *indices]
    for table in tables:
        rows += extremes(table)
    others = max(2, count - len(rows))
    return torch.tensor([i * len(y) // others for i in range(others)] + rows, device=y.device)


def _with_checked_weights(task: Task) -> Task:
    """Every row is checked, since a loss may treat only some of them in another way."""
    is_summed = getattr(task.loss_fn, "reduction", "") == "sum"
    if task.weights is None:
        return task._replace(is_summed=is_summed)
    options = [is_summed, not is_summed]

    def check(rows: Rows) -> None:
        output = task.output(rows)
        target = take(task.y, rows)
        options[:] = matching_reductions(task.loss_fn, output, target, options)

    for rows in [slice(None)] if task.probe is None else [task.probe, *task.pieces()]:
        task.quietly(partial(check, rows))
    return task._replace(is_summed=options[0])
