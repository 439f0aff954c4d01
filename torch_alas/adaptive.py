"""The adaptive variant: damped Newton steps on |H|, with the damping and the length self-tuned.

docs/variants.md states the rule. The paper's guarantees do not cover it.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_alas import stopping
from torch_alas.batch import Batch, Outcome, Trial
from torch_alas.directions import negative_curvature_direction
from torch_alas.line_search import backtrack
from torch_alas.memory import Memory, local_model
from torch_alas.options import Options
from torch_alas.quadratic import Quadratic, solve
from torch_alas.report import StepKind, StepStatus

# Thresholds on ρ, the actual decrease over the model's.
ACCEPTABLE, POOR, GOOD, EXCELLENT = 0.1, 0.5, 0.75, 0.9
MIN_DAMPING, MAX_DAMPING = 1e-60, 1e100
MIN_SCALE = 1e-3
SADDLE_CHECK_EVERY = 10


class _Step(NamedTuple):
    """The model's step at one damping, with gᵀd and dᵀHd."""

    coordinates: Tensor
    metric: Tensor
    slope: float
    curvature: float


def adaptive_iteration(batch: Batch, options: Options, memory: Memory) -> tuple[Outcome, Memory]:
    point = batch.point
    memory = memory.beside(point.x)._replace(
        peak_loss=max(memory.peak_loss, abs(point.loss)),
        peak_grad_norm=max(memory.peak_grad_norm, point.grad_norm),
    )
    outcome, memory = _decide(batch, options, memory)
    if outcome.trial is None or outcome.kind is StepKind.NEGATIVE_CURVATURE:
        memory = memory._replace(gradient=None, good_run=0)  # No pair comes of such a step.
    else:
        memory = memory._replace(gradient=point.gradient)
    if outcome.trial is None:
        return outcome, memory._replace(steps=memory.steps + 1, loss=point.loss)
    step, loss = outcome.trial.x - point.x, outcome.trial.loss
    return outcome, memory._replace(steps=memory.steps + 1, loss=loss, step=step)


def _decide(batch: Batch, options: Options, memory: Memory) -> tuple[Outcome, Memory]:
    norm, eps = batch.point.grad_norm, options.eps
    must_stop = norm == 0 or options.patience is not None
    if norm < eps and (must_stop or memory.steps >= memory.next_saddle_check):
        memory = memory._replace(next_saddle_check=memory.steps + SADDLE_CHECK_EVERY)
        if stopping.is_stationary(batch, norm, eps):
            if must_stop:
                return stopping.hold(batch, Outcome(StepKind.ZERO, StepStatus.STATIONARY)), memory
        elif (escape := _escape(batch, options)).trial or norm == 0:
            return escape, memory

    model, memory, lowest = local_model(batch, memory)
    outcome, memory, hit_rounding = _search(batch, model, options, memory)
    if outcome.trial:
        return outcome._replace(min_eigenvalue=lowest), memory
    if not stopping.has_no_negative_curvature(batch, eps):
        return _escape(batch, options), memory
    # Rounding can hide the last decreases before ‖g‖ reaches ε, above all in float32.
    if norm < (math.sqrt(eps) * max(1.0, memory.peak_grad_norm) if hit_rounding else eps):
        return stopping.hold(batch, outcome), memory
    return outcome, memory


def _escape(batch: Batch, options: Options) -> Outcome:
    """The published negative-curvature step."""
    direction = negative_curvature_direction(batch.point.gradient, batch.curvature(own=True))
    return backtrack(batch, direction, options)


def _search(
    batch: Batch, model: Quadratic, options: Options, memory: Memory
) -> tuple[Outcome, Memory, bool]:
    """Raise the damping until ρ is acceptable. The flag says that rounding ended the search."""
    point, same = batch.point, memory.sees_same_batch(batch)
    gradient = model.project(point.gradient)
    norm = point.grad_norm if memory.diagonal is None else _dual_norm(gradient, model.weights)
    # The second term ends the chase of a loss that tends to zero. One huge loss must not raise it.
    resolution = point.precision * (abs(point.loss) + point.precision * min(1.0, memory.peak_loss))

    damping = memory.damping
    step = _damped_step(model, gradient, damping, norm)
    scale = 1.0 if same else _noise_scale(model, gradient, step, memory)
    length = options.lr * scale
    while -length * step.slope < 8 * resolution and damping > MIN_DAMPING:
        damping *= 1e-4  # A decrease that rounding would hide cannot be judged: be bolder.
        previous, step = step, _damped_step(model, gradient, damping, norm)
        if not step.slope < 1.1 * previous.slope and damping < 1e-12 * memory.damping:
            break

    hit_rounding = False
    for backtracks in range(options.max_backtracks + 1):
        predicted = -length * (step.slope + length * step.curvature / 2)
        if predicted > 0:
            x = point.x + model.lift(length * step.coordinates, point.x)
            trial = Trial(x, batch.loss_at(x), length)
            is_clear = math.isfinite(trial.loss) and predicted > 100 * resolution
            if same and model.pairs is None and is_clear:
                trial = _correct(batch, model, step, trial, point.loss - GOOD * predicted)
            ratio = (point.loss - trial.loss) / predicted
            if ACCEPTABLE < ratio < math.inf:
                memory = memory._replace(damping=damping, scale=scale)
                is_exact = same and not batch.is_subsampled
                memory = _retune(memory, None if backtracks else ratio, length, is_exact)
                kind = StepKind.REGULARIZED_NEWTON
                return Outcome(kind, StepStatus.ACCEPTED, None, trial, backtracks), memory, False
        hit_rounding = -length * step.slope < resolution
        if hit_rounding:
            break
        damping = min(MAX_DAMPING, damping * 2.0 ** min(2 + backtracks, 20))
        step = _damped_step(model, gradient, damping, norm)
    if not hit_rounding:  # Out of trials: let the next search go on from here.
        memory = memory._replace(damping=damping)
    failure = Outcome(StepKind.REGULARIZED_NEWTON, StepStatus.NO_DECREASE, None, None, backtracks)
    return failure, memory, hit_rounding


def _dual_norm(gradient: Tensor, weights: Tensor) -> float:
    return (gradient / weights.sqrt()).norm().item()


def _damped_step(model: Quadratic, gradient: Tensor, damping: float, norm: float) -> _Step:
    shift = math.sqrt(damping * norm)
    metric = model.metric(shift)
    direction, curvature = model.direction(gradient, metric, shift)
    return _Step(direction, metric, *torch.stack([gradient.dot(direction), curvature]).tolist())


def _noise_scale(model: Quadratic, gradient: Tensor, step: _Step, memory: Memory) -> float:
    """Shorten the steps while each undoes the last, and lengthen them while they agree."""
    if memory.step is None:
        return memory.scale
    last = model.project(memory.step)
    inner, square = torch.stack([-gradient.dot(last), last.dot(step.metric @ last)]).tolist()
    if not -step.slope * square > 0:
        return memory.scale
    cosine = max(-1.0, min(1.0, inner / math.sqrt(-step.slope * square)))
    return max(MIN_SCALE, min(1.0, memory.scale * math.exp(0.2 * cosine)))


def _correct(batch: Batch, model: Quadratic, step: _Step, trial: Trial, target: float) -> Trial:
    """Bring a trial that has climbed the wall of a curved valley back towards its floor.

    The corrections reuse the model, damped so that they act only across the valley: along
    directions far stiffer than the step's own.
    """
    for _ in range(2):
        if trial.loss <= target:
            break
        stiffness = 1e4 * -step.slope / step.coordinates.square().sum()
        metric = step.metric + torch.diag(stiffness * torch.ones_like(model.weights))
        x = trial.x - model.lift(solve(metric, model.project(batch.gradient_at(trial.x))), trial.x)
        loss = batch.loss_at(x) if x.sum().isfinite() else math.nan
        if not -math.inf < loss < trial.loss:
            break
        trial = Trial(x, loss, trial.step_size)
    return trial


def _retune(memory: Memory, ratio: float | None, length: float, is_exact: bool) -> Memory:
    """Set the next damping from the first trial's ρ, if that trial was the one accepted."""
    if ratio is None:
        return memory._replace(good_run=0)
    # A short step always looks well predicted. Judge the damping by the whole step's ρ, or it
    # would fall until one batch's noise had free rein.
    whole = 1 - (1 - ratio) / min(1.0, length)
    if whole <= GOOD:
        return memory._replace(good_run=0, damping=memory.damping * (2 if whole < POOR else 1))
    run = memory.good_run + 1
    hurry = whole > EXCELLENT and (is_exact or run > memory.steps)
    damping = max(MIN_DAMPING, memory.damping / 3 ** (min(run, 3) if hurry else 1))
    return memory._replace(good_run=run, damping=damping)
