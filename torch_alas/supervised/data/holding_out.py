"""Splitting off held-out rows. Copies of a row stay together, on one side of the split.

A copy that is held out would reward learning its twin by heart.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.core.rows import Table, joint_hashes, take
from torch_alas.supervised.data.task import Task

_AT_ONCE = 2**20  # Entries that are compared at once, which bounds the memory.
# Rows with equal features are separate observations once their targets make this many times as
# many distinct rows. Below that, they are taken for copies among a few conflicting labels.
_DISAGREEMENT = 1.1


def split_by_share(order: Tensor, share: float, originals: Tensor | None) -> tuple[Tensor, Tensor]:
    """Give the rows to train on and to hold out, which are a ``share`` from the start of ``order``.

    ``originals`` is from `find_originals`.
    """
    count = max(1, round(float(share) * len(order)))
    if originals is not None:
        turns = order.cpu().argsort()[originals]  # Each row takes its original's turn.
        count = int((turns <= turns.kthvalue(count)[0]).sum())
        order = turns.argsort(stable=True).to(order.device)
    if count >= len(order):
        raise ValueError(f"validation={share} leaves none of the {len(order)} rows to train on.")
    return order[count:].sort()[0], order[:count].sort()[0]


def folds_of(task: Task, features: Sequence[Table], count: int) -> Tensor:
    """Give each row one of ``count`` folds, or −1 if it must always be trained on.

    Each class is spread over the folds, so that none is ever missing from the training rows.
    """
    order = _order(task.size)
    labels = labels_of(task)
    originals = find_originals(features, take(task.y, task.all_rows))
    if originals is not None:
        folds = _dealt(order[originals[order] == order], task.size, labels, count)[originals]
        if (folds > 0).any():
            return folds
    return _dealt(order, task.size, labels, count)


def labels_of(task: Task) -> Tensor | None:
    """Give each row's class, or None if the targets are no classes."""
    y = take(task.y, task.all_rows).reshape(task.size, -1).cpu()
    is_binary = bool(((y == 0) | (y == 1)).all())
    if y.shape[1] == 1 and (is_binary or (y.dtype == torch.long)):
        return y[:, 0].long()
    return y.byte().argmax(1) if is_binary and (y.sum(1) == 1).all() else None


def find_originals(inputs: Sequence[Table], y: Tensor) -> Tensor | None:
    """Give for each row the first that it is a copy of, or else itself. None if none is a copy."""
    numbers = joint_hashes(inputs)
    if numbers.sort()[0].diff().all() or _recur_by_chance([*inputs, y]):
        return None
    distinct, groups = numbers.unique(return_inverse=True)
    targets = joint_hashes([y]).unique(return_inverse=True)[1]
    if len((groups * len(y) + targets).unique()) > _DISAGREEMENT * len(distinct):
        return None
    rows = torch.arange(len(y), device="cpu")
    return distinct.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def _order(size: int) -> Tensor:
    return torch.randperm(size, generator=torch.Generator().manual_seed(1), device="cpu")


def _dealt(places: Tensor, size: int, labels: Tensor | None, count: int) -> Tensor:
    """Deal these ``places`` out to the folds, class by class. A class's only row gets none."""
    folds = torch.full((size,), -1, device="cpu")
    if labels is not None:
        classes, by_class = labels[places].sort(stable=True)
        sizes = classes.unique_consecutive(return_counts=True)[1]
        places = places[by_class][sizes.repeat_interleave(sizes) > 1]
    return folds.index_put_((places,), torch.arange(len(places), device="cpu") % count)


def _recur_by_chance(tables: Sequence[Table]) -> bool:
    """Say whether columns with so few values would give a row a twin, were they independent."""
    order = _order(tables[0].shape[0])
    twins = float(len(order))
    for table in tables:
        count = max(2, _AT_ONCE // max(1, torch.Size(table.shape[1:]).numel()))
        sample = take(table, order[:count].to(table.device)).cpu()
        twins *= (sample == sample.roll(1, 0)).double().mean(0).prod().item()
    return twins > 1
