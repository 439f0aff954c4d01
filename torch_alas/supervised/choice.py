"""Which stepper suits a model and its rows. Freezing or unfreezing layers changes that."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from torch_alas.core.options import read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.engine.adaptive import whitening
from torch_alas.engine.closures.trials import error_of
from torch_alas.engine.curvature.hessian.selection import is_small
from torch_alas.engine.step.take import Groups
from torch_alas.run.interface import Progress, Stepper
from torch_alas.supervised.data.partition import Coupling, Splitter
from torch_alas.supervised.data.supply import TableSupply, batch_rows
from torch_alas.supervised.data.task import Chunk, Task
from torch_alas.supervised.decay import DecayStepper
from torch_alas.supervised.guided import GuidedStepper
from torch_alas.supervised.head import HeadStepper, is_for_head_solver
from torch_alas.supervised.heads.detection import find_head
from torch_alas.supervised.heads.holding import hold
from torch_alas.supervised.hints import find_hints, is_one_layer
from torch_alas.supervised.model import ModelStepper
from torch_alas.supervised.setting import FitSetting

_TIMED = 32  # One row in so many is timed, which adds little to the pass.
_AMPLE = 100  # With this many rows for each parameter, a small model has nothing to overfit.


def may_have_solver(groups: Groups) -> bool:
    """Say whether fixed rows could be fitted to their optimum, as far as the parameters show."""
    parameters = FlatParameters(groups)
    return needs_solver(groups, parameters) or is_one_layer(parameters.tensors)


def stepper_for(task: Task, setting: FitSetting) -> Stepper[Any]:
    """Choose for rows that are in tables."""
    parameters = FlatParameters(setting.groups)
    choose = _decay_search if setting.chooses_decay else _solver
    is_slow = _outlasts(task, setting, parameters)
    if not is_slow and (stepper := choose(task, setting, parameters)):
        return stepper
    splitting = Splitter(task, parameters).glance()
    suits_whole = whitening.suits_fixed_batch(parameters) and not setting.chooses_decay
    if splitting.coupling is Coupling.TOTAL and suits_whole:
        return _model_stepper(task, setting, parameters)[0]
    # A small model with no hidden layer has one optimum, which no noise helps it to find.
    is_whole = is_small(parameters, "adaptive") and not (parameters.is_net or is_slow)
    supply = TableSupply(task, splitting, task.total if is_whole else batch_rows(task, task.total))
    return GuidedStepper(
        supply, task, setting, "converged" if setting.chooses_decay else "validation"
    )


def needs_solver(groups: Groups, parameters: FlatParameters) -> bool:
    """Say whether the model is small, or the call asks for steps from the curvature."""
    return _names_steps(groups) or is_small(parameters, "adaptive")


def _names_steps(groups: Groups) -> bool:
    options = read_options(groups)
    return options.variant != "adaptive" or not whitening.is_allowed(options, is_sampled=False)


def _outlasts(task: Task, setting: FitSetting, parameters: FlatParameters) -> bool:
    """Say whether one pass of a head's frozen layers would take the whole budget."""
    if _names_steps(setting.groups) or not is_one_layer(parameters.tensors):
        return False
    if setting.max_seconds is None:
        return task.ranks.any(False)  # Another rank may have a budget.
    rows = min(task.chunk_rows, task.size // _TIMED)
    seconds = 0.0
    has_backbone = any(p not in parameters.offsets for p in task.model.parameters())
    if has_backbone and task.probe is not None and rows >= len(task.probe):
        sample = Chunk(task.rows_at(torch.arange(rows, device="cpu")), 1.0)
        start = time.perf_counter()
        error_of(lambda: task.value([sample]))
        seconds = (time.perf_counter() - start) * task.size / rows
    return task.ranks.any(seconds > setting.max_seconds)


def _decay_search(
    task: Task, setting: FitSetting, parameters: FlatParameters
) -> Stepper[Any] | None:
    if task.ranks.all(task.probe is not None) and (head := find_head(task, parameters)):
        return DecayStepper(head, setting.held_out, setting.groups, setting.warner)
    is_ample = is_small(parameters, "adaptive") and task.total >= _AMPLE * parameters.size
    return (
        _model_stepper(task, setting, parameters)[0] if is_ample and not setting.held_out else None
    )


def _solver(task: Task, setting: FitSetting, parameters: FlatParameters) -> Stepper[Any] | None:
    if not may_have_solver(setting.groups):
        return None
    stepper, is_linear = _model_stepper(task, setting, parameters)
    if stepper.start().head or needs_solver(setting.groups, parameters):
        return stepper
    is_exact = is_linear and not Splitter(task, None).glance().has_noise
    return stepper if task.ranks.all(is_exact and whitening.suits_fixed_batch(parameters)) else None


def _model_stepper(
    task: Task, setting: FitSetting, parameters: FlatParameters
) -> tuple[ModelStepper, bool]:
    """Also say whether the model is linear in its parameters."""
    groups = setting.groups
    warner = setting.warner
    hints = task.ranks.first(find_hints(task, parameters.tensors))
    head = find_head(task, parameters) if is_for_head_solver(groups, task, hints) else None
    held = head and hold(head, parameters)
    solver = HeadStepper(head, held, groups, warner) if head and held else None
    return ModelStepper(task, groups, warner, hints, solver), hints.is_linear


@saved
class FitState(NamedTuple):
    """The chosen stepper's state, and each parameter's ``requires_grad`` when it was chosen.

    Attributes:
        reason, decay: Its verdict, and any decay that it has chosen.
    """

    trainable: tuple[bool, ...]
    inner: Any
    reason: str = ""
    decay: float = 0.0


class FitStepper(Stepper[FitState]):
    """The stepper that ``choose`` builds, and builds anew when the trained parameters change."""

    def __init__(self, choose: Callable[[], Stepper[Any]], groups: Groups) -> None:
        self._choose = choose
        self._groups = groups
        self._stepper = choose()
        self._trainable = trainable(groups)
        self._fresh = self._stepper.start()

    def start(self) -> FitState:
        return FitState(self._trainable, self._fresh, decay=getattr(self._fresh, "chosen", 0.0))

    def verdict(self, state: FitState) -> str:
        return state.reason if state.trainable == trainable(self._groups) else ""

    def finish(self, state: FitState) -> None:
        if state.trainable == trainable(self._groups):
            self._choose_again()
            if self._is_own(state):
                self._stepper.finish(state.inner)

    def step(self, state: FitState) -> tuple[Progress, FitState]:
        self._choose_again()
        progress, inner = self._stepper.step(state.inner if self._is_own(state) else self._fresh)
        decay = getattr(inner, "chosen", 0.0)
        return progress, FitState(self._trainable, inner, self._stepper.verdict(inner), decay)

    def _choose_again(self) -> None:
        flags = trainable(self._groups)
        if self._trainable != flags:
            self._stepper = self._choose()
            self._fresh = self._stepper.start()
            self._trainable = flags

    def _is_own(self, state: FitState) -> bool:
        """An older release may have saved the state of another kind of stepper."""
        return state.trainable == self._trainable and type(state.inner) is type(self._fresh)


def trainable(groups: Groups) -> tuple[bool, ...]:
    return tuple(p.requires_grad for group in groups for p in group["params"])
