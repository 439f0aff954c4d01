"""The optimizer's options, as `fit` and `solve` read them."""

from collections.abc import Mapping
from typing import Any

from torch_alas.core.messages import warn


def warn_of_patience(options: Mapping[str, Any]) -> None:
    """Warn that ``patience`` does nothing to a run that stops by a held-out loss."""
    if options.get("patience") is not None:
        warn(
            "ALAS's patience counts stationary steps, as in the paper, and does nothing to early "
            "stopping, which chooses its own wait. For a rule of your own, return True from a "
            "callback that reads record.validation_loss."
        )


def with_variant(options: Mapping[str, Any]) -> dict[str, Any]:
    """`fit` and `solve` take the adaptive variant, unless the call names a published one."""
    is_named = options.get("variant", "auto") != "auto"
    return dict(options) if is_named else {**options, "variant": "adaptive"}
