"""What the adaptive variant carries from step to step."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.adaptive.trend import Trend
from torch_alas.closures.internals import tree_map_only
from torch_alas.parameters import widen


class Memory(NamedTuple):
    """Numbers and tensors only, so that it goes into a checkpoint as it is.

    Attributes:
        damping, good_run: M, and the steps in a row that were well predicted, for the two models
            of `newton`. They shift the Hessian by √(M‖g‖).
        scale: a, the share of the damped step that the noise allows.
        loss, step, gradient: Where the last step ended, what it was, and the gradient before it.
        repeats, changes: Steps in a row on one batch, and changes of batch since it was fixed.
        peak_loss, peak_grad_norm: The largest seen, which set the scale of "small".
        next_saddle_check: The step from which a small gradient calls for the eigenvalue test.
        carried: What each local model keeps for itself, under its own name.
    """

    steps: int = 0
    damping: float = 1e-2
    scale: float = 1.0
    good_run: int = 0
    loss: float | None = None
    step: Tensor | None = None
    gradient: Tensor | None = None
    repeats: int = 0
    changes: int = 0
    peak_loss: float = 0.0
    peak_grad_norm: float = 0.0
    next_saddle_check: int = 0
    carried: dict[str, dict[str, Any]] = {}

    def seeing(self, loss: float, grad_norm: float) -> "Memory":
        """With a step's first measurements taken into account."""
        return self._replace(
            peak_loss=max(self.peak_loss, abs(loss)),
            peak_grad_norm=max(self.peak_grad_norm, grad_norm),
        ).carrying("trend", self.trend.after(loss, self.steps))

    @property
    def trend(self) -> Trend:
        return Trend(**self.carried.get("trend", {}))

    def carrying(self, name: str, record: Any) -> "Memory":
        """With the named tuple ``record`` kept under ``name``."""
        return self._replace(carried={**self.carried, name: record._asdict()})

    def beside(self, x: Tensor) -> "Memory":
        """With its tensors where ``x`` needs them, in case the model has been moved."""
        if self.step is not None and (self.step.device, self.step.dtype) == (x.device, x.dtype):
            return self
        wide = widen(x[:0])
        step, gradient = (v if v is None else v.to(x) for v in (self.step, self.gradient))
        carried = tree_map_only(Tensor, lambda tensor: tensor.to(wide), self.carried)
        return self._replace(step=step, gradient=gradient, carried=carried)
