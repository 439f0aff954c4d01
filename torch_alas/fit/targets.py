"""Giving y the form that the loss needs, by watching what the loss does with it."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.closures.interception import scalar
from torch_alas.fit.data import is_inexact, row_of
from torch_alas.fit.inputs import Rows

LossFunction = Callable[[Any, Tensor], Tensor]

_CLASS_LOSSES = {functional.cross_entropy, functional.nll_loss}
_BINARY_LOSSES = {functional.binary_cross_entropy, functional.binary_cross_entropy_with_logits}
_REAL_LOSSES = _BINARY_LOSSES | {
    functional.mse_loss,
    functional.l1_loss,
    functional.huber_loss,
    functional.smooth_l1_loss,
    functional.poisson_nll_loss,
    functional.gaussian_nll_loss,
    functional.soft_margin_loss,
}
_NOT_CONVEX = {functional.binary_cross_entropy, functional.gaussian_nll_loss}
BUILT_IN_LOSSES = _CLASS_LOSSES | _REAL_LOSSES
_MAX_CONVERSIONS = 3


class _Convert(Exception):
    """The loss needs the target that this carries."""


class _Mismatch(ValueError):
    """The output and the target would broadcast, where they should match."""


def adapt_target(loss_fn: LossFunction, output: Any, y: Tensor, rows: Rows) -> tuple[Tensor, bool]:
    """y as the loss needs it, and whether the loss is known to be convex in ``output``.

    ``output`` is the model's for ``rows``. A y of shape (n,) or (n, 1) takes the other shape only
    if the loss fails with the one given, or pairs every row with every other, and the other
    shape cures that.
    """
    shapes = [y]
    if y.dim() > 1 and y.shape[-1] == 1:
        shapes.append(y[..., 0])
    if isinstance(output, Tensor) and output.dim() == y.dim() + 1:
        are_labels = output.shape[-1] > 1 and not (y.is_floating_point() and y.frac().any())
        shapes += [] if are_labels else [y[..., None]]
    outcomes: list[tuple[Tensor, bool] | Exception] = []
    for target in shapes:
        try:
            target, watch = _converted(loss_fn, output, target, rows)
        except (_Mismatch, RuntimeError, IndexError) as error:
            outcomes.append(error)
            continue
        except (ValueError, TypeError):
            if not outcomes or isinstance(outcomes[0], _Mismatch):
                raise
            continue
        if not watch.pairs_rows:
            return target, watch.is_convex
        outcomes.append((target, False))
    if isinstance(outcomes[0], Exception):
        raise outcomes[0]
    return outcomes[0]


def _converted(
    loss_fn: LossFunction, output: Any, y: Tensor, rows: Rows
) -> tuple[Tensor, "_Watch"]:
    for _ in range(_MAX_CONVERSIONS):
        watch = _Watch(output, y, y[rows])
        try:
            with watch:
                watch.conclude(loss_fn(output, watch.target))
        except _Convert as request:
            y = request.args[0]
        else:
            break
    return y, watch


class _Watch(TorchFunctionMode):
    """Checks labels before a kernel sees them, since on a GPU nothing could catch its assert."""

    def __init__(self, output: Any, y: Tensor, target: Tensor) -> None:
        super().__init__()
        self._output, self._y, self.target = output, y, target
        self._convex: object = None
        self.pairs_rows = self.is_convex = False

    def conclude(self, loss: Tensor) -> None:
        self.is_convex = loss is self._convex
        scalar(loss)

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _CLASS_LOSSES:
            self._check_classes(func, args[0], args[1], kwargs.get("ignore_index"))
        elif func in _REAL_LOSSES:
            self._check_reals(func, args[0], args[1])
        result = func(*args, **kwargs)
        if func in BUILT_IN_LOSSES - _NOT_CONVEX and args[0] is self._output:
            self._convex = result
        rows = len(self.target)
        known = max(
            each.shape.count(rows)
            for each in (self._output, self.target)
            if isinstance(each, Tensor)
        )
        for each in result if isinstance(result, tuple | list) else [result]:
            if isinstance(each, Tensor) and rows > 1 and each.shape.count(rows) > known:
                self.pairs_rows = True
        return result

    def _check_reals(self, func: Any, output: Tensor, target: Tensor) -> None:
        if output.shape != target.shape and output.shape[:1] == target.shape[:1]:
            wanted = (len(self._y), *output.shape[1:])
            raise _Mismatch(
                f"The model's output has shape {wanted} but y has shape {tuple(self._y.shape)}, so "
                f"the loss would broadcast one against the other. Give y the shape {wanted}."
            )
        if not is_inexact(target) and not is_inexact(self._y):
            raise _Convert(self._y.to(output.dtype))
        if func in _BINARY_LOSSES:
            advice = "but binary labels are 0 and 1, or between them. Use y > 0, or y == the class."
            self._refuse(target, lambda y: (y < 0) | (y > 1), advice)

    def _check_classes(
        self, func: Any, scores: Tensor, target: Tensor, ignored: int | None
    ) -> None:
        y, is_given = self._y, target is self.target
        if target.shape == scores.shape and scores.shape[1:] != (1,):
            if target.is_floating_point() and func is functional.cross_entropy:
                return  # Probabilities
            if is_given:
                is_wrong = ((y != 0) & (y != 1)).any(1) | (y.sum(1) != 1)
                if is_wrong.any():
                    raise ValueError(
                        f"y is not one-hot in {row_of(is_wrong)}. Give a class for each."
                    )
                raise _Convert(y.argmax(1))
        if scores.shape[1:] == (1,):
            raise ValueError(
                "The model has one output, so this loss is the same whatever it gives. Use "
                "binary_cross_entropy_with_logits, or an output for each class."
            )
        if is_given and target.dim() == scores.dim() and target.shape[1] == 1:
            raise _Convert(y[:, 0])
        if target.is_floating_point() and y.is_floating_point():
            self._refuse(target, lambda y: y != y.round(), "but class labels are whole numbers.")
            raise _Convert(y.long())
        classes = scores.shape[1] if scores.dim() > 1 else len(scores)
        advice = "so the loss cannot index this data. Always number classes and embedding "
        advice += f"rows from 0: here, up to {classes - 1}."
        self._refuse(target, lambda y: ((y < 0) | (y >= classes)) & (y != (ignored or 0)), advice)

    def _refuse(self, target: Tensor, is_wrong: Callable[[Tensor], Tensor], advice: str) -> None:
        """The sample holds y's extremes, so it shows a label out of range even if y is recast."""
        wrong = is_wrong(self._y)
        if wrong.any() and (target is self.target or is_wrong(target).any()):
            raise ValueError(f"y is {self._y[wrong][0].item():g} in {row_of(wrong)}, {advice}")
