"""How far a step goes, and how the average follows it. All of it is arithmetic on the host.

A length is a share of each weight's own size. The fast weights take steps of that length, and the
gradient is taken part of the way from their average to them. See Defazio et al., "The Road Less
Scheduled". docs/methods.md explains the rules, and docs/benchmarks.md has the evidence.
"""

import math
from typing import NamedTuple

from torch_alas.core.records import saved


class _Steering(NamedTuple):
    """How the body's or the head's length is steered.

    Attributes:
        usual, pull: The aim is scaled by (``usual`` / length) ** ``pull``. One batch's curvature
            is a noisy guide, and the best lengths of most nets lie close together.
    """

    first: float
    usual: float
    pull: float
    longest: float


_BODY = _Steering(first=0.06, usual=0.25, pull=0.5, longest=0.5)
_PRETRAINED = _Steering(first=0.003, usual=0.12, pull=0.0, longest=0.5)
# A head's first weights are far too small.
_HEAD = _Steering(first=0.5, usual=0.5, pull=0.75, longest=10.0)

# The gradient's place falls as 4 / √steps. Short runs need speed, and long ones averaging.
_REACH = 4.0
_MOST_REACH = 0.6
_LEAST_REACH = 0.1
# Step t has a weight of about t² in the average. Early on it is t⁴, or the average would lag.
_POWER = 3
_EARLY_POWER = 2
_EARLY_STEPS = 100
_SHORTEST = 1e-9  # A length of zero could never grow again.
_WARM_UP = 8  # Lengths rise over so many steps, as the first covariances rest on a few gradients.

# The share of a trial's slope that curvature should cancel. A longer trial meets more of it.
_AIM = 0.16
_AIM_PER_REACH = 0.3
_HIGHEST_AIM = 0.6
# After so many steps the body's aim falls, to that share. Long steps pay only while far from a fit.
_BOLD_STEPS = 100
_LATE_AIM = 0.4
# A head soon fits each batch's noise, so its aim falls as a power of the steps. It falls faster
# beside a body, which can go on learning in its place.
_HEAD_AIM = 0.25
_HEAD_POWER = 1.4
_LONE_HEAD_POWER = 0.9  # With no body, a quarter of this aim leaves the held-out loss 14% higher.
# One trial may suggest at most these changes.
_MOST_CUT = 0.2
_MOST_GROWTH = 3.0
# The power to which that suggestion is followed falls as 20 / steps, which averages its noise.
_GAIN = 20
_MOST_GAIN = 0.7
_LEAST_GAIN = 0.15
# A new net is flat at first, so its batches would allow steps that kill its units.
_EARLY_CAP = 0.12
_EARLY_CAP_STEPS = 10
# A pretrained body's cap grows by this at each step, while a new head becomes useful.
_PRETRAINED_GROWTH = 1.07
# Batch normalisation makes a batch's loss so rough that its curvature would freeze the body.
_NORMALISED_FLOOR = 0.05
_NORMALISED_STEPS = 20

_TRY_BOTH = 3  # After so many steps, searches try the body twice for each try of the head.
# Searches come a quarter of the run apart, up to 48 steps.
_SEARCH_GROWTH = 4
_SEARCH_EVERY = 48
# An update takes one more batch in each 100 steps, up to eight.
_MOST_BATCHES = 8
_STEPS_PER_BATCH = 100
# Shrinkage is phased in over this many steps divided by the recall. A short run does not overfit.
_SHRINKAGE_STEPS = 700
# The rows that a loss counts may be one sentence's tokens, so their effect is capped.
_USUAL_ROWS = 64
_LEAST_BULK = 1 / 8
_MOST_BULK = 8
_SHRUNK_LENGTH = 0.18  # It stands for one factor of the length, or a short one would stop it all.
_RECALL_SHARE = 0.1  # Each trial has this share in the recall's running mean.
# A regression that leaves under this share of its first loss has little noise to learn by heart.
_NOISY = 0.03


@saved
class Lengths(NamedTuple):
    """The lengths, and what the searches have shown.

    Attributes:
        body, head: The lengths of all but the last layer, and of that layer.
        bulk: A batch's rows, over the usual number. A net overfits by rows, and not by steps.
        recall: The share of a batch's loss that its own step removes, as a running mean. It rises
            as the net learns the rows by heart.
        first_loss: The loss at the first search.
    """

    steps: int
    body: float
    head: float
    is_pretrained: bool
    is_classifier: bool
    bulk: float
    first_loss: float = 0.0
    recall: float = 0.0
    searches: int = 0
    next_search: int = 0

    @staticmethod
    def start(is_pretrained: bool, is_classifier: bool, rows: float) -> "Lengths":
        body = _PRETRAINED if is_pretrained else _BODY
        bulk = _clamped(rows / _USUAL_ROWS, _LEAST_BULK, _MOST_BULK)
        return Lengths(0, body.first, _HEAD.first, is_pretrained, is_classifier, bulk)

    @property
    def reach(self) -> float:
        """Say how far from the average to the fast weights the gradient is taken."""
        return _clamped(_REACH / math.sqrt(self.steps + 1), _LEAST_REACH, _MOST_REACH)

    @property
    def share(self) -> float:
        """Say how far the average moves to the fast weights after this step."""
        power = _POWER + _EARLY_POWER * _EARLY_STEPS / (_EARLY_STEPS + self.steps)
        return power / (self.steps + power)

    @property
    def shrinkage(self) -> float:
        """Give the share by which the fast weights shrink for each batch, against overfitting."""
        square = self.body * (self.body if self.is_pretrained else _SHRUNK_LENGTH)
        phase = min(1, self.steps * self._worth * self.recall / _SHRINKAGE_STEPS)
        return square * self.recall**2 * self.bulk * phase

    def tries(self, is_head: bool) -> bool:
        """Say whether the next search tries the head, or the body."""
        return self.steps < _TRY_BOTH or (self.searches % 3 == 0) == is_head

    def batches(self, heaviness: float) -> int:
        """Count the batches in an update.

        Where it costs as much as a gradient, several share one.
        """
        most = _MOST_BATCHES * min(1, heaviness)
        return int(max(1, min(most, 1 + self.steps / _STEPS_PER_BATCH)))

    def of(self, is_head: bool, is_normalised: bool) -> float:
        length = self.head if is_head else self.body
        if is_normalised and not is_head:
            floor = _NORMALISED_FLOOR * math.sqrt(min(1, _NORMALISED_STEPS / (self.steps + 1)))
            length = max(length, floor)
        return length * min(1, (self.steps + 1) / _WARM_UP)

    def steered(self, is_head: bool, curvature: float, has_body: bool = True) -> "Lengths":
        """Follow a trial in which the share ``curvature`` of the slope was cancelled."""
        aim = _AIM + _AIM_PER_REACH * self.reach
        if is_head:
            early = _EARLY_STEPS / self._worth
            power = _HEAD_POWER if has_body else _LONE_HEAD_POWER
            aim *= _HEAD_AIM * min(1, early / (self.steps + 1)) ** power
            return self._replace(head=self._towards(aim, curvature, self.head, _HEAD))
        aim *= math.sqrt(min(1, self.bulk))  # A small batch's noise calls for shorter steps.
        aim *= _clamped(math.sqrt(_BOLD_STEPS / (self.steps + 1)), _LATE_AIM, 1)
        rule = _PRETRAINED if self.is_pretrained else _BODY
        cap = _EARLY_CAP * math.sqrt(max(1, self.steps / _EARLY_CAP_STEPS))
        if self.is_pretrained:
            cap = min(cap, rule.first * _PRETRAINED_GROWTH ** min(self.steps, _EARLY_STEPS))
        return self._replace(body=min(cap, self._towards(aim, curvature, self.body, rule)))

    def recalling(self, gain: float, loss: float) -> "Lengths":
        """Follow a trial of the body, whose slope promised that ``gain`` from that ``loss``."""
        first = self.first_loss or abs(loss)
        scale = abs(loss) if self.is_classifier else max(abs(loss), _NOISY * first)
        recall = self.recall + _RECALL_SHARE * (gain / max(scale, gain) - self.recall)
        return self._replace(first_loss=first, recall=recall)

    def after_search(self) -> "Lengths":
        wait = min(_SEARCH_EVERY, 1 + self.steps // _SEARCH_GROWTH)
        return self._replace(searches=self.searches + 1, next_search=self.steps + wait)

    @property
    def _worth(self) -> float:
        """Count a batch in usual ones. A large batch learns less from each row."""
        return min(self.bulk, math.sqrt(self.bulk))

    def _towards(self, aim: float, curvature: float, length: float, rule: _Steering) -> float:
        aim = min(_HIGHEST_AIM, aim * (rule.usual / length) ** rule.pull)
        ratio = max(_MOST_CUT, aim / max(curvature, aim / _MOST_GROWTH))
        gain = _clamped(_GAIN / (self.steps + 1), _LEAST_GAIN, _MOST_GAIN)
        return _clamped(length * ratio**gain, _SHORTEST, rule.longest)


def _clamped(value: float, low: float, high: float) -> float:
    return min(high, max(low, value))
