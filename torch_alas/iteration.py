"""One iteration of whichever variant was asked for."""

import math
from contextlib import suppress

from torch_alas.adaptive.iteration import adaptive_iteration
from torch_alas.batch import Batch, Outcome
from torch_alas.curvature.interface import NonFiniteCurvature
from torch_alas.options import Options
from torch_alas.published.iteration import published_iteration
from torch_alas.report import StepKind, StepStatus
from torch_alas.state import State


def iterate(batch: Batch, options: Options, state: State) -> tuple[Outcome, State]:
    if not batch.has_loss or options.lr == 0:
        return Outcome(StepKind.ZERO, StepStatus.SKIPPED), state
    if math.isfinite(batch.point.loss) and math.isfinite(batch.point.grad_norm):
        with suppress(NonFiniteCurvature):
            if options.variant != "adaptive":
                return published_iteration(batch, options, state.streak), state
            outcome, memory = adaptive_iteration(batch, options, state.memory)
            return outcome, state._replace(memory=memory)
    return Outcome(StepKind.ZERO, StepStatus.NONFINITE), state
