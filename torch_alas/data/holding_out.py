"""Splitting off held-out rows. Copies of a row stay together, on one side of the split.

A copy that is held out would reward learning its twin by heart.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_alas.data.rows import Table, device_of, joint_hashes, take
from torch_alas.data.task import Task

_FOLDS = 5  # To choose a head's decay, one row in this many is held out.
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


def held_out_split(task: Task, features: Table) -> tuple[Tensor, Tensor]:
    """Give the places to train on, and the fifth on which a head's decay is chosen.

    Each class is split alike, so a rare one stays in.
    """
    order = _order(task.size)
    y = take(task.y, task.all_rows).reshape(task.size, -1).cpu()
    labels = y[:, 0] if y.shape[1] == 1 else y.double().argmax(1)
    originals, is_out = find_originals([features], y), torch.zeros(0, device="cpu")
    if originals is not None:
        is_out = _every_fifth(order[originals[order] == order], labels)[originals]
    is_out = is_out if is_out.any() else _every_fifth(order, labels)
    if is_out.any():
        kept, left_out = (mask.nonzero()[:, 0].to(task.y.device) for mask in (~is_out, is_out))
        return kept, left_out
    raise ValueError(
        f'weight_decay="auto" holds out a fifth of the rows, and {task.size} are too few. Pass '
        "a number, or validation."
    )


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


def _every_fifth(places: Tensor, labels: Tensor) -> Tensor:
    """A mask of all the rows, with every fifth of each class's ``places``."""
    classes, by_class = labels[places].sort(stable=True)
    counts = classes.unique_consecutive(return_counts=True)[1]
    turns = torch.arange(len(places), device="cpu")
    if _FOLDS * len(counts) <= len(places):
        places = places[by_class]
        turns -= (counts.cumsum(0) - counts).repeat_interleave(counts)
    is_out = torch.zeros(len(labels), dtype=torch.bool, device="cpu")
    return is_out.index_put_((places,), turns.remainder_(_FOLDS) == _FOLDS - 1)


def _recur_by_chance(tables: Sequence[Table]) -> bool:
    """Whether columns with so few values would give a row a twin, were they independent."""
    order = _order(tables[0].shape[0])
    twins = float(len(order))
    for table in tables:
        count = max(2, _AT_ONCE // max(1, torch.Size(table.shape[1:]).numel()))
        sample = take(table, order[:count].to(device_of(table))).cpu()
        twins *= (sample == sample.roll(1, 0)).double().mean(0).prod().item()
    return twins > 1
