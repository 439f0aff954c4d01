"""A run on a loader's batches as they come, until its first pass shows a better way.

If its rows repeat, a head or a small model goes on to its solver. If they are sorted, a net starts
again on shuffled ones.
"""

from functools import partial
from typing import Any, NamedTuple

from torch import Tensor

from torch_alas.core.mapped import Spool
from torch_alas.core.messages import LOG
from torch_alas.core.parameters import FlatParameters
from torch_alas.core.records import saved
from torch_alas.run.interface import Progress, Stepper, Unshuffled
from torch_alas.supervised.choice import may_have_solver, needs_solver, stepper_for
from torch_alas.supervised.data.batch import Minibatch
from torch_alas.supervised.data.collecting import (
    Collected,
    Hasher,
    Shuffled,
    Unkept,
    collect,
    whole,
    without_padding,
)
from torch_alas.supervised.data.conforming import Conformer
from torch_alas.supervised.data.inputs import Inputs
from torch_alas.supervised.data.loading import Source, Streamed
from torch_alas.supervised.data.packing import users_loss
from torch_alas.supervised.data.preparation import prepare
from torch_alas.supervised.data.stream import FirstPass, Stream
from torch_alas.supervised.guided import GuidedState, GuidedStepper
from torch_alas.supervised.heads.detection import Head, find_head
from torch_alas.supervised.setting import FitSetting

_PATIENCE = 4096  # A solver waits so many steps for the end of a pass of unknown length.
_SORTED = "The loader gives its rows sorted by their targets, so a model would forget the first."
_SHUFFLE = "Shuffle them, as with shuffle=True, or pass the dataset itself."


@saved
class StreamState(NamedTuple):
    """The steps on batches, and then any on tables.

    Attributes:
        is_waiting: A solver will take over if the first pass ends, and its rows repeat.
        is_shuffled: The rows have turned out to be sorted, so each pass is shuffled.
        solver, is_in_order: Its state, and whether the tables have the same order in any run.
    """

    guided: GuidedState
    is_waiting: bool
    is_shuffled: bool = False
    solver: Any = None
    is_in_order: bool = False

    @property
    def chosen(self) -> float:
        return getattr(self.solver or self.guided, "chosen", 0.0)


class StreamStepper(Stepper[StreamState]):
    """The steps on a loader's batches.

    Before a head, the frozen layers run once for each row that is drawn.
    """

    def __init__(self, source: Source, conformer: Conformer, setting: FitSetting) -> None:
        self._source = source
        self._setting = setting
        self._ranks = conformer.first.ranks
        parameters = FlatParameters(setting.groups)
        first, *_ = source.ahead(0, 0)[0]
        self._like = parameters.tensors[0]
        self._has_solver = may_have_solver(setting.groups)
        task = conformer.first
        self._through = _unchanged
        head = find_head(task, parameters) if self._has_solver else None
        if head is not None and self._ranks.any(head.features is not task.x.tables[0]):
            self._through = partial(_features, head, conformer, parameters)
            loss_fn = users_loss(task.loss_fn)
            conformer = Conformer(
                head.alone(), loss_fn, self._through(first), self._like, self._ranks
            )
        self._has_solver = head is not None or needs_solver(setting.groups, parameters)
        self._task = conformer.first
        self._first_pass = FirstPass(Hasher(first), Spool() if self._has_solver else None)
        self._first_pass.has_ended = not (self._has_solver or isinstance(source, Streamed))
        joins = self._has_solver and self._through is _unchanged
        self._stream = Stream(source, conformer, self._through, joins, self._first_pass)
        self._guided = GuidedStepper(self._stream, self._task, setting, "validation")
        self._solver: Stepper[Any] | None = None

    def start(self) -> StreamState:
        return StreamState(GuidedState(), self._has_solver)

    def verdict(self, state: StreamState) -> str:
        return self._solver.verdict(state.solver) if self._solver else state.guided.reason

    def finish(self, state: StreamState) -> None:
        if state.solver is None:
            self._guided.finish(state.guided)
            if self._first_pass.order.is_sorted and not state.is_shuffled:
                self._setting.warner.tell(
                    {"sorted": f"ALAS's fit has ended within the first pass. {_SORTED} {_SHUFFLE}"}
                )
        elif self._solver is not None:
            self._solver.finish(state.solver)

    def step(self, state: StreamState) -> tuple[Progress, StreamState]:
        before = state
        state = self._reviewed(state)
        if self._solver is not None:
            progress, solver = self._solver.step(state.solver)
            return progress._replace(is_early=before.solver is None), state._replace(solver=solver)
        first_pass = self._first_pass
        is_early = first_pass.order.may_be_sorted and not (
            first_pass.has_ended or state.is_shuffled
        )
        is_early = self._ranks.any(is_early)
        try:
            if state.is_waiting:
                progress, guided = self._guided.plain_step(state.guided)
            else:
                progress, guided = self._guided.step(state.guided, is_early)
        except Unkept as error:
            raise Unshuffled(f"{_SORTED} fit cannot shuffle them, as {error}. {_SHUFFLE}") from None
        return progress._replace(is_early=is_early), state._replace(guided=guided)

    def _reviewed(self, state: StreamState) -> StreamState:
        """Act on what the first pass has shown, on all the ranks."""
        first_pass = self._first_pass
        source = self._source
        if state.solver is not None:
            return state if self._solver else self._resumed(state)
        if state.is_waiting and self._ranks.all(first_pass.has_ended):
            assert first_pass.hashes is not None
            read = partial(
                collect, source, first_pass.hasher, first_pass.hashes.table(), self._through
            )
            state = self._on_tables(state._replace(is_waiting=False), read)
        elif state.is_waiting and state.guided.net.optimizer.steps >= _PATIENCE:
            may_end = first_pass.rows <= (source.size or 0) or first_pass.order.is_sorted
            state = state._replace(is_waiting=self._ranks.any(may_end))
        if state.is_waiting or state.solver is not None:
            return state
        first_pass.hashes = None
        is_sorted = first_pass.order.is_sorted and bool(first_pass.has_ended or source.size)
        if not state.is_shuffled and self._ranks.any(is_sorted):
            LOG.info("The loader's rows are sorted, so the run starts again on shuffled ones.")
            trained = self._setting.trained
            trained.write(trained.read_first())
            state = StreamState(GuidedState(), is_waiting=False, is_shuffled=True)
        if state.is_shuffled and self._stream.source is source and isinstance(source, Streamed):
            self._stream = self._stream.on(Shuffled(source))
            self._guided = GuidedStepper(self._stream, self._task, self._setting, "validation")
        return state

    def _resumed(self, state: StreamState) -> StreamState:
        found = self._on_tables(
            state._replace(solver=None), partial(whole, self._source, self._through)
        )
        is_same = (
            state.is_in_order and found.is_in_order and type(found.solver) is type(state.solver)
        )
        return state if is_same else found

    def _on_tables(self, state: StreamState, read: Any) -> StreamState:
        try:
            found: Collected | None = read()
        except Unkept as error:
            LOG.info("The rows cannot be kept, as %s.", error)
            found = None
        self._stream.begin_pass()
        if not self._ranks.all(found) or found is None:
            LOG.info("The rows are not the same in each pass, so no solver takes over.")
            return state
        task = self._task
        rows = without_padding(found, self._source, self._ranks)
        tables = prepare(task.model, users_loss(task.loss_fn), rows, self._like, self._ranks)
        LOG.info("The %d rows repeat, so they are now kept.", tables.total)
        self._solver = stepper_for(tables, self._setting)
        is_in_order = self._ranks.all(found.is_in_order)
        return state._replace(solver=self._solver.start(), is_in_order=is_in_order)


def _unchanged(batch: Minibatch) -> Minibatch:
    return batch


def _features(
    head: Head, conformer: Conformer, parameters: FlatParameters, batch: Minibatch
) -> Minibatch:
    features: Tensor = head.features_of(conformer.inputs(batch), parameters)
    return batch._replace(x=Inputs((features,)))
