"""``checkpoint=path``: going on from the file, and when it is written."""

import os
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from torch_alas.core.messages import LOG, Warner
from torch_alas.core.pace import is_check_due
from torch_alas.core.records import plain
from torch_alas.report import History
from torch_alas.run.checkpoint_file import START_AGAIN, CheckpointFile
from torch_alas.run.identity import Identity, RunInputs
from torch_alas.run.signals import undisturbed
from torch_alas.run.snapshot import Run, Snapshot
from torch_alas.run.weights import Trained

_Upgrade = Callable[[Run, Run, Snapshot, bool], Run]
_WAIT = 100  # Times the last write's cost, so that writing takes about 1% of the run.
_NOT_WRITTEN = (
    "ALAS could not write the checkpoint {path} ({error}). It holds an earlier step, and training "
    "goes on."
)


class _Moment(NamedTuple):
    """The run after a whole step. The ``history`` may have grown beyond its ``steps`` since."""

    identity: Identity
    run: Run
    snapshot: Snapshot
    history: History
    steps: int


class Checkpoint:
    """The saving and resuming of one run. Leaving it as a context, in any way, writes the file.

    It always writes the latest `_Moment`, so a step that is half done cannot reach the file. A run
    in an older format goes through any ``upgrade``.
    """

    def __init__(
        self,
        file: CheckpointFile,
        call: RunInputs,
        trained: Trained,
        upgrade: _Upgrade | None = None,
    ) -> None:
        self._upgrade = upgrade
        self._file = file
        self._call = call
        self._trained = trained
        self._ranks = trained.ranks
        self._owner = os.getpid()
        self._warner = Warner()
        self._due = 0.0
        self._latest: _Moment
        self._written: _Moment | None = None

    def open(self, fresh: Run, resume: Callable[[Any], None]) -> tuple[Run, History]:
        """Give the run in the file, to which the model is then set, or else the ``fresh`` one."""
        started = time.perf_counter()
        path = self._file.path
        if self._file.part is None:
            identity = Identity.of(self._call, self._trained)
            self._latest = _Moment(identity, fresh, identity.start, History(), 0)
            self.write(must_succeed=True)  # A bad path fails now, and not hours later.
            return fresh, self._latest.history
        identity, run, snapshot, history = self._file.unpacked(self._trained.tensors[0].device)
        self._due = time.perf_counter() + _WAIT * (time.perf_counter() - started)
        other = identity.difference(self._call, self._trained, snapshot)
        is_old = self._file.version < 3
        # Older releases ordered a loader's rows in another way, and left frozen layers in training.
        modes = self._trained.modes
        is_rough = is_old and self._ranks.any(
            other and (self._call.is_loader or (modes and modes.has_changed))
        )
        if is_rough:
            other = identity.difference(self._call, self._trained, snapshot, is_rough=True)
        if other:
            raise ValueError(f"The checkpoint {path} was saved for {other}. {START_AGAIN}")
        self._ranks.check()
        if is_rough:
            identity = identity.renewed(self._call, self._trained)
        identity = identity.completed(self._call, self._trained, snapshot)
        if is_old and self._upgrade:
            run = self._upgrade(run, fresh, snapshot, is_rough)
        resume(run.stepper)
        snapshot.restore(self._trained)
        self._latest = self._written = _Moment(identity, run, snapshot, history, len(history))
        LOG.info("Going on from step %d of %s.", len(history), path)
        return run, history

    def note(self, run: Run, history: History) -> None:
        """Take a snapshot after a whole step, and write it if that is due."""
        if os.getpid() != self._owner:
            return
        moment = _Moment(
            self._latest.identity, run, Snapshot.of(self._trained), history, len(history)
        )
        # The exchange comes first, so that all the ranks have this step or none has.
        is_due = self._ranks.any(not self._ranks.rank and time.perf_counter() >= self._due)
        self._latest = moment
        if is_check_due(moment.steps):
            self._mark()
        if is_due:
            self.write()

    def write(self, must_succeed: bool = False) -> None:
        """Write the latest moment. Unless it ``must_succeed``, a failure is only a warning."""
        started = time.perf_counter()
        latest = self._latest
        with undisturbed():
            if not self._ranks.any(not self._ranks.rank and latest is not self._written):
                return
            own = plain(
                {"identity": latest.identity, "run": latest.run, "snapshot": latest.snapshot}
            )
            parts = self._ranks.gather_first((latest.steps, own))
            try:
                if {steps for steps, _ in parts} == {latest.steps}:
                    self._file.write([part for _, part in parts], latest.history[: latest.steps])
                    self._written = latest
            except (OSError, RuntimeError) as error:  # Torch reports a full disk as the latter.
                if must_succeed:
                    raise
                self._warner.tell({"write": _NOT_WRITTEN.format(path=self._file.path, error=error)})
        self._due = time.perf_counter() + _WAIT * (time.perf_counter() - started)

    def __enter__(self) -> None:
        self._first_steps = self._latest.steps

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if os.getpid() != self._owner:  # A forked child has only an old copy of the run.
            return
        if error is not None:
            with suppress(RuntimeError):  # Another rank may be dead.
                self._ranks.regroup(error)
                self.write()
            return
        try:
            if self._latest.steps > self._first_steps:
                self._mark()
        finally:
            self.write()

    def _mark(self) -> None:
        identity = self._latest.identity.marked(self._call, self._trained, self._latest.snapshot)
        self._latest = self._latest._replace(identity=identity)
