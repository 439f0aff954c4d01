"""When the adaptive variant takes whitened steps, and when it leaves them for a local model."""

from torch_alas.core.limits import MAX_PINN_PARAMETERS
from torch_alas.core.options import Options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.adaptive.memory import Memory
from torch_alas.engine.adaptive.plan import GAUSS_NEWTON, NEAR_ZERO, Plan, Reason
from torch_alas.engine.batch.sampled import Batch
from torch_alas.engine.batch.variant import ROWS_PER_PARAMETER, has_enough_rows
from torch_alas.engine.curvature.hessian.selection import is_small
from torch_alas.engine.curvature.structure import Structure, find_structure

# Past these many parameters, a step from the batch's own curvature takes too long to repay itself.
_MAX_NET = 20_000  # It is for Kronecker steps on a fixed batch.
_MAX_SQUARES = 50_000  # Gauss-Newton gains more on vanishing residuals, so it is repaid for longer.
_MAX_LAYER = 200_000  # One layer needs only a few steps.
_TINY = 100  # A model with so few parameters is usually fitted to one fixed batch.
_FRESH = 3  # Changes of the batch that show that it changes at every step.
# A loss that still gains this share in a window, after this many steps, has met no noise yet.
_VANISHING = 0.15
_SETTLED = 100


def is_allowed(options: Options, is_sampled: bool) -> bool:
    """A named method, a curvature sample and a stopping rule all ask for the Hessian."""
    return options.hessian == "auto" and options.patience is None and not is_sampled


def comes_first(parameters: FlatParameters) -> bool:
    """A small model starts on its Hessian, which may solve a fixed batch in a step or two."""
    has_layers = any(tensor.dim() > 1 for tensor in parameters.tensors)
    is_large = has_layers and not is_small(parameters, "adaptive")
    return is_large or not suits_fixed_batch(parameters)


def is_underdetermined(batch: Batch) -> bool:
    """Say whether a small model's first batch is so small that Newton's steps would overfit it.

    A classifier can separate such rows, so those steps would leave its weights far too large.
    """
    size = batch.parameters.size
    if size <= _TINY or not 1 < batch.point.rows < size / ROWS_PER_PARAMETER:
        return False
    structure = batch.measure(find_structure)
    return structure.has_layers and not structure.is_squares


def is_due(parameters: FlatParameters, memory: Memory, rows: int) -> bool:
    """Say whether a local model should give way, after its step on so many ``rows``."""
    plan = memory.plan
    if plan is None or memory.repeats or memory.changes < _FRESH or plan.method == GAUSS_NEWTON:
        return False
    if plan.structure.is_squares and parameters.is_net and plan.structure.has_derivatives:
        return False
    if not is_small(parameters, "adaptive"):
        return True
    if plan.structure.is_squares and not parameters.is_net:  # Its Hessian hardly changes.
        return rows < ROWS_PER_PARAMETER * parameters.size
    return not has_enough_rows(parameters, rows)


def suits_fixed_batch(parameters: FlatParameters) -> bool:
    """Say whether whitened steps should give way if the batch turns out to be fixed."""
    if is_small(parameters, "adaptive"):
        return True
    if any(tensor.dim() > 2 for tensor in parameters.tensors):  # Kronecker has no convolutions.
        return False
    return parameters.size <= (_MAX_NET if parameters.is_net else _MAX_LAYER)


def may_be_pinn(parameters: FlatParameters) -> bool:
    return parameters.size <= MAX_PINN_PARAMETERS


def gauss_newton_plan(parameters: FlatParameters, memory: Memory) -> Plan | None:
    """Give a plan to try, if a sum of squares is heading for zero under whitened steps."""
    trend = memory.trend
    has_tried = memory.plan and memory.plan.has_left_gauss_newton
    is_open = parameters.size <= _MAX_SQUARES and parameters.is_net and not has_tried
    is_falling = memory.steps >= _SETTLED and trend.recent_gain > _VANISHING
    if not (is_open and is_falling and trend.remaining < NEAR_ZERO) or parameters.has_hooks:
        return None
    return Plan(GAUSS_NEWTON, Reason.VANISHING, Structure(has_layers=True, is_squares=True))
