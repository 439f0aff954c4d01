"""Telling whether a checkpoint belongs to this call."""

import hashlib
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.closures.replay import without_noise
from torch_alas.core.internals import tree_leaves
from torch_alas.core.options import Options
from torch_alas.core.records import saved
from torch_alas.data.rows import RowSource, chunks
from torch_alas.step.take import Groups
from torch_alas.training.snapshot import Snapshot
from torch_alas.training.weights import Trained

# Kolmogorov and Smirnov's distance. Two draws of 256 points differ by this once in millions.
_OTHER_DOMAIN = 0.25


class Call(NamedTuple):
    """What a call trains on, beside its model.

    Attributes:
        name: "fit" or "solve", with whatever else changes the kind of run.
        data: Any tensors and numbers, in any containers.
        loss: On a few of the rows, or else on the points that it is given. It stands for the user's
            functions, which cannot be compared.
        points: A draw from the domain, for `solve`.
    """

    name: str
    groups: Groups
    data: Any
    loss: Callable[[Any], float]
    points: Tensor | None = None


@saved
class Identity(NamedTuple):
    """A call, as it was when its run began.

    Attributes:
        facts: Digests, by what to call a difference in them.
        frozen: A digest of each parameter that was not being trained, by its place.
        loss: The call's, at the ``start`` and on the ``points``.
    """

    facts: dict[str, str]
    frozen: dict[int, str]
    start: Snapshot
    points: Tensor | None
    loss: float

    @staticmethod
    def of(call: Call, trained: Trained) -> "Identity":
        start = Snapshot.of(trained)
        loss = _loss_at(start, call.points, call, trained)
        return Identity(
            _facts(call, trained), _frozen(trained, start.first), start, call.points, loss
        )

    def difference(self, call: Call, trained: Trained, latest: Snapshot) -> str | None:
        """What this call has that is not the run's, if anything."""
        facts = _facts(call, trained)
        if other := next((name for name in facts if facts[name] != self.facts.get(name)), None):
            return other
        if [p.requires_grad for p in trained.tensors] not in (
            self.start.trainable,
            latest.trainable,
        ):
            return "other frozen parameters"
        if not _frozen(trained, latest.first).items() <= self.frozen.items():
            return "another model, whose frozen parameters differ"
        if call.points is not None and not _are_alike(call.points, self.points):
            return "another domain"
        loss = _loss_at(self.start._replace(first=latest.first), self.points, call, trained)
        # Another machine rounds differently.
        tolerance = torch.finfo(trained.tensors[0].dtype).eps ** 0.5
        is_same = math.isclose(loss, self.loss, rel_tol=tolerance) or repr(loss) == repr(self.loss)
        return None if is_same else "another model, loss or equation"


def _facts(call: Call, trained: Trained) -> dict[str, str]:
    shapes = [(tuple(p.shape), p.dtype) for p in (*trained.tensors, *trained.model.parameters())]
    names = (*Options._fields, "weight_decay", "bounds")
    options = [[group[name] for name in names] + [len(group["params"])] for group in call.groups]
    return {
        "another kind of call": call.name,
        "another model": _digest([shapes, [name for name, _ in trained.model.named_buffers()]]),
        "other options": _digest(options),
        "other data": _digest(call.data),
    }


def _frozen(trained: Trained, left_out: Collection[int]) -> dict[int, str]:
    known = set(trained.tensors)
    tensors = [*trained.tensors, *(p for p in trained.model.parameters() if p not in known)]
    return {place: _digest(p) for place, p in enumerate(tensors) if place not in left_out}


def _digest(values: Any) -> str:
    digest = hashlib.sha256()
    for value in tree_leaves(values):
        if not isinstance(value, Tensor | RowSource):
            digest.update(repr(value).encode())
            continue
        digest.update(repr((tuple(value.shape), value.dtype)).encode())
        table = torch.atleast_1d(value.detach().to_dense()) if isinstance(value, Tensor) else value
        for part in chunks(table):
            flat = torch.empty(part.numel(), dtype=part.dtype, device="cpu")
            digest.update(flat.view(part.shape).copy_(part).view(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _loss_at(start: Snapshot, points: Tensor | None, call: Call, trained: Trained) -> float:
    """It leaves no trace."""
    known, trained.first = trained.first, start.first | trained.first
    present = Snapshot.of(trained)
    try:
        start.restore(trained)
        with without_noise():
            return call.loss(points)
    finally:
        present.restore(trained)
        trained.first = known


def _are_alike(points: Tensor, others: Tensor | None) -> bool:
    """Whether each column may have the same distribution in both. A draw need not be seeded."""
    if others is None or points.shape != others.shape:
        return False
    columns = (each.cpu().reshape(len(each), -1).T.contiguous() for each in (points, others))
    first, second = (each.sort()[0] for each in columns)
    both = torch.cat([first, second], 1)
    below = (torch.searchsorted(each, both, right=True) for each in (first, second))
    return bool(torch.sub(*below).abs().max() <= _OTHER_DOMAIN * len(points))
