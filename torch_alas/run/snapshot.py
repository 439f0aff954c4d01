"""A run at one moment: all that it needs to go on exactly as it would have."""

import random
from typing import Any, NamedTuple

import numpy
from torch import Tensor

from torch_alas.core.internals import tree_map_only
from torch_alas.core.records import saved
from torch_alas.engine.closures.replay import Random, read_random, write_random
from torch_alas.run.weights import Trained, Weights


@saved
class Run(NamedTuple):
    """What a run remembers: the stepper's state, the monitor's, and what it has spent."""

    stepper: Any
    monitor: Any
    seconds: float = 0.0
    effort: float = 0.0


@saved
class Snapshot(NamedTuple):
    """What a run changes outside its own records.

    Attributes:
        first: As in `Trained`.
        trainable: Each parameter's ``requires_grad``, which a callback may have changed.
        device: The kind that ``torch_random`` was read from.
    """

    weights: Weights
    first: dict[int, Tensor]
    trainable: list[bool]
    device: str
    torch_random: Random
    python_random: Any
    numpy_random: Any

    @staticmethod
    def of(trained: Trained) -> "Snapshot":
        trained.notice_unfrozen()
        device = trained.tensors[0].device
        streams = read_random(device), random.getstate(), _numpy_state()
        trainable = [p.requires_grad for p in trained.tensors]
        return Snapshot(trained.read(), trained.first, trainable, device.type, *streams)

    def restore(self, trained: Trained) -> None:
        trained.first = self.first
        device = trained.tensors[0].device
        trained.write(self.weights)
        for parameter, is_trainable in zip(trained.tensors, self.trainable, strict=True):
            parameter.requires_grad_(is_trainable)
        trained.apply_modes()
        host, own = self.torch_random
        write_random((host, own if device.type == self.device else None), device)
        random.setstate(self.python_random)
        if self.numpy_random:
            numpy.random.set_state(self.numpy_random)


def _numpy_state() -> Any:
    return tree_map_only(numpy.ndarray, numpy.ndarray.tolist, numpy.random.get_state(legacy=False))
