"""Giving y the form that the loss needs, by watching what the loss does with it."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from torch_alas.core.internals import has_hooks, tree_leaves, tree_map_only, version
from torch_alas.core.rows import Rows, is_inexact, take
from torch_alas.engine.closures.interception import scalar
from torch_alas.engine.closures.pairing import Pairing
from torch_alas.engine.closures.trials import is_out_of_memory
from torch_alas.supervised.data.tables import row_of
from torch_alas.supervised.data.weights import CLASS_LOSSES, LossFunction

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
_BUILT_IN_LOSSES = CLASS_LOSSES | _REAL_LOSSES
# Its shape, its dtype and its encoding may each take one call, and the last one passes.
_MAX_CONVERSIONS = 4


class _Convert(Exception):
    """The loss needs the target that this carries."""


class Refusal(Exception):
    """The data is wrong whichever rows are looked at. The user gets it as a ``ValueError``."""


class _Mismatch(Refusal):
    """The output and the target would broadcast, where they should match."""


def fresh(output: Any) -> Any:
    """Give a copy for a loss that may work in place."""
    return tree_map_only(Tensor, Tensor.clone, output)


def adapt_target(
    loss_fn: LossFunction, output: Any, y: Tensor, rows: Rows, weights: Tensor | None
) -> tuple[Tensor, bool]:
    """Give y as the loss needs it, and whether the loss is known to be convex in ``output``.

    ``output`` is the model's for ``rows``. A y of shape (n,) or (n, 1) takes the other shape only
    if the loss fails with the one given, or pairs every row with every other, and the other
    shape cures that. Booleans become integers only if the loss fails with them.
    """
    shapes = [y]
    if y.dim() > 1 and y.shape[-1] == 1:
        shapes.append(y[..., 0])
    if isinstance(output, Tensor) and output.dim() == y.dim() + 1:
        are_labels = output.shape[-1] > 1 and not (y.is_floating_point() and y.frac().any())
        shapes += [] if are_labels else [y[..., None]]
    if y.dtype == torch.bool:
        shapes = [each for target in shapes for each in (target, target.long())]
    outcomes: list[tuple[Tensor, bool] | Exception] = []
    for target in shapes:
        try:
            target, watch = _converted(loss_fn, output, target, rows, weights)
        except Exception as error:
            is_first = all(isinstance(each, _Mismatch) for each in outcomes)
            if is_out_of_memory(error) or (type(error) is Refusal and is_first):
                raise
            outcomes.append(error)
            continue
        if not watch.pairs_rows:
            return target, watch.is_convex
        outcomes.append((target, False))
    outcome = outcomes[y.dtype == torch.bool]  # The shape that was given.
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def check_targets(loss_fn: LossFunction, output: Any, targets: Any) -> None:
    """Refuse any of several ``targets`` that one of torch's losses would take wrongly."""
    try:
        with ExitStack() as watches:
            for each in tree_leaves(targets):
                watches.enter_context(_Watch(output, each, each, False, None, is_alone=False))
            loss_fn(fresh(output), targets)
    except _Convert as request:
        wanted = request.args[0]
        raise Refusal(
            f"The loss needs one of y's parts as {wanted.dtype}, with {wanted.dim()} "
            "dimension(s). Convert it so."
        ) from None


def _converted(
    loss_fn: LossFunction, output: Any, y: Tensor, rows: Rows, weights: Tensor | None
) -> tuple[Tensor, "_Watch"]:
    for _ in range(_MAX_CONVERSIONS):
        watch = _Watch(fresh(output), y, take(y, rows, copy=True), _is_torchs(loss_fn), weights)
        try:
            with Pairing() as pairing, watch:
                watch.conclude(loss_fn(watch.output, watch.target))
            watch.pairs_rows = len(watch.target) in pairing.sizes
        except _Convert as request:
            y = request.args[0]
        else:
            break
    return y, watch


def _is_torchs(loss_fn: Any) -> bool:
    """Say whether it is one of torch's own losses, passed as it is.

    Only then is its meaning known.
    """
    if isinstance(loss_fn, partial):
        return _is_torchs(loss_fn.func)
    if isinstance(loss_fn, nn.Module):
        return type(loss_fn).__module__ == nn.MSELoss.__module__ and not has_hooks(loss_fn)
    return any(loss_fn is each for each in _BUILT_IN_LOSSES)


class _Watch(TorchFunctionMode):
    """A mode that checks labels before a kernel does, since nothing can catch a GPU's assert."""

    def __init__(
        self,
        output: Any,
        y: Tensor,
        target: Tensor,
        is_torchs: bool,
        weights: Tensor | None,
        is_alone: bool = True,
    ) -> None:
        super().__init__()
        self._is_alone = is_alone
        self.output = output
        self._y = y
        self.target = target
        self._is_torchs = is_torchs
        self._weights = weights
        self._versions = version(target), torch.is_tensor(output) and version(output)
        self._convex: object = None
        self._convex_version = 0
        self.pairs_rows = self.is_convex = False

    def conclude(self, loss: Tensor) -> None:
        self.is_convex = loss is self._convex and self._convex_version == version(loss)
        try:
            scalar(loss)
        except ValueError as error:
            raise Refusal(error) from None

    def __torch_function__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func in _BUILT_IN_LOSSES and not (self._is_alone or args[1] is self.target):
            return func(*args, **kwargs)  # It is another target's.
        if func in CLASS_LOSSES:
            self._check_classes(func, args[0], args[1], kwargs.get("ignore_index"))
        elif func in _REAL_LOSSES:
            self._check_reals(func, args[0], args[1], kwargs.get("weight") is not None)
        result = func(*args, **kwargs)
        is_direct = func in _BUILT_IN_LOSSES - _NOT_CONVEX and args[0] is self.output
        if is_direct and version(self.output) == self._versions[1] and not args[1].requires_grad:
            self._convex_version = version(result)
            self._convex = result
        return result

    def _check_reals(self, func: Any, output: Tensor, target: Tensor, has_weight: bool) -> None:
        if output.shape != target.shape and output.shape[:1] == target.shape[:1]:
            wanted = (len(self._y), *output.shape[1:])
            raise _Mismatch(
                f"The model's output has shape {wanted} but y has shape {tuple(self._y.shape)}, so "
                f"the loss would broadcast one against the other. Give y the shape {wanted}."
            )
        if not is_inexact(target) and not is_inexact(self._y):
            raise _Convert(self._y.to(output.dtype))
        if func in _BINARY_LOSSES and self._is_torchs and not has_weight:
            advice = "but binary labels are 0 and 1, or between them. Use y > 0, or y == the class."
            is_wrong = (self._y < 0) | (self._y > 1)
            if self._weights is not None and func is not functional.binary_cross_entropy:
                is_wrong &= self._weights.view(-1, *[1] * (is_wrong.dim() - 1)) > 0
            self._refuse(is_wrong, advice)

    def _check_classes(
        self, func: Any, scores: Tensor, target: Tensor, ignored: int | None
    ) -> None:
        y = self._y
        is_given = target is self.target and version(target) == self._versions[0]
        if target.shape == scores.shape and scores.shape[1:] != (1,):
            if target.is_floating_point() and func is functional.cross_entropy:
                return  # They are probabilities.
            if is_given:
                is_mixed = ((y != 0) & (y != 1)).any(1) | (y.sum(1) != 1)
                if is_mixed.any():
                    raise Refusal(f"y is not one-hot in {row_of(is_mixed)}. Give a class for each.")
                raise _Convert(y.long().argmax(1))
        if scores.shape[1:] == (1,) and self._is_torchs:
            raise Refusal(
                "The model has one output, so this loss is the same whatever it gives. Use "
                "binary_cross_entropy_with_logits, or an output for each class."
            )
        if is_given and target.dim() == scores.dim() and target.shape[1] == 1:
            raise _Convert(y[:, 0])
        if target.dtype == y.dtype != torch.long:
            if y.is_floating_point():
                self._refuse(y != y.round(), "but class labels are whole numbers.")
            raise _Convert(y.long())
        classes = scores.shape[1] if scores.dim() > 1 else len(scores)
        advice = "so the loss cannot index this data. Always number classes and embedding "
        advice += f"rows from 0: here, up to {classes - 1}."

        def is_wrong(labels: Tensor) -> Tensor:
            return ((labels < 0) | (labels >= classes)) & (labels != (ignored or 0))

        # The kernel itself would fail on these. The sample holds y's extremes, so it shows them.
        if not target.is_floating_point() and is_wrong(target).any():
            self._refuse(is_wrong(y), advice)
            raise Refusal(f"The loss makes a label of {target[is_wrong(target)][0]}, {advice}")

    def _refuse(self, is_wrong: Tensor, advice: str) -> None:
        if is_wrong.any():
            raise Refusal(f"y is {self._y[is_wrong][0].item():g} in {row_of(is_wrong)}, {advice}")
