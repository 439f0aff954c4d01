"""What a closure and its ranks are like. It is found once, and kept from step to step."""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.core.box import Box
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.closures.survey import Survey, survey
from torch_alas.engine.objective import groups
from torch_alas.engine.objective.ranks import BatchRanks

# These fields of a survey steer the step, so the ranks add them up and all act on the sums.
_SHARED = (
    "rows",
    "activations",
    "precision",
    "uses_derivatives",
    "is_classifier",
    "is_plain_squares",
)


class Job(NamedTuple):
    """What the first look at a closure showed.

    All but the ``survey`` and the ``wrapper`` are the same on every rank.

    Attributes:
        wrapper, group: Any ``DistributedDataParallel`` model, and the ranks' process group.
        rounds_alike: The ranks have the same processors and threads, so they compute the same step.
            The later fields are the `Survey`'s, over the ranks that gave a loss.
    """

    survey: Survey
    wrapper: Any
    group: Any
    rounds_alike: bool
    depths: list[float]
    rows: float
    activations: float
    precision: float
    uses_derivatives: bool
    is_classifier: bool
    is_plain_squares: bool


def look_at(
    closure: Closure, flat: FlatParameters, box: Box | None, ranks: BatchRanks, is_first: bool
) -> Job | None:
    """Survey the closure on every rank. If none gives a loss, the result is None."""
    own = Survey()
    wrapper = None

    def compute() -> Sequence[Tensor]:
        nonlocal own, wrapper
        try:
            ranks.check_weight()
            own = survey_within(closure, flat, box, is_first)
        finally:
            wrapper = groups.wrapper_of(own.wrappers, flat, closure_ran=own.has_loss)
            if ranks.group is None and wrapper is not None:
                ranks.group = wrapper.process_group
        mark = _processor(flat.device)
        depths = own.depths or [0] * len(flat.tensors)
        facts = [getattr(own, name) for name in _SHARED]
        numbers = [own.has_loss, mark, mark**2, *facts, *depths]
        message = torch.tensor(numbers, dtype=torch.float64, device="cpu")
        return [message if ranks.group is None else message.to(flat.device)]

    (sums,) = ranks.summed(compute, (3 + len(_SHARED) + len(flat.tensors),))
    count, marks, squares, rows, activations, precision, *rest = sums.tolist()
    if not count:
        return None
    derivatives, classifiers, plain, *depths = rest
    return Job(
        survey=own,
        wrapper=wrapper,
        group=ranks.group,
        rounds_alike=marks**2 == ranks.size * squares,
        depths=depths,
        rows=rows,
        activations=activations,
        precision=precision / count,
        uses_derivatives=derivatives > 0,
        is_classifier=classifiers > 0,
        is_plain_squares=plain == count,
    )


@torch.no_grad()
def survey_within(
    closure: Closure, flat: FlatParameters, box: Box | None, is_first: bool
) -> Survey:
    """Survey this rank's closure, at the nearest point within the bounds."""
    start = foreach.copies(flat.tensors)
    try:
        # Any write renews the parameters' views, which would otherwise pass for a stale graph.
        foreach.copy_(flat.tensors, start if box is None else flat.unflatten(box.clip(flat.read())))
        return survey(closure, flat, is_first)
    finally:
        foreach.copy_(flat.tensors, start)


def _processor(device: torch.device) -> int:
    """Give a small number that differs between ranks that round differently."""
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
    if device.type == "cpu":
        name = f"{torch.backends.cpu.get_cpu_capability()} {torch.get_num_threads()}"
    return zlib.crc32(f"{torch.__version__} {name}".encode()) % 2**16
