"""`solve`: from its arguments to a run of the loop that it shares with `fit`."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.optimizer import ParamsT

from torch_alas.core.box import moved_into_box
from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.data.equations import Problem, Residuals
from torch_alas.optimizer import ALAS
from torch_alas.report import History, StepStatus
from torch_alas.training.arguments import warn_of_patience
from torch_alas.training.driver import Budget, Callback, run
from torch_alas.training.held_out_points import HeldOutPoints
from torch_alas.training.points import FIRST_POINTS, steps
from torch_alas.training.weights import BestWeights

_STUCK = (
    "ALAS's solve is stuck: on points that it has not trained on, the loss has stopped falling at "
    "{share:.1g} of its first value. {first} If the inputs are far from 1 in size, divide that "
    "layer's weights by each input's root mean square. Otherwise the equations and the conditions "
    "may conflict, the measurements may be noisy, or the net may be too small."
)
# A saturated net can jump to a trivial solution in a region that is too thin for any sample.
# Its loss then looks solved, so the warning above, which quotes that loss, would mislead.
_CONSTANT_NET = (
    "ALAS's solve is stuck on a net that is constant over most of the domain, and may jump between "
    "the points. The net's first layer started saturated: divide that layer's weights by each "
    "input's root mean square."
)


def solve(
    model: nn.Module,
    equations: Callable[[Tensor], Residuals],
    draw: Callable[[int], Any],
    *,
    conditions: Callable[[], Residuals] | None = None,
    params: ParamsT | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    **options: Any,
) -> History:
    """Train a physics-informed net in place, on points of its own choosing.

    The loss is the sum of the residual tensors' mean squares. This solves u′ = −u, u(0) = 1::

        def equations(t):
            u = net(t)
            return torch.autograd.grad(u.sum(), t, create_graph=True)[0] + u

        solve(net, equations, lambda n: torch.rand(n, 1), conditions=lambda: net(zero) - 1)

    With no budget, it stops when the loss on held-out points no longer falls. The model ends with
    the weights that did best on those, even after Ctrl-C.

    Args:
        model: Trained on the device and in the dtype that it has.
        equations: Maps inside points, which require a gradient, to residuals with a row for each
            point: a tensor, or a list of them.
        draw: Gives ``n`` random inside points, as a tensor or an array.
        conditions: Gives the residuals of boundary values, initial values and measurements: a
            tensor, or a list of them.
        params: The parameters or groups to train, such as the model's and an unknown coefficient.
            By default, the model's.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given.

    Returns:
        A list of each step's record, whose ``reason`` says why training ended.
    """
    budget = Budget(max_seconds, max_steps)
    budget.check()
    _check_call(model, equations, draw, conditions, options)
    warn_of_patience(options)
    groups = model.parameters() if params is None else params
    optimizer = ALAS(groups, **{"variant": "adaptive", **options})
    # A step that fails only calls for other points, and the held-out loss judges a stall.
    optimizer._is_solving, optimizer._muted = True, (StepStatus.NO_DECREASE, "saturated")
    parameters = FlatParameters(optimizer.param_groups)
    problem = Problem(equations, conditions, draw, next(model.parameters(), parameters.tensors[0]))
    points = problem.draw(FIRST_POINTS)
    with moved_into_box(optimizer.param_groups):
        per_point = problem.check(points, parameters)
    has_budget = max_seconds is not None or max_steps is not None
    held_out = HeldOutPoints(problem, BestWeights(model, optimizer), may_end=not has_budget)
    training = steps(optimizer, problem, points, per_point)
    try:
        history = run(training, budget, held_out, progress, callback)
    finally:
        held_out.best.restore()
    layers = optimizer._state.memory.layers
    is_saturated = layers is not None and layers.is_saturated
    if held_out.has_levelled_off and (doubt := _doubt(held_out, is_saturated)):
        warn(doubt)
        history.reason = "stalled" if history.reason == "validation" else history.reason
    return history


def _doubt(held_out: HeldOutPoints, is_saturated: bool) -> str | None:
    """Why a run whose loss has levelled off may not have found the solution."""
    if (share := held_out.remaining()) is not None:
        first = f"The net's first layer {'started' if is_saturated else 'may be'} saturated."
        return _STUCK.format(share=share, first=first)
    return _CONSTANT_NET if is_saturated and held_out.is_constant() else None


def _check_call(
    model: nn.Module, equations: object, draw: object, conditions: object, options: dict[str, Any]
) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"solve's model must be a torch.nn.Module, not a {type(model).__name__}.")
    for name, value in ("equations", equations), ("draw", draw), ("conditions", conditions):
        if not (callable(value) or (name == "conditions" and value is None)):
            raise TypeError(
                f"{name} must be a function, since solve calls it many times, but is a "
                f"{type(value).__name__}. For fixed points, write a loop with ALAS.step."
            )
    if isinstance(model, DistributedDataParallel) or options.get("process_group") is not None:
        raise ValueError(
            "solve runs in one process, as ranks would disagree on points and time. Call ALAS.step "
            "in a loop of your own for data-parallel training."
        )
