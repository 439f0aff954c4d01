"""A run's file: its lock, its format, and its atomic replacement."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import torch

from torch_alas.core.ranks import Ranks
from torch_alas.core.records import restored
from torch_alas.report import FitRecord, History, StepKind, StepStatus

# It rises with each change to a record that is marked `saved`, and the older must still be read.
FORMAT_VERSION = 3
_FORMAT = "torch_alas run"
_RECORDS = "identity", "run", "snapshot"  # Each rank has its own.
START_AGAIN = "It has been left as it is. Delete it to start again, or pass another path."


class CheckpointFile(NamedTuple):
    """A path that this run alone may write.

    Attributes:
        part: What the file held for this rank, or None if there was no file.
        first_version: The format in which the run began. A run keeps the problem that it began on.
        version: The format in which the file was written.
    """

    path: Path
    part: dict[str, Any] | None = None
    first_version: int = FORMAT_VERSION
    version: int = FORMAT_VERSION

    def unpacked(self, device: torch.device) -> tuple[Any, Any, Any, History]:
        """Give the saved identity, run, snapshot and history."""
        assert self.part is not None
        try:
            identity, run, snapshot = restored([self.part[name] for name in _RECORDS], device)
            return identity, run, snapshot, _history(self.part["history"])
        except (KeyError, TypeError, ValueError) as error:
            raise _unreadable(self.path, error) from error

    def write(self, parts: list[dict[str, Any]], records: list[FitRecord]) -> None:
        """Write each rank's part, so that a kill at any moment leaves the old file or the new."""
        first, *others = parts
        header = {"format": _FORMAT, "version": FORMAT_VERSION, "began": self.first_version}
        contents = first | header | {"others": others, "history": _columns(records)}
        partial = self.path.with_name(self.path.name + ".partial")
        had_sums = torch.serialization.get_crc32_options()
        try:
            torch.serialization.set_crc32_options(True)
            with partial.open("wb") as file:
                torch.save(contents, file)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(self.path)
        finally:
            torch.serialization.set_crc32_options(had_sums)
            partial.unlink(missing_ok=True)


@contextmanager
def claimed(path: Any, ranks: Ranks) -> Iterator[CheckpointFile | None]:
    """Lock and read the file at rank 0's ``path``, if it has one. Rank 0 alone touches it."""
    path = ranks.first(path)
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file's path, and not a {type(path).__name__}.")
    path = Path(path).expanduser().resolve()
    with ExitStack() as stack:
        files = None
        if not ranks.rank:
            stack.enter_context(_locked(path))
            files = (
                _read(path, ranks.size) if path.exists() else [CheckpointFile(path)] * ranks.size
            )
        yield ranks.scatter(files)


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if path.is_dir():
        raise ValueError(f"checkpoint must be a file's path, but {path} is a folder.")
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.with_name(path.name + ".lock"), timeout=0)
    try:
        if os.access(path.parent, os.W_OK):  # A finished run may be read from anywhere.
            lock.acquire()
    except filelock.Timeout:
        raise RuntimeError(
            f"The checkpoint {path} is in use by another job. Wait for that to end, or give each "
            "job a path of its own. The ranks of one job need a DDP model or process_group."
        ) from None
    owner = os.getpid()
    try:
        yield
    finally:
        if os.getpid() == owner:  # A forked child shares the lock.
            lock.release()


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is damaged, or was not written by fit or solve "
        f"({type(error).__name__}). {START_AGAIN}"
    )


def _read(path: Path, count: int) -> list[CheckpointFile]:
    """Give each rank's view of the file."""
    with path.open("rb") as file:
        try:
            if zipfile.ZipFile(file).testzip():  # Torch writes checksums, but does not read them.
                raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
            is_newer = {_FORMAT: contents["version"] > FORMAT_VERSION}[contents["format"]]
        except Exception as error:
            raise _unreadable(path, error) from error
    if is_newer:
        raise ValueError(
            f"The checkpoint {path} has format version {contents['version']}, but this torch_alas "
            f"reads up to version {FORMAT_VERSION}. Upgrade torch_alas to go on from it."
        )
    parts = [contents, *contents.pop("others", ())]
    if any(part["run"]["fields"]["stepper"]["record"] == "SolveState" for part in parts[1:]):
        del parts[1:]  # Before format 3, each rank of `solve` saved the same state.
    if len(parts) != count:
        raise ValueError(
            f"The checkpoint {path} was saved by {len(parts)} rank(s), but this run has {count}. "
            f"{START_AGAIN}"
        )
    shared = {"history": contents.get("history", {})}
    versions = contents.get("began", 1), contents["version"]
    return [CheckpointFile(path, part | shared, *versions) for part in parts]


def _columns(records: list[FitRecord]) -> dict[str, list[Any]]:
    columns = {f.name: [getattr(record, f.name) for record in records] for f in fields(FitRecord)}
    return columns | {name: list(map(str, columns[name])) for name in ("kind", "status")}


def _history(columns: dict[str, list[Any]]) -> History:
    names = {"kind": map(StepKind, columns["kind"]), "status": map(StepStatus, columns["status"])}
    rows = zip(*(columns | names).values(), strict=True)
    return History(FitRecord(**dict(zip(columns, row, strict=True))) for row in rows)
