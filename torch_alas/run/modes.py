"""Running a frozen backbone in evaluation mode, whatever mode the model came in."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor, nn

from torch_alas.core.messages import LOG


class Modes:
    """The training and evaluation modes of a model's modules during `fit`.

    Leaving it as a context gives each module the mode that it came in. A parameter is trained if it
    is among the ``candidates``, and requires a gradient.
    """

    def __init__(self, model: nn.Module, candidates: list[Tensor]) -> None:
        self._model = model
        self._candidates = candidates
        self._given = _modes(model)
        self._flags: list[bool] = []
        self._frozen: list[nn.Module] = []

    @property
    def has_changed(self) -> bool:
        """Say whether any layer is in another mode than it came in."""
        return any(map(self._given.get, self._frozen))

    def apply(self) -> None:
        """Call this before each step, since a callback may unfreeze layers, or call ``train``."""
        flags = [each.requires_grad for each in self._candidates]
        if flags != self._flags:
            for module in self._frozen:
                module.training = self._given.get(module, False)
            self._flags = flags
            self._frozen = _frozen(self._model, {p for p in self._candidates if p.requires_grad})
            if self.has_changed:
                LOG.info("The frozen layers run in evaluation mode.")
        for module in self._frozen:
            if module.training:
                module.training = False

    def __enter__(self) -> "Modes":
        self.apply()
        return self

    def __exit__(self, *_: object) -> None:
        for module, mode in self._given.items():
            module.training = mode


@contextmanager
def evaluating(model: nn.Module) -> Iterator[None]:
    modes = _modes(model)
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _modes(model: nn.Module) -> dict[nn.Module, bool]:
    return {module: module.training for module in model.modules() if hasattr(module, "training")}


def _frozen(model: nn.Module, trained: set[Tensor]) -> list[nn.Module]:
    """Give the blocks whose parameters are all frozen, and the layers among the first of them.

    A lone frozen layer after a trained one belongs to the part that trains. So does a dropout
    between the backbone and the head.
    """
    found: list[nn.Module] = []
    between: list[nn.Module] = []
    is_before_training = True
    for part, parameters in _parts(model, trained):
        if not trained.isdisjoint(parameters):
            is_before_training = False
        elif not parameters:
            between += [part] if found else []
        elif is_before_training:
            found += [inner for each in (*between, part) for inner in each.modules()]
            between = []
        elif any(True for _ in part.children()):
            # In evaluation mode, cuDNN cannot pass a gradient back through a recurrent layer.
            found += [inner for inner in part.modules() if not isinstance(inner, nn.RNNBase)]
    return [module for module in found if hasattr(module, "training")]


def _parts(module: nn.Module, trained: set[Tensor]) -> Iterator[tuple[nn.Module, set[Tensor]]]:
    """Give the largest blocks with nothing trained, and the layers that are, in their order."""
    parameters: set[Tensor] = set(module.parameters())
    if trained.isdisjoint(parameters):
        yield module, parameters
        return
    for child in module.children():
        yield from _parts(child, trained)
    if own := trained.intersection(module.parameters(recurse=False)):
        yield module, own
