"""Signals that wait for the end of a step, or of a write. A handler only notes that one came."""

import os
import signal
import threading
from collections.abc import Sequence
from typing import Any

from torch_alas.core.ranks import ALONE, Ranks


class HeldSignals:
    """Signals that wait for the end of a step or of a write.

    Within it as a context, the signals with these ``numbers`` wait. A second Ctrl-C does not.
    """

    def __init__(self, numbers: Sequence[int], ranks: Ranks = ALONE) -> None:
        self._numbers = numbers
        self._ranks = ranks
        self._owner = os.getpid()
        self._handlers: dict[int, Any] = {}
        self._caught: set[int] = set()

    @staticmethod
    def for_run(ranks: Ranks, has_checkpoint: bool) -> "HeldSignals":
        """Ranks must all stop after the same step, and a checkpoint must be written first."""
        if ranks.size > 1:
            return HeldSignals([signal.SIGINT, signal.SIGTERM], ranks)
        return HeldSignals([signal.SIGTERM] if has_checkpoint else [])

    def __enter__(self) -> "HeldSignals":
        if threading.current_thread() is threading.main_thread():
            for number in self._numbers:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._catch)
        return self

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        caught = self._caught
        self._caught = set()
        for number in sorted(caught):
            signal.raise_signal(number)

    def is_waiting(self) -> bool:
        """Say whether any rank has had one. It then counts as having come to all."""
        counts = self._ranks.sum(*(number in self._caught for number in self._numbers))
        self._caught.update(n for n, count in zip(self._numbers, counts, strict=True) if count)
        return any(counts)

    def deliver(self) -> None:
        """Let each do what it would have done. If the user's handler returns, the run goes on."""
        self.__exit__()
        self.__enter__()

    def _catch(self, number: int, _: object) -> None:
        if os.getpid() != self._owner:  # A forked child has inherited this handler.
            self._caught = {number}
            self.__exit__()
        elif number == signal.SIGINT and number in self._caught:
            self.deliver()
        else:
            self._caught.add(number)


def undisturbed() -> HeldSignals:
    """Hold Ctrl-C, and the SIGCHLD on which torch raises when a loader's worker dies."""
    names = "SIGINT", "SIGCHLD"
    return HeldSignals([getattr(signal, name) for name in names if hasattr(signal, name)])
