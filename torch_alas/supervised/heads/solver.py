"""One step on a linear model.

It multiplies by all the features twice, once for its direction and once for the gradient.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas.core.active_set import ActiveSet
from torch_alas.core.decay import Decay
from torch_alas.core.records import saved
from torch_alas.report import StepKind, StepRecord, StepStatus
from torch_alas.supervised.heads.newton import DENSE, SECANT, Directions, find_direction
from torch_alas.supervised.heads.objective import HeadObjective, HeadPoint, HeadProblem
from torch_alas.supervised.heads.search import Searched, line_search
from torch_alas.supervised.heads.separation import Damping, first_damping, is_separated
from torch_alas.supervised.heads.softmax import Softmax, find_softmax
from torch_alas.supervised.heads.streamed import streamed_direction

_EXACT_EVERY = 25  # The logits are recomputed after so many steps, as their rounding builds up.
_SETTLED = 1e-5  # The share of the loss left to gain, below which a failed search is the end.
_HIDDEN = 1e-3  # The share that may be left in directions that the search cannot see.
_CLEAR_OF_ROUNDING = 100  # A loss near zero is rounded by up to this many resolutions.


@saved
class HeadState(NamedTuple):
    """All that the solver carries from step to step. Nothing in it is changed in place.

    Attributes:
        point: Where the last step ended.
        decays, rates: Those that its loss includes, by parameter and by column.
        softmax: The loss's closed form, if it has one.
        at_zero: The loss at zero weights.
        exact_loss: The loss when the logits were last recomputed, under these decays.
        last_optimum: Where the steps ended under the decays before these.
        damping: None until the first step chooses it. A warm start needs none.
    """

    steps: int = 0
    point: HeadPoint | None = None
    decays: tuple[float, ...] = ()
    rates: Tensor | None = None
    softmax: Softmax | None = None
    at_zero: float = math.nan
    exact_loss: float = math.inf
    last_optimum: HeadPoint | None = None
    damping: Damping | None = None
    directions: Directions = Directions()


class HeadStep(NamedTuple):
    """What a step found.

    Attributes:
        record: None if the solver is stuck short of a known optimum.
        notes: Warnings for the user, by cause.
        is_separated: It stopped because the rows are separated, so that no minimiser exists.
        newton_gain: How much of the decrease came from Newton's direction.
    """

    record: StepRecord | None
    state: HeadState
    notes: Mapping[str, str]
    is_separated: bool = False
    newton_gain: float = math.inf


def head_step(
    problem: HeadProblem, state: HeadState, weights: Tensor, decays: tuple[float, ...]
) -> HeadStep:
    """Take a step from the model's ``weights``.

    ``decays`` has the weight's, and then any bias's.
    """
    objective = objective_of(problem, state, decays)
    start, point, state = _begin(objective, state, weights, decays)
    gradient, active = objective.gradient(point)
    norm = gradient.norm().item()
    if not math.isfinite(start.loss + norm):
        return HeadStep(None, state, objective.errors.notes)
    if not state.steps % _EXACT_EVERY:
        if not start.loss < state.exact_loss:  # The steps have only fitted the rounding.
            return HeadStep(None, state, objective.errors.notes)
        state = state._replace(exact_loss=start.loss)
    eps = problem.options.eps
    is_free = not (decays[0] or problem.box)
    is_apart = is_free and is_separated(problem.loss, point.logits, point.loss, state.at_zero)
    found = Searched(point)
    if not (is_apart or (eps and norm < eps)):
        found, state = _search(objective, state, point, gradient, active)
        if not found.length and state.steps:  # A callback may have changed the loss or features.
            # A few nearly collinear features could hide a gain that the decay does not bound.
            if state.directions.is_diagonal and norm**2 > 2 * decays[0] * _HIDDEN * abs(point.loss):
                directions = state.directions._replace(is_diagonal=False, basis=None)
                state = state._replace(directions=directions)
            start = point = objective.at(weights)
            found, state = _search(objective, state, point, *objective.gradient(point))
    end = found.point
    length = found.length
    status = StepStatus.ACCEPTED
    newton_gain = point.loss - end.loss if length else math.inf
    state = state._replace(point=end)
    if not (end.loss < start.loss and (length or not torch.equal(end.weights, weights))):
        least = max(_SETTLED * abs(end.loss), _CLEAR_OF_ROUNDING * objective.resolution(end))
        # With bounds, a search can fail at a corner, so the general steps have the last word.
        if not (is_apart or (problem.is_convex and found.gain <= least and not problem.box)):
            return HeadStep(None, state, objective.errors.notes)
        status = StepStatus.STATIONARY
        end = start
        length = 0.0
    is_damped = state.damping is not None and state.damping.value
    kind = StepKind.REGULARIZED_NEWTON if is_damped else StepKind.NEWTON
    numbers = start.loss, end.loss, norm, None, length, found.backtracks, objective.calls
    record = StepRecord(kind, status, *numbers, state.directions.method, variant="adaptive")
    state = state._replace(steps=state.steps + 1)
    return HeadStep(record, state, objective.errors.notes, is_apart, newton_gain)


def objective_of(
    problem: HeadProblem, state: HeadState, decays: tuple[float, ...]
) -> HeadObjective:
    rates = state.rates if decays == state.decays else None
    rates = problem.design.by_column(decays) if rates is None else rates
    objective = HeadObjective(problem, rates, state.softmax, _scale(state.at_zero))
    objective.safe_logits = state.point and state.point.logits
    return objective


def _scale(at_zero: float) -> float:
    return abs(at_zero) if math.isfinite(at_zero) else 1.0


def _begin(
    objective: HeadObjective, state: HeadState, weights: Tensor, decays: tuple[float, ...]
) -> tuple[HeadPoint, HeadPoint, HeadState]:
    """Give the point at ``weights``, and the search's start, which may be better."""
    problem = objective.problem
    last = state.point
    old = Decay(state.rates)
    if is_new := decays != state.decays:
        state = state._replace(decays=decays, rates=objective.rates, exact_loss=math.inf)
    is_same = is_stale = False
    if last is not None and state.steps:
        is_same, is_stale = _compare(objective, last, old, weights)
        if is_same and state.steps % _EXACT_EVERY and not is_stale:
            return _follow(objective, state, old) if is_new else (last, last, state)
    if is_stale or (problem.is_convex and not state.steps):
        objective.softmax = find_softmax(problem.loss, problem.design.zeros(len(weights)))
        state = state._replace(softmax=objective.softmax, exact_loss=math.inf)
    start = objective.at(weights)
    objective.safe_logits = start.logits
    return (start, start, state) if state.steps else _first_point(objective, state, start)


def _compare(
    objective: HeadObjective, last: HeadPoint, decay: Decay, weights: Tensor
) -> tuple[bool, bool]:
    """Say whether the weights are the ``last``, and whether the closed form is stale.

    A callback can change either.
    """
    if objective.softmax is None or objective.problem.stream:
        return torch.equal(weights, last.weights), False
    loss = decay.penalised(objective.problem.loss(last.logits).detach(), last.weights)
    changed, real = torch.stack([(weights - last.weights).abs().max(), loss]).tolist()
    return not changed, not abs(real - last.loss) <= _CLEAR_OF_ROUNDING * objective.resolution(last)


def _first_point(
    objective: HeadObjective, state: HeadState, start: HeadPoint
) -> tuple[HeadPoint, HeadPoint, HeadState]:
    """Zero weights are a better start than random ones, and show the loss's scale."""
    problem = objective.problem
    weights = start.weights
    zero = objective.at(torch.zeros_like(weights)) if weights.any() else start
    objective.scale = _scale(zero.loss)
    # Any loss leaves a start from which an exponential has overflowed, or nearly.
    is_far = not abs(start.loss) < objective.scale / objective.precision
    is_better = zero.loss < math.inf and not start.loss <= zero.loss
    point = zero if (problem.is_convex or is_far) and is_better else start
    is_softmax = state.softmax is not None
    damping = state.damping or first_damping(problem, zero, state.decays[0], is_softmax)
    state = state._replace(at_zero=zero.loss, damping=damping)
    return start if math.isfinite(start.loss) else point, point, state


def _follow(
    objective: HeadObjective, state: HeadState, old: Decay
) -> tuple[HeadPoint, HeadPoint, HeadState]:
    """Give the last point under new decays, and one further along the path of the optima.

    That path is nearly straight in the decay's logarithm, and its logits are already known.
    """
    last = state.point
    earlier = state.last_optimum
    assert last is not None and old.rates is not None
    change = Decay(objective.rates - old.rates).penalised(old.rates.new_zeros(()), last.weights)
    start = point = last._replace(loss=last.loss + change.item())
    if earlier is not None:
        along = start.weights - earlier.weights, start.logits - earlier.logits
        gain = -objective.derivative(start, *along).item()
        if gain > objective.resolution(start):
            point = line_search(objective, start, *along, gain, is_damped=False).point
    return start, point, state._replace(last_optimum=start)


def _search(
    objective: HeadObjective,
    state: HeadState,
    start: HeadPoint,
    gradient: Tensor,
    active: ActiveSet | None,
) -> tuple[Searched, HeadState]:
    """Search along Newton's direction. While a damped one gains nothing, the damping fades."""
    design = objective.problem.design
    rates = objective.rates
    damping = state.damping
    assert damping is not None
    shifts = rates + damping.value
    shifts = torch.cat([shifts[:-1], rates[-1:]]) if design.has_bias else shifts
    find = streamed_direction if objective.problem.stream else find_direction
    direction, change, directions = find(
        objective, state.directions, start, gradient, shifts, active
    )
    if objective.softmax is not None and directions.method == DENSE:
        # It leaves out what the classes' weights share, on which the decay alone acts.
        direction = direction - start.weights.mean(0) * (rates > 0)
    if active is not None:  # The parts that would leave the box at once can only spoil it.
        is_blocked = objective.clipped(start.weights + direction) == start.weights
        direction = direction.masked_fill(is_blocked, 0)
        change = None
    found = Searched(start, gain=-direction.mul(gradient).sum().item())
    if objective.resolution(start) < found.gain < math.inf:
        change = design.logits(direction) if change is None else change
        found = line_search(objective, start, direction, change, found.gain, bool(damping.value))
    losses = start.loss, found.point.loss
    directions = directions.after(*losses, found.length)
    state = state._replace(damping=damping.after(*losses), directions=directions)
    if (damping.value or directions.method == SECANT) and not found.length:
        return _search(objective, state, start, gradient, active)
    return found, state
