"""`solve` under ``torchrun``: rank 0 solves, and the other ranks follow its steps.

Sharing a few hundred points costs more than it saves. A thread of rank 0 speaks while it works, so
that no step is too long for the process group's time-out.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch_alas.core.ranks import Ranks
from torch_alas.report import FitRecord, History
from torch_alas.run.driver import Callback, asks_to_stop
from torch_alas.run.weights import Trained

Result = tuple[History, str | None]  # The string is any warning.
_PULSE = 0.5  # Seconds between two words, which is far below any time-out.


def relayed(
    ranks: Ranks,
    trained: Trained,
    callback: Callback | None,
    run: Callable[[Callback | None], Result],
) -> Result:
    """Call ``run`` on rank 0. Each rank's ``callback`` sees each step, and its model the result."""
    if ranks.size == 1:
        return run(callback)
    if ranks.rank:
        return _follow(ranks, trained, callback)
    lock = threading.Lock()

    def after_step(record: FitRecord) -> bool:
        with lock:
            ranks.first((record, trained.read()))
            return ranks.any(callback is not None and asks_to_stop(callback(record)))

    with _pulse(ranks, lock):
        result = run(after_step)
    ranks.first((result, trained.read()))
    return result


def _follow(ranks: Ranks, trained: Trained, callback: Callback | None) -> Result:
    while True:
        message: Any = ranks.first(None)
        if message is None:
            continue
        news, weights = message
        trained.notice_unfrozen()
        trained.write(weights)
        if not isinstance(news, FitRecord):
            return news
        ranks.any(callback is not None and asks_to_stop(callback(news)))


@contextmanager
def _pulse(ranks: Ranks, lock: threading.Lock) -> Iterator[None]:
    is_done = threading.Event()

    def beat() -> None:
        with suppress(RuntimeError):  # Another rank has failed, as the next exchange will say.
            while not is_done.wait(_PULSE):
                with lock:
                    ranks.first(None)

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        is_done.set()
        thread.join()
