"""``checkpoint=path``: when the file is written, and what it holds."""

import os
import signal
import threading
import time
import zipfile
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from torch_alas.core.messages import LOG, Warner
from torch_alas.core.records import plain, restored
from torch_alas.report import FitRecord, History, StepKind, StepStatus
from torch_alas.training.identity import Call, Identity
from torch_alas.training.snapshot import Run, Snapshot
from torch_alas.training.weights import Trained

# It rises with each change to a record that is marked `saved`, and the older must still be read.
FORMAT_VERSION = 1
_FORMAT = "torch_alas run"
_WAIT = 100  # Times the last write's cost, so that writing takes about 1% of the run.
_START_AGAIN = "It has been left as it is. Delete it to start again, or pass another path."
_NOT_WRITTEN = (
    "ALAS could not write the checkpoint {path} ({error}). It holds an earlier step, and training "
    "goes on."
)


class Checkpoint:
    """Within it as a context, SIGTERM writes the file, and so does leaving in any way.

    What it writes is always the latest snapshot, so a step that is half done cannot reach the file.
    Rank 0 alone reads and writes it, with a part for each rank. So ranks write only together, which
    an error on one of them rules out.
    """

    def __init__(self, path: Any, call: Call, trained: Trained) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file's path, and not a {type(path).__name__}.")
        self._path, self._call, self._trained = Path(path).expanduser().resolve(), call, trained
        self._warner, self._due, self._is_writing, self._team = Warner(), 0.0, False, trained.team
        self._latest: tuple[Run, Snapshot, History, int]
        self._written: object = None
        self._handler: Any = None  # SIGTERM's, before this took it over.
        self._signal: tuple[int, Any] | None = None  # One that came during a write.

    @staticmethod
    def of(path: Any, call: Call, trained: Trained) -> "Checkpoint | None":
        """At rank 0's ``path``, if it has one."""
        path = trained.team.first(path)
        return None if path is None else Checkpoint(path, call, trained)

    def open(self, fresh: Run, resume: Callable[[Any], None]) -> tuple[Run, History]:
        """The run in the file, to which the model is then set, or else the ``fresh`` one."""
        started, team = time.perf_counter(), self._team
        contents = team.first(None if team.rank or not self._path.exists() else _read(self._path))
        if contents is None:
            self._identity, history = Identity.of(self._call, self._trained), History()
            self._latest = fresh, self._identity.start, history, 0
            if not team.rank:
                self._path.parent.mkdir(parents=True, exist_ok=True)
            self._write(lambda save: save())  # A bad path fails now, and not hours later.
            return fresh, history
        self._identity, run, snapshot, history = _unpacked(contents, self._path, self._trained)
        self._due = time.perf_counter() + _WAIT * (time.perf_counter() - started)
        if other := self._identity.difference(self._call, self._trained, snapshot):
            raise ValueError(f"The checkpoint {self._path} was saved for {other}. {_START_AGAIN}")
        team.check()
        resume(run.stepper)
        snapshot.restore(self._trained)
        self._latest = self._written = run, snapshot, history, len(history)
        LOG.info("Going on from step %d of %s.", len(history), self._path)
        return run, history

    def note(self, run: Run, history: History) -> None:
        """Take a snapshot after a whole step, and write it if that is due."""
        self._latest = run, Snapshot.of(self._trained), history, len(history)
        if self._team.any(not self._team.rank and time.perf_counter() >= self._due):
            self.write()

    def write(self) -> None:
        """The latest snapshot. If the file cannot be written, there is a warning."""
        self._is_writing = True
        try:
            self._write(self._attempt)
        finally:
            self._is_writing, waiting, self._signal = False, self._signal, None
            if waiting:
                self._on_signal(*waiting)

    def __enter__(self) -> None:
        handler = signal.getsignal(signal.SIGTERM)
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and self._team.size == 1 and (callable(handler) or handler is signal.SIG_DFL):
            self._handler = signal.signal(signal.SIGTERM, self._on_signal)

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            if kind is None or self._team.size == 1:
                self.write()
        finally:
            if self._handler is not None:
                signal.signal(signal.SIGTERM, self._handler)

    def _on_signal(self, number: int, frame: Any) -> None:
        """Write the file, and then let the signal do what it would have done."""
        if self._is_writing:
            self._signal = number, frame
            return
        self.write()
        if callable(self._handler):
            self._handler(number, frame)
        else:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    def _attempt(self, save: Callable[[], None]) -> None:
        try:
            save()
        except (OSError, RuntimeError) as error:  # Torch reports a full disk as the latter.
            self._warner.tell({"write": _NOT_WRITTEN.format(path=self._path, error=error)})

    def _write(self, attempt: Callable[[Callable[[], None]], None]) -> None:
        if not self._team.any(not self._team.rank and self._latest is not self._written):
            return
        started, latest = time.perf_counter(), self._latest
        run, snapshot, history, steps = latest
        own = plain({"identity": self._identity, "run": run, "snapshot": snapshot})
        first, *others = self._team.gather(own)

        def save() -> None:
            contents = first | {"format": _FORMAT, "version": FORMAT_VERSION, "others": others}
            _replace(self._path, contents | {"history": _columns(history[:steps])})
            self._written = latest

        if not self._team.rank:
            attempt(save)
        self._due = time.perf_counter() + _WAIT * (time.perf_counter() - started)


def _replace(path: Path, contents: dict[str, Any]) -> None:
    """Atomically, so that a kill at any moment leaves the old file or the new one."""
    partial, had_sums = (
        path.with_name(path.name + ".partial"),
        torch.serialization.get_crc32_options(),
    )
    try:
        torch.serialization.set_crc32_options(True)
        with partial.open("wb") as file:
            torch.save(contents, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        torch.serialization.set_crc32_options(had_sums)
        partial.unlink(missing_ok=True)


def _unreadable(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"The checkpoint {path} is damaged, or was not written by fit or solve "
        f"({type(error).__name__}). {_START_AGAIN}"
    )


def _read(path: Path) -> dict[str, Any]:
    if path.is_dir():
        raise ValueError(f"checkpoint must be a file's path, but {path} is a folder.")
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
    return contents


def _unpacked(
    contents: dict[str, Any], path: Path, trained: Trained
) -> tuple[Identity, Run, Snapshot, History]:
    """This rank's part."""
    parts, device = [contents, *contents.get("others", ())], trained.tensors[0].device
    if len(parts) != trained.team.size:
        raise ValueError(
            f"The checkpoint {path} was saved by {len(parts)} rank(s), but this run has "
            f"{trained.team.size}. {_START_AGAIN}"
        )
    try:
        own = [parts[trained.team.rank][name] for name in ("identity", "run", "snapshot")]
        identity, run, snapshot = restored(own, device)
        return identity, run, snapshot, _history(contents["history"])
    except (KeyError, TypeError, ValueError) as error:
        raise _unreadable(path, error) from error


def _columns(records: list[FitRecord]) -> dict[str, list[Any]]:
    columns = {f.name: [getattr(record, f.name) for record in records] for f in fields(FitRecord)}
    return columns | {name: list(map(str, columns[name])) for name in ("kind", "status")}


def _history(columns: dict[str, list[Any]]) -> History:
    names = {"kind": map(StepKind, columns["kind"]), "status": map(StepStatus, columns["status"])}
    rows = zip(*(columns | names).values(), strict=True)
    return History(FitRecord(**dict(zip(columns, row, strict=True))) for row in rows)
