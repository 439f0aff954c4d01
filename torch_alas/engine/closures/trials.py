"""Telling an error that belongs to a trial point from one that means the closure is broken."""

from collections.abc import Callable
from typing import TypeVar

from torch_alas.core.messages import LOG

_Value = TypeVar("_Value")

# These always mean that a trial went too far: the factorisation errors of torch, NumPy and
# GPyTorch, and the range checks of ``torch.distributions`` and binary cross-entropy.
_DOMAIN_ERRORS = {"LinAlgError", "_LinAlgError", "NotPSDError", "NanError"}
_DOMAIN_MESSAGES = ("to satisfy the constraint", "within the support", "between 0 and 1")
_MEMORY_ERRORS = {"MemoryError", "OutOfMemoryError"}
_MEMORY_MESSAGES: tuple[str, ...]
_MEMORY_MESSAGES = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc")
_MEMORY_MESSAGES += ("_ALLOC_FAILED", "_ALLOCATION_FAILED")  # cuBLAS, cuSOLVER and cuDNN say so.
_RETREATED = (
    "ALAS shortened a step, because at a trial point the loss raised {name}: {text}. It does not "
    "at the current point. Later steps retreat in the same way, without a warning."
)


class TrialErrors:
    """The errors that one step's trials have met.

    Attributes:
        first: The first that belonged to its point, and was not a known range error.
    """

    def __init__(self) -> None:
        self.first: Exception | None = None

    def attempt(
        self, at_trial: Callable[[], _Value], at_start: Callable[[], object]
    ) -> _Value | None:
        """Give ``at_trial()``, or None if its error recurs there and does not come ``at_start``."""
        try:
            return at_trial()
        except Exception as error:
            if is_out_of_memory(error):
                raise
            if not _is_one_of(error, _DOMAIN_ERRORS, _DOMAIN_MESSAGES):
                if type(error_of(at_trial)) is not type(error) or error_of(at_start) is not None:
                    raise
                self.first = error if self.first is None else self.first
            return None

    @property
    def notes(self) -> dict[str, str]:
        """Give the warning for the user, by its cause."""
        if self.first is None:
            return {}
        return {"trial error": _RETREATED.format(name=type(self.first).__name__, text=self.first)}


def error_of(run: Callable[[], object], refused: str = "") -> Exception | None:
    """Give what ``run`` raises, if anything. Ctrl-C and running out of memory propagate.

    The log then says what is ``refused`` because of it.
    """
    try:
        run()
    except Exception as error:
        if is_out_of_memory(error):
            raise
        if refused:
            LOG.info("Refused %s. %s: %s", refused, type(error).__name__, error)
        return error
    return None


def is_out_of_memory(error: Exception) -> bool:
    return _is_one_of(error, _MEMORY_ERRORS, _MEMORY_MESSAGES)


def _is_one_of(error: Exception, names: set[str], messages: tuple[str, ...]) -> bool:
    """Match an error by name, so that GPyTorch need not be imported."""
    is_named = any(kind.__name__ in names for kind in type(error).__mro__)
    return is_named or any(text in str(error) for text in messages)
