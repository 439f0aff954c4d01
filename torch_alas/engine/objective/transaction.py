"""The user's parameters and buffers during a step, which either ends well or changes nothing."""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.replay import Replay


class Transaction:
    """A step's changes to the live parameters. Only what `commit` says outlasts `opened`.

    Attributes:
        live: The vector that the parameters hold now.
        gradient: What to leave in ``.grad``, for a closure that called ``backward()``.
    """

    def __init__(self, parameters: FlatParameters) -> None:
        self._parameters = parameters
        self.replay = Replay(parameters.device)
        self.start = self.live = self._end = parameters.read()
        self.gradient: Tensor | None = None
        self._keep_buffers = False

    @contextmanager
    def opened(self) -> Iterator[None]:
        try:
            yield
            self.move_to(self._end)
            if self.gradient is not None:
                self._parameters.write_grad(self.gradient)
        except BaseException:
            self._keep_buffers = False
            self._parameters.write(self.start)
            raise
        finally:
            self.replay.finish(self._keep_buffers)

    def move_to(self, x: Tensor) -> None:
        if x is not self.live:
            self._parameters.write(x)
            self.live = x

    def commit(self, x: Tensor | None) -> None:
        """Keep one call's buffer updates, and end at ``x`` if it is given."""
        self._keep_buffers = True
        if x is not None:
            self._end = x
