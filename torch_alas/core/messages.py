"""How the library speaks to its user."""

import logging
import math
import sys
import warnings
from collections.abc import Collection, Mapping
from types import FrameType
from typing import Any

from tqdm.auto import tqdm

LOG = logging.getLogger("torch_alas")  # At INFO, it says what was chosen or refused, and why.
# Frames of these packages lie between the user's line and ours.
_INNER = {"torch_alas", "torch", "contextlib"}


class ALASWarning(RuntimeWarning):
    """The class of every warning that this library gives.

    Example::

        import warnings

        warnings.simplefilter("error", ALASWarning)
    """

    __module__ = "torch_alas"


def warn(message: str) -> None:
    """Give an `ALASWarning` that points at the user's line, however deep the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INNER:
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, ALASWarning, stacklevel=level)


def progress_bar(**options: Any) -> Any:
    """A log gets the bar's first and last states, and no redraws between."""
    is_watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    pace: dict[str, Any] = {} if is_watched else dict(mininterval=math.inf, maxinterval=math.inf)
    return tqdm(desc="ALAS", **pace, **options)


class Warner:
    """A source of warnings that gives one for each cause, over an optimizer's life or a run."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    def tell(self, notes: Mapping[str, str], muted: Collection[str] = ()) -> None:
        """``notes`` has messages by their causes. The caller deals with the ``muted`` itself."""
        for cause, message in notes.items():
            if cause not in self._given and cause not in muted:
                self._given.add(cause)
                warn(message)
