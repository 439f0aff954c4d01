"""Tables on disk: the user's memory maps, and a temporary file for what is too large to hold."""

import mmap
import shutil
import tempfile
import weakref
from typing import IO, Any

import torch
from torch import Tensor

from torch_alas.core.arrays import as_tensor

HELD_BYTES = 2**26  # A table that is read from a source stays in memory up to this size.
_DISK_SHARE = 0.5  # Of the free space, so that a long source cannot fill the disk.


class NoRoom(OSError):
    """The temporary folder cannot hold a table."""


def is_mapped(data: Any) -> bool:
    """Say whether an array's or a tensor's memory may be a file's."""
    if not isinstance(data, Tensor):
        base = data if hasattr(data, "__array_interface__") and not hasattr(data, "mask") else None
        while base is not None and not isinstance(base, mmap.mmap):
            base = getattr(base, "base", getattr(base, "obj", None))
        return base is not None and data.dtype.kind in "biufc" and data.ndim > 0
    if not (data.is_cpu and data.layout == torch.strided and data.dim() and type(data) is Tensor):
        return False
    # A tensor does not say whose memory it borrows, and a large one is as fast to read in chunks.
    return not data.untyped_storage().resizable() and data.nbytes > HELD_BYTES


def read_rows(data: Any, rows: Tensor | slice) -> Tensor:
    """Read some rows of an array or a tensor.

    They may be a view of it, which must not be written.
    """
    if isinstance(rows, slice):
        return as_tensor("The file", data[rows])
    is_tensor = isinstance(data, Tensor)
    return as_tensor(
        "The file", data.index_select(0, rows.cpu()) if is_tensor else data[rows.cpu().numpy()]
    )


def _room() -> float:
    """Give the bytes that a `Spool` may take."""
    return max(HELD_BYTES, _DISK_SHARE * shutil.disk_usage(tempfile.gettempdir()).free)


class Spool:
    """A table that is joined from pieces: in memory while small, and then in a temporary file."""

    def __init__(self) -> None:
        self._held: list[Tensor] = []
        self._file: IO[bytes] | None = None
        self._rows = self._bytes = 0
        self._room = float(HELD_BYTES)

    def add(self, piece: Tensor) -> None:
        self._held.append(piece.detach().to("cpu", copy=True).contiguous())
        self._like, self._rows = self._held[-1][:0].clone(), self._rows + len(piece)
        self._bytes += piece.nbytes
        if self._file is None and self._bytes > HELD_BYTES:
            self._file, self._room = tempfile.TemporaryFile(), _room()  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        if self._bytes > self._room:
            raise NoRoom(f"{tempfile.gettempdir()} is too small, so set TMPDIR to a larger folder")
        while self._file is not None and self._held:
            self._file.write(self._held.pop(0).view(-1).view(torch.uint8).numpy().data)

    def table(self) -> Tensor:
        """Give the joined pieces, on the host. Any file lasts as long as this tensor does."""
        if self._file is None:
            return torch.cat(self._held)
        self._file.flush()
        memory = mmap.mmap(self._file.fileno(), 0)
        return torch.frombuffer(memory, dtype=self._like.dtype).view(-1, *self._like.shape[1:])
