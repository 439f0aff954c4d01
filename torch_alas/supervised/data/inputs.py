"""A model's inputs, or its several targets, from which any rows can be taken as dense tensors."""

import inspect
from typing import Any, NamedTuple

from torch import nn

from torch_alas.core.rows import Rows, take


class Inputs(NamedTuple):
    """One table for each of the model's inputs.

    Attributes:
        container: How they came: alone (None), or as a tuple, list or dict.
        names: The dict's keys.
        is_spread: Whether they are separate arguments, or one container.
        is_written: Whether the model changes them in place, so that it must be given copies.
    """

    tables: tuple[Any, ...]  # Each is a `Table`. Those of a batch, or of targets, are tensors.
    container: type | None = None
    names: tuple[Any, ...] = ()
    is_spread: bool = True
    is_written: bool = False

    def take(self, rows: Rows) -> "Inputs":
        return self._replace(tables=tuple(take(table, rows) for table in self.tables))

    def copied(self) -> "Inputs":
        return self._replace(tables=tuple(take(table, slice(None), True) for table in self.tables))

    def fitted_to(self, model: nn.Module) -> "Inputs":
        """Spread the tables over the arguments of ``model``, if its ``forward`` takes them so."""
        try:
            args, kwargs = self._replace(is_spread=True)._arguments()
            inspect.signature(model.forward).bind(*args, **kwargs)
        except TypeError:
            return self._replace(is_spread=self.container is None)
        except ValueError:  # It has no signature to read.
            pass
        return self

    def contained(self) -> Any:
        """Give the tables as they came."""
        if self.container is None:
            return self.tables[0]
        if self.container is dict:
            return dict(zip(self.names, self.tables, strict=True))
        return getattr(self.container, "_make", self.container)(self.tables)

    def feed(self, model: nn.Module) -> Any:
        args, kwargs = (self.copied() if self.is_written else self)._arguments()
        return model(*args, **kwargs)

    def _arguments(self) -> tuple[tuple[Any, ...], dict[Any, Any]]:
        if not self.is_spread:
            return (self.contained(),), {}
        return ((), self.contained()) if self.container is dict else (self.tables, {})
