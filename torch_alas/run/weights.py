"""Copies of what training changes in a model: its trained parameters, and its buffers."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_alas.core.options import read_options
from torch_alas.core.ranks import ALONE, Ranks
from torch_alas.core.records import saved
from torch_alas.engine.step.take import Groups
from torch_alas.run.modes import Modes


@saved
class Weights(NamedTuple):
    """A copy of a model's parameters and buffers.

    The ``parameters`` are by their places in the groups.
    """

    parameters: dict[int, Tensor]
    buffers: list[Tensor]


@saved
class Score(NamedTuple):
    """What was measured on held-out data."""

    loss: float
    metric: float | None = None

    def beats(self, other: "Score | None") -> bool:
        """Compare by the metric, if there is one.

        One such as accuracy has many ties, which the loss decides.
        """
        first = self.loss if self.metric is None else self.metric
        if not math.isfinite(first) or other is None:
            return math.isfinite(first)
        return (first, self.loss) < (
            other.loss if other.metric is None else other.metric,
            other.loss,
        )


@saved
class Best(NamedTuple):
    """The best held-out score, the step that it came after, and the weights then."""

    score: Score | None = None
    step: int = 0
    weights: Weights | None = None


class Trained:
    """A model, and the parameters that may be trained. Frozen ones are not copied.

    Attributes:
        ranks: The ranks that share the model.
        modes: What keeps its frozen layers in evaluation mode, if anything does.
        first: Each parameter's values before it was first trained. Those are also its values in any
            copy that was made while it was still frozen.
    """

    def __init__(
        self, model: nn.Module, groups: Groups, ranks: Ranks = ALONE, modes: Modes | None = None
    ) -> None:
        self.ranks = ranks
        self.modes = modes
        self.model = model
        self.tensors = [p for group in groups for p in group["params"]]
        self.first: dict[int, Tensor] = {}
        self.notice_unfrozen()

    def notice_unfrozen(self) -> None:
        """Call this before each step, since a callback may have unfrozen some."""
        places = [i for i, p in enumerate(self.tensors) if p.requires_grad and i not in self.first]
        self.first = self.first | self._copies(places) if places else self.first
        self.apply_modes()

    def apply_modes(self) -> None:
        if self.modes is not None:
            self.modes.apply()

    def read_first(self) -> Weights:
        """Give what would put back the first parameters, with the buffers as they are now."""
        return Weights({}, [b.detach().clone() for b in self.model.buffers()])

    def read(self) -> Weights:
        return self.read_first()._replace(parameters=self._copies(self.first))

    @torch.no_grad()
    def write(self, weights: Weights) -> None:
        parameters = ((self.tensors[i], v) for i, v in (self.first | weights.parameters).items())
        for tensor, values in *parameters, *zip(self.model.buffers(), weights.buffers, strict=True):
            if tensor.shape == values.shape:
                tensor.copy_(values)
            else:
                tensor.data = values.to(tensor, copy=True)

    def better(self, best: Best, score: Score, step: int) -> Best:
        """Keep the present weights, if their ``score`` is the best so far."""
        return Best(score, step, self.read()) if score.beats(best.score) else best

    def _copies(self, places: Collection[int]) -> dict[int, Tensor]:
        return {place: self.tensors[place].detach().clone() for place in places}


@contextmanager
def starting_alike(ranks: Ranks, model: nn.Module, groups: Groups, kind: object) -> Iterator[None]:
    """Start from rank 0's model, as DDP does. If a check within fails, each has its own again.

    ``kind`` has whatever else must be the same in each rank's call.
    """
    changed = []
    if ranks.size > 1:
        trained = (p for group in groups for p in group["params"])
        tensors = list(dict.fromkeys([*trained, *model.parameters(), *model.buffers()]))
        shapes = [nn.parameter.is_lazy(t) or (t.shape, t.dtype, t.requires_grad) for t in tensors]
        options = read_options(groups), [float(group["weight_decay"]) for group in groups]
        if len(set(ranks.gather(repr((shapes, options, kind))))) > 1:
            raise ValueError(
                "The ranks' models or arguments differ. Make the same call on each rank, with "
                "nothing of its own but its data."
            )
        changed = ranks.share(tensors)
    try:
        yield
        ranks.check()
    except BaseException:
        for tensor, values in changed:
            tensor.detach().copy_(values)
        raise
