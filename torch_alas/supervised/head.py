"""The steps on a linear head: the solver's, with the user's model kept in step and checked."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_alas.core.box import Box, box_of
from torch_alas.core.devices import narrow, widen
from torch_alas.core.messages import LOG, Warner
from torch_alas.core.options import read_options
from torch_alas.core.pace import is_check_due
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.engine.adaptive import plan
from torch_alas.engine.closures.kernels import plain_kernels
from torch_alas.engine.step.take import Groups
from torch_alas.report import StepStatus
from torch_alas.run.interface import Progress
from torch_alas.supervised.data.task import Task
from torch_alas.supervised.heads.detection import Head, links_in
from torch_alas.supervised.heads.holding import Held
from torch_alas.supervised.heads.newton import Directions
from torch_alas.supervised.heads.objective import HeadProblem
from torch_alas.supervised.heads.solver import HeadState, HeadStep, head_step, objective_of
from torch_alas.supervised.hints import Hints
from torch_alas.supervised.runaway import KEPT_POINTS, NO_MINIMISER, runs_off

_Result = TypeVar("_Result")
_SPOT_ROWS = 8  # Rows of a spot check, beside the two with extreme logits.


@saved
class HeadRun(NamedTuple):
    """The solver's state, and what is known of its steps under the present decay.

    Attributes:
        path: The last few weights, if no decay keeps them from running off.
        newton_gain: How much of the last step's decrease came from Newton's direction.
    """

    solver: HeadState = HeadState()
    steps: int = 0
    path: tuple[Tensor, ...] = ()
    newton_gain: float = math.inf


def is_for_head_solver(groups: Groups, task: Task, hints: Hints) -> bool:
    is_curved = hints.has_gauss_newton or links_in(task.model)
    obstacle = plan.head_obstacle(read_options(groups), FlatParameters(groups), is_curved)
    if obstacle:
        LOG.info("Refused the solver for heads: %s.", obstacle)
    return not obstacle


class HeadStepper:
    """The solver's steps on a head. Each goes on from the model's own weights."""

    def __init__(self, head: Head, held: Held, groups: Groups, warner: Warner) -> None:
        self._head = head
        self._warner = warner
        self._parameters = FlatParameters(groups)
        self._tensors = [head.layer.weight, head.layer.bias][: 1 + head.has_bias]
        if box := box_of(groups, self._parameters):
            box = Box(*(self._joined(self._parameters.unflatten(end)) for end in box))
        options = read_options(groups)
        rows = head.task.total
        self._problem = HeadProblem(
            held.design, held.head.loss, head.is_convex, options, box, rows, held.stream
        )
        LOG.info(
            "The model is a linear head on %d rows of %d features.", rows, head.layer.in_features
        )

    def step(self, run: HeadRun, groups: Groups) -> tuple[Progress | None, HeadRun]:
        """No progress means that the solver gives up, or that the model is no longer the head."""
        last = run.solver.point
        # A branch in the forward pass is likeliest to show at the extreme outputs.
        if last and is_check_due(run.steps) and not self._holds(_extreme_rows(last.logits)):
            return None, run
        rates = {p: float(group["weight_decay"]) for group in groups for p in group["params"]}
        decays = tuple(rates[p] for p in self._tensors)
        weights = self._joined(self._parameters.tensors)
        found = self._solved(partial(head_step, self._problem, run.solver, weights, decays), _brief)
        self._warner.tell(found.notes)
        record = found.record
        solver = found.state
        rows = self._problem.rows
        after = HeadRun(solver, run.steps + 1, run.path, found.newton_gain)
        if record is None:
            LOG.info("The solver for heads has found no step, and hands over to general steps.")
            return None, after
        if not run.solver.steps or record.hessian != run.solver.directions.method:
            LOG.info("From step %d, the head's Hessian is %r.", solver.steps, record.hessian)
        if record.status is StepStatus.STATIONARY:
            is_converged = self._confirm(found, run.path)
            return Progress(record, rows, "converged") if is_converged else None, after
        assert solver.point is not None
        self._write(solver.point.weights)
        path = () if decays[0] or self._problem.box else (*run.path, solver.point.weights)
        return Progress(record, rows), after._replace(path=path[-KEPT_POINTS:])

    def _confirm(self, found: HeadStep, path: Sequence[Tensor]) -> bool:
        """Say whether a stationary step ends the run.

        With a patience, general steps do the count.
        """
        if (self._problem.options.patience and not found.is_separated) or not self._holds():
            return False
        objective = objective_of(self._problem, found.state, found.state.decays)
        watch = partial(runs_off, lambda w: objective.at(w).loss, path, objective.precision)
        if found.is_separated or self._solved(watch, bool):
            self._warner.tell({"no minimiser": NO_MINIMISER})
        return True

    def _solved(self, solve: Callable[[], _Result], brief: Callable[[_Result], _Result]) -> _Result:
        with plain_kernels(self._parameters.device):
            if (stream := self._problem.stream) is None:
                return solve()
            return stream.lead(solve, self._joined(self._parameters.tensors), brief)

    def _holds(self, places: Tensor | None = None) -> bool:
        is_current = self._problem.design.is_current(places)
        task = self._head.task
        if places is not None and self._problem.stream:  # They are places in the sample.
            places = places * task.size // len(self._problem.design.matrix)
        return task.ranks.all(is_current and self._head.holds(self._parameters, places))

    def _joined(self, values: Sequence[Tensor]) -> Tensor:
        """Join one tensor for each parameter into the solver's matrix."""
        found = dict(zip(self._parameters.tensors, values, strict=True))
        columns = [found[p].detach().reshape(len(self._tensors[0]), -1) for p in self._tensors]
        return widen(torch.cat(columns, 1))

    def _write(self, weights: Tensor) -> None:
        weights = narrow(weights, self._tensors[0])
        pieces = weights[:, : self._head.layer.in_features], weights[:, -1]

        def write() -> None:
            for tensor, piece in zip(self._tensors, pieces, strict=False):
                tensor.detach().copy_(piece)

        try:
            write()
        except BaseException:  # Ctrl-C must not leave the weight moved and the bias not.
            write()
            raise


def _brief(found: HeadStep) -> HeadStep:
    """Drop the preconditioner, which is large, and which only the solver's rank needs."""
    directions = Directions(found.state.directions.method)
    return found._replace(state=found.state._replace(directions=directions, last_optimum=None))


def _extreme_rows(logits: Tensor) -> Tensor:
    rows = logits.shape[1]
    others = torch.arange(0, rows, 1 + rows // _SPOT_ROWS, device=logits.device)
    return torch.cat([torch.stack([logits.amax(0).argmax(), logits.amin(0).argmin()]), others])
