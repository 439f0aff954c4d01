"""The steps of `ALAS.step` on a net's minibatches, which are whitened unless it finds better."""

from functools import partial
from typing import Any, NamedTuple

import torch

from torch_alas.core import advice, foreach
from torch_alas.core.messages import Warner
from torch_alas.core.records import saved
from torch_alas.engine.adaptive.plan import GAUSS_NEWTON
from torch_alas.engine.step.routing import Call, Router
from torch_alas.engine.step.state import State
from torch_alas.engine.step.take import Groups
from torch_alas.report import StepStatus
from torch_alas.run.interface import Progress
from torch_alas.supervised.data.supply import Supply
from torch_alas.supervised.data.task import Chunk
from torch_alas.supervised.units import Units, find_units, standardised

_EFFORT = 1 / 20  # A whitened step counts as this share of a Newton step on a large batch.
# A pass counts as at most so many, so that the default budget allows ten over any set.
_EFFORT_OF_PASS = 100
_FAILURES = 20  # Batches in a row with no finite loss. One may only have no label that counts.
_MUTED = StepStatus.NONFINITE, StepStatus.NO_DECREASE


@saved
class NetState(NamedTuple):
    """The optimizer's state, any change of units, and the batches in a row that have failed."""

    optimizer: State = State()
    units: Units | None = None
    failures: int = 0


class NetSteps:
    """The steps of `ALAS.step` on a net.

    If the call ``chooses_decay``, each of the ``groups`` has one parameter.
    """

    def __init__(self, groups: Groups, warner: Warner, chooses_decay: bool) -> None:
        self._given = groups
        self._warner = warner
        self._router = Router()
        self._groups: list[Any] = [dict(group) for group in groups]
        self._decayed = _decayed(self._groups) if chooses_decay else []

    def step(self, state: NetState, supply: Supply, decay: float) -> tuple[Progress, NetState]:
        task = supply.batch(state.optimizer.steps)
        ranks = task.ranks
        units = state.units
        if not state.optimizer.steps:
            units = ranks.first(find_units(task, self._given))
        for group in self._decayed:
            group["weight_decay"] = decay
        rows = round(ranks.sum(task.size)[0])
        is_whole = supply.is_whole
        share = (supply.total or rows) / task.size if supply.splitting.is_summed else 1.0
        closure = task.closure([Chunk(task.all_rows, share)])
        tell = partial(self._warner.tell, muted=() if is_whole else _MUTED)
        call = Call(self._groups, closure, None, tell, ranks.group, task.size)
        with standardised(task.model, units):
            record, optimizer, *_ = self._router.step(call, state.optimizer)
        if units is not None:  # Ranks may round the change of units differently.
            ranks.share(p for layer in units.layers(task.model) for p in layer.parameters())
            units = units._replace(is_fresh=False)
        failures = (state.failures + 1) * (record.status is StepStatus.NONFINITE)
        if failures:
            supply.check_last()
        reason = _reason(record.status) if is_whole else ""
        if failures >= _FAILURES:
            self._warner.tell({str(record.status): advice.NONFINITE})
            reason = "stalled"
        effort = min(_EFFORT, _EFFORT_OF_PASS * rows / max(rows, supply.total))
        effort = 1.0 if record.hessian == GAUSS_NEWTON else effort
        return Progress(record, rows, reason, effort=effort), NetState(optimizer, units, failures)

    def decayed_square(self, state: NetState, model: torch.nn.Module) -> float:
        """Give the squared norm of the weights that take the decay, in the units of the steps."""
        tensors = [group["params"][0].detach() for group in self._decayed]
        if not tensors:
            return 0.0
        with standardised(model, state.units, is_lasting=False):
            return (
                torch.stack([each.float() for each in foreach.norm(tensors)]).square().sum().item()
            )


def _decayed(groups: list[Any]) -> list[Any]:
    """Give the weights' groups that have no decay of the user's; with no matrix, all such."""
    free = [g for g in groups if not g["has_own_decay"] and g["params"][0].requires_grad]
    return [group for group in free if group["params"][0].dim() > 1] or free


def _reason(status: StepStatus) -> str:
    """Say why no step should follow this one on all the rows, if none should."""
    if status is StepStatus.STATIONARY:
        return "converged"
    return "" if status is StepStatus.ACCEPTED else "stalled"
