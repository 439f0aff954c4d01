"""Code that calls an optimizer on the user's behalf, and assumes that it is a first-order one."""

import sys
from collections.abc import Mapping, Sequence
from types import FrameType
from typing import Any

from torch import Tensor

from torch_alas.core.advice import NEVER_A_LOSS
from torch_alas.engine.closures.diagnostics import NO_CLOSURE
from torch_alas.engine.objective.groups import world

_DEPTH = 8  # Frames between a host's call and ours.
_PATIENCE_WITH_NO_LOSS = 10  # A few batches in a row may well be skipped on purpose.
_ONE_STEP = "One step is one iteration: leave it out, and call step in a loop."
_TOLERANCE = "Pass eps and patience=0, and stop when optimizer.converged."
_INSTEAD = {
    "max_iter": _ONE_STEP,
    "max_eval": "Leave it out. max_backtracks caps the trials of one step.",
    "line_search_fn": "Leave it out: every step has its own search.",
    "history_size": "Leave it out: ALAS computes its curvature, and sizes its own memory.",
    "tolerance_grad": _TOLERANCE,
    "tolerance_change": _TOLERANCE,
    "maximize": "Negate the loss.",
}


def refuse_keywords(keywords: Mapping[str, Any]) -> None:
    """Refuse the keywords of other optimizers, above all of ``torch.optim.LBFGS``."""
    if keywords:
        advice = [f"{name!r}. {_INSTEAD.get(name, 'Leave it out.')}" for name in keywords]
        raise TypeError("ALAS got an unexpected keyword argument " + " Likewise ".join(advice))


def _is_called_from(module: str) -> bool:
    frame: FrameType | None = sys._getframe()
    for _ in range(_DEPTH):
        if frame and frame.f_globals.get("__name__", "").startswith(module):
            return True
        frame = frame and frame.f_back
    return False


def is_checkpointing() -> bool:
    """Say whether the caller is one of ``torch.distributed.checkpoint``'s helpers."""
    return _is_called_from("torch.distributed.checkpoint")


def refuse_sharding() -> None:
    if _is_called_from("torch.distributed.optim.zero_redundancy") and world().size() > 1:
        raise ValueError(
            "ZeroRedundancyOptimizer gives each rank a part of the parameters, but ALAS takes one "
            "joint step. Use ALAS(model.parameters()) directly, with DistributedDataParallel."
        )


def refuse_missing_closure(closure: object, hessian_closure: object) -> None:
    if not callable(closure) or not (hessian_closure is None or callable(hessian_closure)):
        raise RuntimeError(NO_CLOSURE)


def refuse_lasting_absence(parameters: Sequence[Tensor], steps: int) -> None:
    """Check a closure that has given no loss in any of the ``steps``."""
    if any(p.grad is not None and p.grad.to_dense().any() for p in parameters):
        raise RuntimeError(
            "The closure gave no loss, but the parameters hold gradients from a backward() outside "
            "it, which ALAS cannot use. Compute the loss inside the closure; in Lightning's manual "
            "optimisation, that is optimizer.step(closure=closure)."
        )
    if steps >= _PATIENCE_WITH_NO_LOSS:
        raise RuntimeError(NEVER_A_LOSS)
