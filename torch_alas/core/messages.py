"""How the library speaks to its user."""

import sys
import warnings
from types import FrameType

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
        frame, level = frame.f_back, level + 1
    warnings.warn(message, ALASWarning, stacklevel=level)
