"""A net's run, guided by held-out rows where the call leaves its end or its decay open.

The decay is set so that its penalty matches the gap between the held-out and the training loss.
For a likelihood, that gap counts the directions that the data has fixed, so this is the rule of
MacKay's "A practical Bayesian framework for backpropagation networks", with no curvature needed.
"""

import math
from typing import Any, NamedTuple

from torch_alas.core.messages import LOG
from torch_alas.core.records import saved
from torch_alas.run.interface import Progress, Stepper
from torch_alas.run.weights import Score, Weights
from torch_alas.supervised.data.supply import Aside, Supply
from torch_alas.supervised.data.task import Task
from torch_alas.supervised.held_out import BatchedLoss, HeldOutLoss, without_graph
from torch_alas.supervised.net import NetState, NetSteps
from torch_alas.supervised.setting import FitSetting
from torch_alas.supervised.validation import Validation, ValidationState

_STRENGTH = 1.2  # The decay times the weights' squared norm, over the gap.
# Two samples differ by chance too. The spread of a row's loss is taken to be no more than this many
# times its mean, since the few rows that make it larger are also those that overfit.
_CHANCE = 2.0
_MEMORISED = 0.3  # A gap above this share of the training loss's fall would stop all learning.
_RECENT = 0.1  # The weight of the last two batches in the measured variance.
_RATE = 0.3  # The decay moves only this share of the way at each measurement, as the weights lag.
# After this share of the steps to the best weights, the last stretch has most of their average.
_LAST_STRETCH = 0.5
_FEWEST_LAST_STEPS = 5  # The held-out rows get some steps, even if the best weights came at once.


@saved
class GuidedState(NamedTuple):
    """The state of a net's run.

    Attributes:
        watch: That on the held-out rows, while there is one.
        aside: What the supply needs to hold the same rows out again.
        best: The steps' state and the decay at the best held-out score.
        last_step: Once the held-out rows have joined the others, the step at which the run ends.
        first: The training loss as the watch began.
        last, variance: The last batch's loss, and the variance of a row's, from such batches.
    """

    net: NetState = NetState()
    decay: float = 0.0
    watch: ValidationState | None = None
    aside: Any = None
    best: tuple[NetState, float] = (NetState(), 0.0)
    last_step: int | None = None
    reason: str = ""
    first: float = 0.0
    last: float = math.inf
    variance: float = math.inf

    @property
    def fallback(self) -> Weights | None:
        """Give the best weights, if the held-out score has been worse since."""
        watch = self.watch
        is_falling = watch is None or (
            watch.best.step + watch.waited == watch.steps and not self.reason
        )
        return None if is_falling or watch is None else watch.best.weights

    def with_batch(self, loss: float, rows: int) -> "GuidedState":
        sample = rows * (loss - self.last) * (loss - self.last) / 2
        known = self.variance if math.isfinite(self.variance) else sample
        variance = known + _RECENT * (sample - known) if math.isfinite(sample) else self.variance
        return self._replace(last=loss, variance=variance)

    @property
    def chosen(self) -> float:
        """Give the decay that the model's weights belong to, if the run ends here."""
        return self.decay if self.fallback is None else self.best[1]


class _Guide(NamedTuple):
    """The batches to train on, the watch on other rows, and the loss on some of the former."""

    supply: Supply
    validation: Validation
    trained: HeldOutLoss
    saved: Any


class GuidedStepper(Stepper[GuidedState]):
    """A net's steps, with held-out rows that choose its end and its decay.

    With no held-out rows of the user's, it sets some aside, and ends by training on them too.
    """

    def __init__(self, supply: Supply, task: Task, setting: FitSetting, ending: str) -> None:
        self._supply = supply
        self._task = task
        self._setting = setting
        self._ending = ending
        self._steps = NetSteps(setting.groups, setting.warner, setting.chooses_decay)
        self._guide: _Guide | None = None

    def start(self) -> GuidedState:
        return GuidedState()

    def verdict(self, state: GuidedState) -> str:
        return state.reason

    def finish(self, state: GuidedState) -> None:
        """If the run is cut short, go back to the best weights, unless they are the last seen."""
        if (weights := state.fallback) is not None:
            self._setting.trained.write(weights)

    def step(self, state: GuidedState, is_early: bool = False) -> tuple[Progress, GuidedState]:
        setting = self._setting
        is_open = setting.chooses_decay or setting.needs_end or state.watch is not None
        if not is_open or state.last_step is not None:
            return self.plain_step(state)
        guide = self._guide = self._guide or self._guide_for(state.aside)
        watch = state.watch or guide.validation.start()
        if state.watch is None and setting.chooses_decay:
            state = state._replace(
                first=guide.trained.measure(guide.trained.start(), False)[0].loss
            )
        progress, net = self._steps.step(state.net, guide.supply, state.decay)
        watch, score = guide.validation.after_step(watch, progress._replace(is_early=is_early))
        state = state._replace(net=net, watch=watch, aside=guide.saved)
        if not guide.supply.is_whole:
            state = state.with_batch(progress.record.loss, progress.rows)
        if watch.best.step == watch.steps:
            state = state._replace(best=(net, state.decay))
        if score is not None and setting.chooses_decay:
            state = self._with_next_decay(state, guide, score, watch.measurements.rows)
        if net.failures and progress.reason:
            state = state._replace(reason=progress.reason)
        elif guide.validation.has_ended(watch):
            state = self._after_watch(state, watch)
        return progress._replace(reason=state.reason, score=score), state

    def plain_step(self, state: GuidedState) -> tuple[Progress, GuidedState]:
        """Take a step on any of the rows, with nothing watched."""
        progress, net = self._steps.step(state.net, self._supply, state.decay)
        is_last = net.optimizer.steps == state.last_step
        reason = progress.reason or (self._ending if is_last else "")
        return progress._replace(reason=reason), state._replace(net=net, reason=reason)

    def _after_watch(self, state: GuidedState, watch: ValidationState) -> GuidedState:
        """Go back to the best weights, for a last stretch on all the rows if some were aside."""
        if self._setting.held_out is not None or watch.best.weights is None:
            return state._replace(reason="validation")
        self._setting.trained.write(watch.best.weights)
        net, decay = state.best
        steps = net.optimizer.steps
        LOG.info(
            "The held-out loss was lowest after %d steps. Its rows now join the others.", steps
        )
        last_step = steps + max(_FEWEST_LAST_STEPS, round(_LAST_STRETCH * steps))
        return GuidedState(net, decay, last_step=last_step)

    def _with_next_decay(
        self, state: GuidedState, guide: _Guide, score: Score, rows: int
    ) -> GuidedState:
        """Follow a ``score`` on so many held-out ``rows``."""
        trained, measured = guide.trained.measure(guide.trained.start(), warns=False)
        losses = [state.first, trained.loss, score.loss]
        if guide.supply.splitting.is_summed:
            pairs = zip(losses, (measured.rows, measured.rows, rows), strict=True)
            losses = [loss * (guide.supply.total or 1) / count for loss, count in pairs]
        first, training, held_out = losses
        size = min(abs(training), abs(first - training))  # The loss may hold a constant.
        spread = min(_CHANCE * size, math.sqrt(state.variance))
        chance = spread * math.sqrt(1 / rows + 1 / measured.rows)
        gap = min(held_out - training - chance, _MEMORISED * (first - training))
        square = self._steps.decayed_square(state.net, self._task.model)
        aim = _STRENGTH * max(0.0, gap) / square if square else 0.0
        decay = state.decay + _RATE * (aim - state.decay)
        decay = self._task.ranks.first(decay if math.isfinite(decay) else state.decay)
        return state._replace(decay=decay)

    def _guide_for(self, saved: Any) -> _Guide:
        supply = self._supply
        setting = self._setting
        if setting.held_out is None:
            aside = supply.set_aside(saved)
        else:
            aside = Aside(supply, [], supply.sample())
        held_out = setting.held_out or self._loss_on(aside.held_out)
        validation = Validation(held_out, setting.trained)
        return _Guide(aside.rest, validation, self._loss_on(aside.trained), aside.saved)

    def _loss_on(self, batches: Any) -> HeldOutLoss:
        task = without_graph(self._task)
        return BatchedLoss(
            task, lambda: batches, self._supply.splitting, None, self._setting.warner
        )
