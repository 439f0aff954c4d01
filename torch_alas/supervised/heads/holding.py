"""What the solver holds of a head: all of its rows, or a sample beside a `Passes` of them."""

from typing import NamedTuple

import torch

from torch_alas.core.messages import LOG
from torch_alas.core.noise import random_vector
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.rows import held, is_held, moments
from torch_alas.supervised.data.anchor import Anchor
from torch_alas.supervised.data.partition import Coupling, Splitter
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.detection import Head
from torch_alas.supervised.heads.stream import Passes
from torch_alas.supervised.heads.whitening import Columns

_SAMPLED_ROWS = 4000  # They set the scales of the decay and the damping.


class Held(NamedTuple):
    """The rows that the solver holds in memory.

    With a ``stream``, the ``head`` and the ``design`` are a sample's, the same on each rank.
    """

    head: Head
    design: Design
    stream: Passes | None = None


def hold(head: Head, parameters: FlatParameters) -> Held | None:
    """Hold the rows or a sample.

    Give None if they are on several ranks, and the loss does not add up.
    """
    task = head.task
    is_alone = head.task.ranks.size == 1
    if is_alone and (task.total <= head.most_rows or is_held(head.features)):
        return _whole(head)
    count = task.own(min(head.most_rows, _SAMPLED_ROWS))
    sample = head.gathered(_spread(count, task.size).to(task.y.device))
    anchor = task.ranks.first(sample.task.quietly(lambda: _anchor(sample, parameters)))
    if anchor is None:
        LOG.info("Refused passes in chunks: the loss is no sum or mean over the rows.")
        return _whole(head) if is_alone else None
    sample = sample._replace(scale=task.total / sample.task.size if anchor.is_summed else 1.0)
    design = Design.of(sample.features, head.has_bias, _columns(head))
    LOG.info("The head's rows are read in chunks, and its curvature is sampled.")
    return Held(sample, design, task.quietly(lambda: Passes(head, design, anchor)))


def _whole(head: Head) -> Held:
    head = head._replace(features=held(head.features))
    return Held(head, head.design())


def _spread(count: int, size: int) -> torch.Tensor:
    """Give a random place in each of ``count`` stretches, which covers sorted rows evenly."""
    starts = torch.arange(count + 1, device="cpu") * size // count
    draws = torch.randint(size, (count,), generator=torch.Generator().manual_seed(0), device="cpu")
    return starts[:-1] + draws % starts.diff()


def _anchor(sample: Head, parameters: FlatParameters) -> Anchor | None:
    """Torch's own losses add up. Any other that passes here is checked by the general steps too."""
    task = sample.task
    if (
        not task.is_convex
        and Splitter(task, parameters).first_look(0).coupling is not Coupling.NONE
    ):
        return None
    # With logits of its own, its rounding is the same in a run that has been loaded.
    assert task.probe is not None
    logits = random_vector(
        sample.layer.weight.new_zeros(len(task.probe), sample.layer.out_features), 0
    )
    anchor = Anchor.of(task, sample.output_of(logits))
    return anchor if anchor.rows else None


def _columns(head: Head) -> Columns:
    """Measure the columns on all the rows of all the ranks."""
    task = head.task
    parts = task.ranks.gather((task.size / task.total, *moments(head.features)))
    mean = torch.stack([share * own for share, own, _ in parts]).sum(0)
    spreads = [share * (variance + (own - mean).square()) for share, own, variance in parts]
    return Columns.of(mean, torch.stack(spreads).sum(0), head.has_bias)
