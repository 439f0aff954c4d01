"""The iteration of the paper's algorithm boxes."""

from torch_alas.core.options import Options
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.published import stopping
from torch_alas.engine.published.directions import (
    practical_direction,
    sure_gradient_direction,
    theory_direction,
)
from torch_alas.engine.published.line_search import backtrack
from torch_alas.report import StepKind, StepStatus


def published_iteration(
    batch: Batch, options: Options, streak: int, last: StepKind | None
) -> Outcome:
    """Make one pass through Algorithm 1 or 2, after Step 1 has drawn the batch."""
    point = batch.point
    eps = options.tolerance
    choose = theory_direction if options.variant == "theory" else practical_direction
    direction = None
    # Gradient steps come in runs, and need one product in place of the whole Hessian.
    if options.variant != "theory" and last is StepKind.GRADIENT and (products := batch.products()):
        direction = sure_gradient_direction(point.gradient, point.grad_norm, products, eps)
    direction = direction or choose(point.gradient, point.grad_norm, batch.curvature(), eps)
    if direction.kind is StepKind.ZERO:  # Which only the batch's own Hessian can confirm.
        direction = choose(point.gradient, point.grad_norm, batch.curvature(own=True), eps)

    if direction.kind is StepKind.ZERO or (
        options.patience is not None and stopping.is_stationary(batch, point.grad_norm, eps)
    ):
        return stopping.hold(batch, Outcome(direction.kind, StepStatus.STATIONARY))

    outcome = backtrack(batch, direction, options)
    if outcome.trial is None and stopping.is_stationary(batch, point.grad_norm, eps):
        return stopping.hold(batch, outcome)  # What is left to gain is lost in rounding.
    if options.patience is None:
        return outcome
    return stopping.step_seven_prime(batch, outcome, eps, is_last=streak >= options.patience)
