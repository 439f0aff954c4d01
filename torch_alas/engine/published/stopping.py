"""Model stationarity, and the paper's Step 7′."""

from math import sqrt

from torch_alas.core.devices import widen
from torch_alas.engine.batch.outcome import Outcome
from torch_alas.engine.batch.sampled import Batch
from torch_alas.report import StepStatus


def has_no_negative_curvature(batch: Batch, eps: float) -> bool:
    """Say whether λ > −√ε, for the batch's own Hessian, and no sample's, average or old one."""
    return batch.curvature(own=True).min_eigenvalue() > -sqrt(eps)


def is_stationary(batch: Batch, grad_norm: float, eps: float) -> bool:
    return grad_norm < eps and has_no_negative_curvature(batch, eps)


def hold(batch: Batch, outcome: Outcome) -> Outcome:
    """Give ``outcome`` as a stationary iteration, which does not move."""
    lowest = batch.curvature(own=True).min_eigenvalue()
    return outcome._replace(status=StepStatus.STATIONARY, min_eigenvalue=lowest, trial=None)


def step_seven_prime(batch: Batch, outcome: Outcome, eps: float, is_last: bool) -> Outcome:
    """Stay at x if the accepted point is stationary.

    If this iteration ``is_last`` of the J + 1, go to that point instead: it passed the test, and
    x did not.
    """
    trial = outcome.trial
    if trial is None:
        return outcome
    if not is_stationary(batch, batch.read(widen(batch.gradient_at(trial.x)).norm())[0], eps):
        return outcome
    return hold(batch, outcome)._replace(trial=trial if is_last else None)
