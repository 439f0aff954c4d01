"""What the step for nets carries. Nothing in it is changed in place."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.internals import tree_map_only
from torch_alas.core.records import saved
from torch_alas.engine.whitened.job import Job
from torch_alas.engine.whitened.lengths import Lengths
from torch_alas.engine.whitened.metric import Clock, Metric, first_metrics
from torch_alas.engine.whitened.repeats import Repeats
from torch_alas.engine.whitened.roles import Roles
from torch_alas.engine.whitened.weights import NetParameters

# An update's launches take as long as a pass over this many numbers, on a CPU and on a GPU.
_OVERHEAD = 30_000
_DEVICE_OVERHEAD = 300_000_000


@saved
class WhitenedState(NamedTuple):
    """What whitened steps carry.

    The lists of tensors are empty, or have one for each trained parameter.

    Attributes:
        offsets, fade: The fast weights are the model's, plus ``fade`` times these. So they follow
            whatever the user loads or edits between steps.
        heaviness: An update's cost, over the numbers that a batch's forward pass writes.
        sums, batches: The gradients that wait for the next update, and their number.
        remainders: What parameters in half precision could not hold of the average.
        owed: The shrinkage that has not been applied yet.
        origin: Now and then, the flat weights before the last step, with NaN where it left them.
        is_edited: The user undid a part of the step before that.
    """

    roles: Roles
    lengths: Lengths
    metrics: list[Metric]
    offsets: list[Tensor]
    heaviness: float
    repeats: Repeats
    clock: Clock = Clock()
    fade: float = 1.0
    sums: list[Tensor] = []
    batches: int = 0
    remainders: list[Tensor] = []
    owed: float = 0.0
    origin: Tensor | None = None
    is_edited: bool = False

    @staticmethod
    @torch.no_grad()
    def start(weights: NetParameters, job: Job, repeats: Repeats) -> "WhitenedState":
        values = weights.values()
        stacks = [block.stacked(values, weights.dtype).detach() for block in weights.blocks]
        overhead = _OVERHEAD if weights.flat.device.type == "cpu" else _DEVICE_OVERHEAD
        return WhitenedState(
            roles=weights.roles,
            lengths=Lengths.start(weights.roles.is_pretrained, job.is_classifier, job.rows),
            metrics=first_metrics(weights.blocks, stacks, job.activations),
            offsets=[torch.zeros_like(each, dtype=weights.dtype) for each in values],
            heaviness=(weights.flat.size + overhead) / max(1, job.activations),
            repeats=repeats,
        )

    def beside(self, weights: NetParameters) -> "WhitenedState":
        """Move its tensors to the ``weights``, in case the model has been moved or loaded."""
        like = weights.flat.zeros()
        bare = self._replace(remainders=[])
        pairs = zip(self.remainders if weights.is_narrow else [], weights.values(), strict=False)
        moved = tree_map_only(Tensor, lambda tensor: tensor.to(like), bare)
        return moved._replace(remainders=[remainder.to(value) for remainder, value in pairs])
