"""`fit`'s steps on a linear head: the solver's, with the user's model kept in step and checked."""

from collections.abc import Iterator, Sequence
from itertools import count

import torch
from torch import Tensor

from torch_alas.adaptive import plan
from torch_alas.closures.kernels import plain_kernels
from torch_alas.core.box import Box, box_of
from torch_alas.core.messages import warn
from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters, narrow, widen
from torch_alas.data.partition import is_check_due
from torch_alas.data.task import Task
from torch_alas.heads.design import Design
from torch_alas.heads.detection import Head, links_in
from torch_alas.heads.solver import HeadSolver
from torch_alas.optimizer import ALAS
from torch_alas.report import StepStatus
from torch_alas.training.hints import Hints
from torch_alas.training.interface import Progress
from torch_alas.training.runaway import KEPT_POINTS, NO_MINIMISER, runs_off

_SPOT_ROWS = 8  # Rows of a spot check, beside the two with extreme logits.


def is_for_head_solver(optimizer: ALAS, task: Task, hints: Hints) -> bool:
    groups = optimizer.param_groups
    is_curved = hints.has_gauss_newton or links_in(task.model)
    return plan.suits_head_solver(read_options(groups), FlatParameters(groups), is_curved)


class HeadSteps:
    """They end if the solver gives up, or if the user's model turns out not to be the head.

    Each iteration goes on from the model's weights, with the optimizer's present decay.
    ``is_warm`` says that the steps need no damping, as they start near the optimum.
    """

    def __init__(self, optimizer: ALAS, head: Head, is_warm: bool = False) -> None:
        self._optimizer, self._head = optimizer, head
        self._options = read_options(optimizer.param_groups)
        self._tensors = [head.layer.weight, head.layer.bias][: 1 + head.has_bias]
        self._design = design = Design.of(head.features, head.has_bias)
        self.solver = HeadSolver(design, head.loss, head.is_convex, self._options, is_warm)

    def __iter__(self) -> Iterator[Progress]:
        head, solver = self._head, self.solver
        parameters = FlatParameters(self._optimizer.param_groups)
        decays = dict(zip(parameters.tensors, parameters.decays, strict=True))
        if box := box_of(self._optimizer.param_groups, parameters):
            solver.box = Box(*(self._joined(parameters.unflatten(end), parameters) for end in box))
        is_free, path = not (decays[head.layer.weight] or box), list[Tensor]()
        precision = torch.finfo(parameters.dtype).eps
        for number in count(1):
            weights = self._joined(parameters.tensors, parameters)
            with plain_kernels(parameters.device):
                found = solver.step(weights, [decays[p] for p in self._tensors])
            self._optimizer._warn_once(solver.errors.notes)
            if found is None:
                return
            step, weights = found
            if step.status is StepStatus.STATIONARY:
                # The optimizer itself counts the stationary steps that a patience asks for.
                if (solver.is_separated or not self._options.patience) and self._holds(parameters):
                    if solver.is_separated or (
                        is_free and runs_off(solver.loss_at, path, precision)
                    ):
                        warn(NO_MINIMISER)
                    yield Progress(step, head.task.size, "converged")
                return
            self._write(weights)
            path = [*path, weights][-KEPT_POINTS:]
            yield Progress(step, head.task.size)
            # A branch in the forward pass is likeliest to show at the extreme outputs.
            if is_check_due(number) and not self._holds(parameters, _extreme_rows(solver.logits)):
                return

    def _holds(self, parameters: FlatParameters, places: Tensor | None = None) -> bool:
        return self._design.is_current(places) and self._head.holds(parameters, places)

    def _joined(self, values: Sequence[Tensor], parameters: FlatParameters) -> Tensor:
        """From one tensor for each parameter to the solver's matrix."""
        found, outputs = dict(zip(parameters.tensors, values, strict=True)), len(self._tensors[0])
        return widen(torch.cat([found[p].detach().reshape(outputs, -1) for p in self._tensors], 1))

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


def _extreme_rows(logits: Tensor) -> Tensor:
    rows = logits.shape[1]
    others = torch.arange(0, rows, 1 + rows // _SPOT_ROWS, device=logits.device)
    return torch.cat([torch.stack([logits.amax(0).argmax(), logits.amin(0).argmin()]), others])
