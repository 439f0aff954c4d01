"""`solve`: training a physics-informed net in one call, on points of the library's choosing."""

from collections.abc import Callable, Sequence
from functools import partial
from os import PathLike
from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torch_alas.core.box import moved_into_box
from torch_alas.core.limits import MAX_PINN_PARAMETERS, require_count
from torch_alas.core.messages import warn
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.ranks import ALONE, Ranks
from torch_alas.engine.closures.untrained import refuse_untrained
from torch_alas.engine.step.take import Groups
from torch_alas.nets import SineNet
from torch_alas.optimizer import ALAS
from torch_alas.pinn import arguments
from torch_alas.pinn.equations import PinnProblem, Residuals
from torch_alas.pinn.frequencies import with_frequencies
from torch_alas.pinn.points import FIRST_POINTS
from torch_alas.pinn.relay import Result, relayed
from torch_alas.pinn.stepper import Request, SolveStepper
from torch_alas.pinn.verdict import doubt, is_only_noise
from torch_alas.report import History
from torch_alas.run.checkpoint import Checkpoint
from torch_alas.run.checkpoint_file import claimed
from torch_alas.run.driver import Budget, Callback, Driver
from torch_alas.run.identity import RunInputs
from torch_alas.run.interface import Monitor
from torch_alas.run.options import warn_of_patience, with_variant
from torch_alas.run.weights import Trained, starting_alike

__all__ = ["solve"]


def solve(
    model: nn.Module,
    equations: Callable[[Tensor], Residuals],
    draw: Callable[[int], Any],
    *,
    conditions: Callable[[], Residuals] | None = None,
    boundaries: Sequence[tuple[Callable[[Tensor], Residuals], Callable[[int], Any]]] | None = None,
    time: int | None = None,
    balance: bool = True,
    params: ParamsT | None = None,
    max_seconds: float | None = None,
    max_steps: int | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    checkpoint: str | PathLike[str] | None = None,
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
        model: Trained on the device and in the dtype that it has. With a DDP model, or
            ``process_group``, rank 0 solves, and the other ranks get its result.
        equations: Maps inside points, which require a gradient, to residuals with a row for each
            point: a tensor, or a list of them.
        draw: Gives ``n`` random inside points, as a tensor or an array.
        conditions: Gives residuals on fixed points, such as measurements: a tensor, or a list.
        boundaries: Pairs like ``equations`` and ``draw``, for walls and initial values. Their
            points are drawn, refined and held out as the inside ones are.
        time: The points' column that is time, in an initial value problem. Training then starts
            on the first stretch of time, and goes on as each is solved.
        balance: Whether to weight the terms for speed, whatever their units. Where they cannot all
            be met, the run still ends at the minimum of the loss as given.
        params: The parameters or groups to train, such as the model's and an unknown coefficient.
            By default, the model's.
        max_seconds: No step starts this long after the first did.
        max_steps: The most steps to take.
        progress: Whether to show a progress bar.
        callback: Called with each step's record. It can return True to stop.
        checkpoint: A file that the run is saved in as it goes. If it exists, the run goes on from
            there, and the budgets and the history cover all of it.
        **options: `ALAS`'s. ``variant`` is ``"adaptive"`` unless given.

    Returns:
        A list of each step's record, whose ``reason`` says why training ended, and whose
        ``terms`` say which equations and conditions are met. If one is not, there is a warning.
    """
    model, ranks = Ranks.of(model, options.pop("process_group", None))
    with ranks:
        budget = Budget(max_seconds, max_steps)
        budget.check()
        arguments.check_solve(model, equations, draw, conditions)
        warn_of_patience(options)
        options = with_variant(options)
        groups = ALAS(model.parameters() if params is None else params, **options).param_groups
        parameters = FlatParameters(groups)
        way_out = "Use a smaller net: a few thousand parameters solve most equations."
        require_count("solve's model", parameters.size, "parameters", MAX_PINN_PARAMETERS, way_out)
        like = next(model.parameters(), parameters.tensors[0])
        problem = PinnProblem(
            equations, conditions, draw, like, arguments.read_boundaries(boundaries)
        )
        # Other weights would change what a published step, a tolerance or a decay means.
        is_free = groups[0]["variant"] == "adaptive" and not (
            groups[0]["eps"] or any(parameters.decays)
        )
        request = Request(time, bool(balance) and is_free, budget.is_open, params is None)
        with starting_alike(ranks, model, groups, kind=None):
            trained = Trained(model, groups)
        run = partial(_solved, model, problem, groups, request, budget, progress, checkpoint)
        history, message = relayed(ranks, trained, callback, run)
    if message:
        warn(message)
    return history


def _solved(
    model: nn.Module,
    problem: PinnProblem,
    groups: Groups,
    request: Request,
    budget: Budget,
    progress: bool,
    checkpoint: Any,
    callback: Callback | None,
) -> Result:
    """Do the whole run in this process."""
    with claimed(checkpoint, ALONE) as file:
        problem, points = problem.first_draw(FIRST_POINTS)
        inside = problem.split(points)[0]
        arguments.check_time(request.time, inside)
        name = f"solve, time={request.time}, is_balanced={request.is_balanced}"
        if request.time is not None:
            request = request._replace(time=request.time % inside[0].numel())
        with with_frequencies(model, problem, points), moved_into_box(groups):
            problem = problem.with_plain_layers(points)
            trained = Trained(model, groups)
            stepper = SolveStepper(problem, groups, trained, request, points)
            if request.trains_model:
                refuse_untrained(lambda: problem.terms(points), trained.tensors)
            if groups[0]["variant"] == "adaptive" and groups[0]["hessian"] in (
                "auto",
                "gauss-newton",
            ):
                arguments.warn_of_slow_layers(model, problem.loose(points, FlatParameters(groups)))
            saving = file and Checkpoint(file, _call(name, problem, groups, points), trained)
            driver = Driver(stepper, Monitor(), trained, saving)
        history = driver.drive(budget, progress, callback)
        history.terms, ending = stepper.judged(driver.run.stepper)
    has_sine_net = any(isinstance(each, SineNet) for each in model.modules())
    message = doubt(history.terms, ending, request.time is not None, has_sine_net)
    if message and history.reason == "validation" and not is_only_noise(history.terms, ending):
        history.reason = "stalled"
    return history, message


def _call(name: str, problem: PinnProblem, groups: Groups, points: Tensor) -> RunInputs:
    """Describe what a checkpoint must have been saved for."""
    sample = problem.regular(points)
    return RunInputs(
        name, groups, (), problem.means, lambda x: sum(problem.losses(x)), sample, points
    )
