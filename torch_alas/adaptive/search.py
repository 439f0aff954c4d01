"""The adaptive search: retreat until the batch confirms enough of the predicted decrease."""

import math
from itertools import count
from typing import NamedTuple

from torch_alas.adaptive.memory import Memory
from torch_alas.adaptive.models.interface import LocalModel, Setting
from torch_alas.batch import Outcome
from torch_alas.report import StepKind, StepStatus

ACCEPTABLE = 0.1  # The least ρ, the actual decrease over the model's.


class Search(NamedTuple):
    """``hit_rounding`` says that the search failed by itself, and not at ``max_backtracks``."""

    outcome: Outcome
    memory: Memory
    hit_rounding: bool


def search(model: LocalModel, setting: Setting, max_backtracks: int | None) -> Search:
    point, kind = setting.batch.point, StepKind.REGULARIZED_NEWTON
    step, hit_rounding = model.propose(), True
    for backtracks in count():
        if step.predicted > 0 and step.gain >= setting.resolution:
            trial = model.attempt(step)
            ratio = (point.loss - trial.loss) / step.predicted
            if ACCEPTABLE < ratio < math.inf:
                status, state = StepStatus.ACCEPTED, model.after_success(ratio, backtracks)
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
    return Search(
        failure, setting.memory._replace(model=model.after_failure(hit_rounding)), hit_rounding
    )
