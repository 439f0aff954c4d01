"""What the adaptive variant carries from step to step."""

from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from torch_alas.core.devices import widen
from torch_alas.core.internals import tree_map_only
from torch_alas.engine.adaptive.plan import Plan
from torch_alas.engine.adaptive.trend import Trend
from torch_alas.engine.curvature.layers import OuterLayers

_State = TypeVar("_State")


class Memory(NamedTuple):
    """What the steps from a batch's curvature carry.

    Nothing in it is changed in place, so a step that raises leaves it as it was.

    Attributes:
        loss, step, gradient: Where the last step ended, what it was, and the gradient before it.
        repeats, changes: Steps in a row on one batch, and changes of batch since it was fixed.
        peak_loss: The largest seen, which sets the scale of "small".
        next_saddle_check: With ``eps``, the step from which a small gradient calls for the
            eigenvalue test.
        model: The state of the local model that ran last: one of `models.STATES`.
    """

    steps: int = 0
    loss: float | None = None
    step: Tensor | None = None
    gradient: Tensor | None = None
    repeats: int = 0
    changes: int = 0
    peak_loss: float = 0.0
    next_saddle_check: int = 0
    trend: Trend = Trend()
    plan: Plan | None = None
    layers: OuterLayers | None = None
    model: Any = None

    def state(self, kind: type[_State]) -> _State:
        """Give a model's own state, which starts afresh if another model has run since."""
        return self.model if isinstance(self.model, kind) else kind()

    def seeing(self, loss: float) -> "Memory":
        """Take a step's first loss into account."""
        trend = self.trend.after(loss, self.steps)
        return self._replace(peak_loss=max(self.peak_loss, abs(loss)), trend=trend)

    def beside(self, x: Tensor) -> "Memory":
        """Move its tensors to where ``x`` is, in case the model has been moved or loaded."""
        if self.step is not None and (self.step.device, self.step.dtype) == (x.device, x.dtype):
            return self
        step, gradient = (v if v is None else v.to(x) for v in (self.step, self.gradient))

        def move(tensor: Tensor) -> Tensor:
            return tensor.to(x if tensor.dtype == x.dtype else widen(x[:0]))

        # A model's tensors are in a precision of its own choosing, so a new dtype restarts it.
        is_kept = self.step is None or self.step.dtype == x.dtype
        model = tree_map_only(Tensor, move, self.model) if is_kept else None
        layers = tree_map_only(Tensor, lambda tensor: tensor.to(x), self.layers)
        return self._replace(step=step, gradient=gradient, layers=layers, model=model)
