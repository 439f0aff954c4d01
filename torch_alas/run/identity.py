"""Telling whether a checkpoint belongs to this call."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core.internals import tree_leaves
from torch_alas.core.options import Options
from torch_alas.core.records import saved
from torch_alas.core.rows import RowSource, chunks
from torch_alas.engine.closures.replay import without_noise
from torch_alas.engine.step.take import Groups
from torch_alas.run.fingerprints import Reading, are_same_domain, are_same_rows
from torch_alas.run.snapshot import Snapshot
from torch_alas.run.weights import Trained


class RunInputs(NamedTuple):
    """What a call trains on, beside its model.

    Attributes:
        name: "fit" or "solve", with whatever else changes the kind of run.
        data: Any tensors and numbers, in any containers.
        losses: Gives each term's loss on a ``sample``. It stands for the user's functions.
        loss: The one number that stood for them in format 1, on that format's ``points``.
        sample: Any random rows or points that ``losses`` needs. The file keeps the run's first.
        points: A draw from the domain, for `solve`.
        draws: Of data that changes in each pass, as `draws_of` gives them.
        is_loader: The data is a loader's, or is read as the run goes.
    """

    name: str
    groups: Groups
    data: Any
    losses: Callable[[Any], Sequence[Tensor]]
    loss: Callable[[Any], float]
    sample: Any = None
    points: Tensor | None = None
    draws: Tensor | None = None
    is_loader: bool = False


@saved
class Identity(NamedTuple):
    """A call, as it was when its run began. Format 1 has the fields up to ``loss``.

    Attributes:
        facts: Digests, by what to call a difference in them.
        frozen: A digest of each parameter that was not being trained, by its place.
        first: The losses at the ``start``.
        later: Recent weights and the losses there, as the start may hide a difference.
    """

    facts: dict[str, str]
    frozen: dict[int, str]
    start: Snapshot
    points: Tensor | None
    loss: float = math.nan
    sample: Any = None
    draws: Tensor | None = None
    first: Reading | None = None
    later: tuple[Snapshot, Reading] | None = None

    @staticmethod
    def of(call: RunInputs, trained: Trained) -> "Identity":
        start = Snapshot.of(trained)
        identity = Identity(
            _facts(call, trained), _frozen(trained, start.first), start, call.points
        )
        return identity.completed(call, trained, start)

    def renewed(self, call: RunInputs, trained: Trained) -> "Identity":
        """Take this call's data for the run's, and forget the readings."""
        return self._replace(facts=_facts(call, trained), first=None, later=None)

    def completed(self, call: RunInputs, trained: Trained, latest: Snapshot) -> "Identity":
        """Add the first reading, if there is none."""
        if self.first is not None:
            return self
        with _set_to(self.start, latest, trained):
            first = Reading.of(partial(call.losses, call.sample), call.groups)
        return self._replace(sample=call.sample, draws=call.draws, first=first)

    def marked(self, call: RunInputs, trained: Trained, latest: Snapshot) -> "Identity":
        """Add a reading at the ``latest`` weights, unless a callback has changed the functions."""
        if not (
            any(latest.trainable) and self._holds(self.start, self.first, call, trained, latest)
        ):
            return self
        with _set_to(latest, latest, trained):
            reading = Reading.of(partial(call.losses, self.sample), call.groups)
        return self._replace(later=(latest, reading))

    def difference(
        self, call: RunInputs, trained: Trained, latest: Snapshot, is_rough: bool = False
    ) -> str | None:
        """Say what this call has that is not the run's, if anything.

        If it ``is_rough``, the losses are not compared, and neither are a loader's rows.
        """
        facts = _facts(call, trained)
        if is_rough and call.is_loader:
            del facts["other data"]
        if other := next((name for name in facts if facts[name] != self.facts.get(name)), None):
            return other
        trainable = [p.requires_grad for p in trained.tensors]
        if trainable not in (self.start.trainable, latest.trainable):
            return "other frozen parameters"
        if not _frozen(trained, latest.first).items() <= self.frozen.items():
            return "another model, whose frozen parameters differ"
        if constant := self._other_constant(trained, latest):
            return (
                f"another value of the buffer {constant!r}, which a seed must fix if it is random"
            )
        if call.points is not None and not are_same_domain(call.points, self.points):
            return "another domain"
        if not (call.draws is None or self.draws is None or are_same_rows(self.draws, call.draws)):
            return "other data"
        if is_rough:
            return None
        if self.first is None:
            is_same = self._has_same_loss(call, trained, latest)
        else:
            marks = [(self.start, self.first), *([self.later] if self.later else [])]
            is_same = all(self._holds(*mark, call, trained, latest) for mark in marks)
        return None if is_same else "another model, loss or equation"

    def _other_constant(self, trained: Trained, latest: Snapshot) -> str | None:
        """A buffer that training has never changed is part of the problem."""
        saved = zip(self.start.weights.buffers, latest.weights.buffers, strict=True)
        for (name, own), (first, last) in zip(trained.model.named_buffers(), saved, strict=True):
            if _digest(first) == _digest(last) != _digest(own):
                return name
        return None

    def _holds(
        self,
        at: Snapshot,
        reading: Reading | None,
        call: RunInputs,
        trained: Trained,
        latest: Snapshot,
    ) -> bool:
        assert reading is not None
        with _set_to(at, latest, trained):
            return reading.holds(partial(call.losses, self.sample), call.groups)

    def _has_same_loss(self, call: RunInputs, trained: Trained, latest: Snapshot) -> bool:
        with _set_to(self.start, latest, trained), without_noise():
            loss = call.loss(self.points)
        tolerance = torch.finfo(trained.tensors[0].dtype).eps ** 0.5  # Machines round differently.
        return math.isclose(loss, self.loss, rel_tol=tolerance) or repr(loss) == repr(self.loss)


def _facts(call: RunInputs, trained: Trained) -> dict[str, str]:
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


@contextmanager
def _set_to(snapshot: Snapshot, latest: Snapshot, trained: Trained) -> Iterator[None]:
    """Put the model at a ``snapshot`` for a while. ``latest`` knows what was unfrozen since."""
    known = trained.first
    trained.first = latest.first | trained.first
    present = Snapshot.of(trained)
    try:
        snapshot._replace(first=latest.first).restore(trained)
        yield
    finally:
        present.restore(trained)
        trained.first = known
