"""Ctrl-C and SIGTERM on several ranks. Each rank gets them at another point of a step."""

import signal
import threading
from typing import Any

from torch_alas.objective.team import Team

_HELD = signal.SIGINT, signal.SIGTERM


class HeldSignals:
    """Within it as a context, they wait for the end of the step. A second one does not."""

    def __init__(self, team: Team) -> None:
        self._team, self._handlers, self._caught = team, dict[int, Any](), 0

    def __enter__(self) -> "HeldSignals":
        if self._team.size > 1 and threading.current_thread() is threading.main_thread():
            for number in _HELD:
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._catch)
        return self

    def __exit__(self, *_: object) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self._caught = self._caught, 0
        if number:
            signal.raise_signal(number)

    def is_waiting(self) -> bool:
        """Whether any rank has had one. It then counts as having come to all."""
        counts = self._team.sum(*(self._caught == number for number in _HELD))
        self._caught = next((n for n, c in zip(_HELD, counts, strict=True) if c), self._caught)
        return any(counts)

    def deliver(self) -> None:
        """If the user's handler returns, the run goes on."""
        self.__exit__()
        self.__enter__()

    def _catch(self, number: int, _: object) -> None:
        is_second, self._caught = self._caught, number
        if is_second:
            self.deliver()
