"""The adaptive search: retreat until the batch confirms enough of the predicted decrease."""

import math
from itertools import count
from typing import NamedTuple

from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.models.interface import POOR, LocalModel, Setting, Step
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.report import StepKind, StepStatus

ACCEPTABLE = 0.1  # A step is accepted if ρ, the actual decrease over the model's, is above this.
_PAST = 1.001  # A step to a bound aims this far, so that clipping lands it exactly there.


class Search(NamedTuple):
    """The result of a search, and the memory after it.

    ``hit_rounding`` says that the search failed by itself, and not at ``max_backtracks``.
    """

    outcome: Outcome
    memory: Memory
    hit_rounding: bool


def search(model: LocalModel, setting: Setting, max_backtracks: int | None) -> Search:
    point = setting.batch.point
    kind = StepKind.REGULARIZED_NEWTON
    step = model.propose()
    hit_rounding = True
    for backtracks in count():
        if step.predicted > 0 and step.gain >= setting.resolution:
            trial = model.attempt(step)
            ratio = (point.loss - trial.loss) / step.predicted
            if not ratio > ACCEPTABLE and (shorter := _up_to_a_bound(setting, step)):
                trial = setting.try_out(shorter)
                # It says nothing of the whole step, so a good ρ must not lower the damping.
                ratio = min((point.loss - trial.loss) / shorter.predicted, POOR)
                ratio = ratio if math.isfinite(trial.loss) else math.nan
            if ACCEPTABLE < ratio < math.inf:
                status = StepStatus.ACCEPTED
                state = model.after_success(ratio, backtracks)
                outcome = Outcome(kind, status, model.min_eigenvalue, trial, backtracks, model.name)
                return Search(outcome, setting.memory._replace(model=state), False)
            # Where the loss is near zero by cancellation, the parameters round first.
            if ratio == 0 and setting.batch.read((trial.x == point.x).all())[0]:
                break
        safer = None if step.gain < setting.resolution else model.retreat(backtracks)
        if safer is None:
            break
        if backtracks == max_backtracks:
            hit_rounding = False
            break
        step = safer
    failure = Outcome(kind, StepStatus.NO_DECREASE, None, None, backtracks, model.name)
    state = model.after_failure(hit_rounding)
    return Search(failure, setting.memory._replace(model=state), hit_rounding)


def _up_to_a_bound(setting: Setting, step: Step) -> Step | None:
    """Give the part of ``step`` that is inside the box, if clipping is what spoilt it.

    Without this, the retreats would creep up on a bound and never reach it.
    """
    batch = setting.batch
    if batch.active_set is None:
        return None
    share = _PAST * batch.read(batch.active_set.room(batch.point.x, step.vector))[0]
    if not (share < 1 and share * step.gain >= setting.resolution):
        return None
    curvature = 2 * (step.gain - step.predicted)
    shorter = Step.along(share * step.vector, share, -step.gain, curvature)
    return shorter._replace(length=share * step.length) if shorter.predicted > 0 else None
