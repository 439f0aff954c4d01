"""The fifth of a head's rows on which its decay is chosen."""

import torch
from torch import Tensor

from torch_alas.data.rows import Table, device_of, hashes, take
from torch_alas.data.task import Task

_FOLDS = 5  # One row in this many is held out.
_AT_ONCE = 2**20  # Entries that are compared at once, which bounds the memory.
# Rows with equal features are separate observations once their targets make this many times as
# many distinct rows. Below that, they are taken for copies among a few conflicting labels.
_DISAGREEMENT = 1.1


def held_out_split(task: Task, features: Table) -> tuple[Tensor, Tensor]:
    """Places to train on and to hold out.

    Each class is split alike, so a rare one stays in. Copies of a row stay together, since one
    that is held out would reward learning its twin by heart.
    """
    order = torch.randperm(task.size, generator=torch.Generator().manual_seed(1), device="cpu")
    y = take(task.y, task.all_rows).reshape(task.size, -1).cpu()
    labels = y[:, 0] if y.shape[1] == 1 else y.double().argmax(1)
    originals, is_out = _originals(features, y, order), torch.zeros(0, device="cpu")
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


def _originals(features: Table, y: Tensor, order: Tensor) -> Tensor | None:
    """For each row, the first that it is a copy of, or else itself. None if there are no copies."""
    numbers = hashes(features)
    if numbers.sort()[0].diff().all() or _recur_by_chance(features, order):
        return None
    distinct, groups = numbers.unique(return_inverse=True)
    targets = hashes(y.double()).unique(return_inverse=True)[1]
    if len((groups * len(y) + targets).unique()) > _DISAGREEMENT * len(distinct):
        return None
    rows = torch.arange(len(y), device="cpu")
    return distinct.scatter_reduce(0, groups, rows, "amin", include_self=False)[groups]


def _recur_by_chance(features: Table, order: Tensor) -> bool:
    """Whether columns with so few values would give a row a twin, were they independent."""
    device = device_of(features)
    sample = take(features, order[: max(2, _AT_ONCE // features.shape[1])].to(device)).cpu()
    return bool((sample == sample.roll(1, 0)).double().mean(0).prod() * len(order) > 1)
