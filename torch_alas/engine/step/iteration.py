"""One iteration of whichever variant was asked for."""

import math
from contextlib import suppress

from torch_alas.core import advice
from torch_alas.core.options import Options
from torch_alas.engine.adaptive.iteration import adaptive_iteration
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.curvature.interface import NonFiniteCurvature
from torch_alas.engine.curvature.saturation import find_saturation
from torch_alas.engine.published.iteration import published_iteration
from torch_alas.engine.step.state import State
from torch_alas.report import StepKind, StepStatus

_NONFINITE = Outcome(StepKind.ZERO, StepStatus.NONFINITE)


def iterate(batch: Batch, options: Options, state: State) -> tuple[Outcome, State]:
    if not batch.has_loss or options.lr == 0:
        return Outcome(StepKind.ZERO, StepStatus.SKIPPED), state
    if not (math.isfinite(batch.point.loss) and math.isfinite(batch.point.grad_norm)):
        return _NONFINITE, state
    with suppress(NonFiniteCurvature):
        return _run(batch, options, state)
    with suppress(NonFiniteCurvature):
        batch.fall_back("differences")
        return _run(batch, options, state)
    with suppress(NonFiniteCurvature):
        batch.fall_back("none")
        outcome, moved = _run(batch, options, state)
        if outcome.status is not StepStatus.STATIONARY:  # That status takes curvature to confirm.
            return outcome, moved
    return _NONFINITE, state


def _run(batch: Batch, options: Options, state: State) -> tuple[Outcome, State]:
    if options.variant != "adaptive":
        last = state.last_step.kind if state.last_step else None
        outcome = published_iteration(batch, options, state.streak, last)
        if outcome.status is StepStatus.STATIONARY and not state.streak:
            # The status is the paper's to define, but the user is told.
            batch.has_unused_input()
            if blocker := batch.measure(find_saturation).blocker:
                batch.warn("plateau", advice.PLATEAU.format(name=blocker))
        return outcome, state
    outcome, memory = adaptive_iteration(batch, options, state.memory)
    return outcome, state._replace(memory=memory)
