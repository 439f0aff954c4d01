"""One step on any closure. `ALAS.step`, `fit` and `solve` all take theirs through this."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.core import advice
from torch_alas.core.box import box_of
from torch_alas.core.messages import LOG
from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.adaptive.whitening import is_underdetermined
from torch_alas.engine.batch.sampled import sampled_batch
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.objective.evaluation import Objective
from torch_alas.engine.objective.ranks import BatchRanks
from torch_alas.engine.step import hosts
from torch_alas.engine.step.iteration import iterate
from torch_alas.engine.step.state import State
from torch_alas.report import StepRecord

Groups = Sequence[Mapping[str, Any]]  # They are like an optimizer's ``param_groups``.


class TooFewRows(Exception):
    """A Newton step would only fit this batch."""


class Taken(NamedTuple):
    """A step's record, the state after it, the closure's own loss, and the warnings by cause.

    ``rows`` are the batch's, on all the ranks, if they were counted.
    """

    record: StepRecord
    state: State
    loss: Tensor | None
    notes: Mapping[str, str]
    rows: int = 0


def take_step(
    groups: Groups,
    state: State,
    closure: Closure,
    hessian_closure: Closure | None = None,
    *,
    tell: Callable[[Mapping[str, str]], None],
    process_group: Any = None,
    weight: float = 1.0,
    is_solving: bool = False,
    needs_rows: bool = False,
) -> Taken:
    """If it raises, the parameters and the buffers are as they were before.

    ``tell`` gets the warnings while that still holds, since a filter may make them errors.
    ``is_solving`` says that the loss is a PINN's, and changes only a little between steps. If it
    ``needs_rows``, an adaptive step on far fewer rows than parameters raises `TooFewRows`.
    """
    options = read_options(groups)
    parameters = FlatParameters(groups)
    before = state.for_layout(parameters.layout)
    if options.variant == "auto" and before.variant:
        options = options.as_variant(before.variant)
    ranks = BatchRanks(process_group, weight, parameters)
    objective = Objective(closure, hessian_closure, parameters, ranks, before.audited)
    objective.is_solving = is_solving
    objective.last_move = before.clamping.move
    objective.box = box_of(groups, parameters)
    with sampled_batch(objective, options, before.steps, before.hessian) as batch:
        if needs_rows and batch.options.variant == "adaptive" and is_underdetermined(batch):
            raise TooFewRows
        outcome, state = iterate(batch, batch.options, before)
        if not batch.has_loss and not (state.audited or state.hessian):
            hosts.refuse_lasting_absence(parameters.tensors, state.steps)
        record = batch.conclude(outcome)
        clamping = state.clamping.after(objective.was_undone)
        if clamping.is_habit:
            raise RuntimeError(advice.CLAMPED)
        tell(objective.notes)
    if outcome.trial:
        clamping = clamping.watching(batch.point.x, parameters, state.steps)
    state = state._replace(clamping=clamping).after(record, options.patience, objective.audited)
    if state.hessian != before.hessian:
        reason = state.memory.plan.reason.value if state.memory.plan else "the published rule"
        LOG.info("From step %d, the curvature is %r: %s.", state.steps, state.hessian, reason)
    return Taken(record, state, objective.closure_loss, objective.notes, batch.point.rows)
