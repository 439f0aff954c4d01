"""A closure's gradient on all the ranks, and its loss at trial points."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_alas.core import foreach
from torch_alas.core.devices import narrow, widen
from torch_alas.engine.closures import wrappers
from torch_alas.engine.closures.buffers import SavedBuffers
from torch_alas.engine.closures.native import NativeCall
from torch_alas.engine.closures.replay import SavedStreams
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.closures.trials import TrialErrors
from torch_alas.engine.objective.ranks import BatchRanks
from torch_alas.engine.whitened.job import Job
from torch_alas.engine.whitened.weights import NetParameters

_EVEN = 1 + 1e-6  # Weights count as equal if their mean square is within this of their mean's.


class Sample:
    """One batch, for the length of a step.

    Attributes:
        buffers: The buffers, as the step found them.
        calls: How often the closure has run.
        is_normalised: Batch normalisation is in training mode, on some rank.
        unclipped: With trials, the gradient's norm before the closure could change it.
    """

    def __init__(
        self,
        closure: Closure,
        weights: NetParameters,
        job: Job,
        ranks: BatchRanks,
        has_trials: bool,
    ) -> None:
        self._closure = closure
        self._weights = weights
        self._ranks = ranks
        self._survey = job.survey
        self._wrapper = job.wrapper
        self._tensors = weights.flat.tensors
        self._streams = SavedStreams(weights.flat.device) if has_trials else None
        self._is_shared: bool | None = None  # Whether DDP's own all-reduce averages the gradients.
        self.buffers = SavedBuffers(job.survey)
        self.errors = TrialErrors()
        self.calls = 0
        self.calls_backward = False
        self.is_normalised = any(norm.training for norm in job.survey.norms)
        self.unclipped: Tensor | None = None

    def loss_and_gradient(self) -> Tensor | None:
        """Give the loss, or None if there is none, and leave its gradient in ``.grad``."""
        loss = self._on_all_ranks()
        if self._streams is None or loss is None:
            return loss
        # A CUDA graph's next run, as in a trial, overwrites the tensors that it gave.
        dense = [p for p in self._tensors if p.grad is not None and not p.grad.is_sparse]
        gradients: list[Any] = [p.grad for p in dense]
        for parameter, gradient in zip(dense, foreach.copies(gradients), strict=True):
            parameter.grad = gradient
        return loss.clone()

    def _on_all_ranks(self) -> Tensor | None:
        if self.calls:
            self.buffers.restore()
        if self._streams is not None:  # This seeds cuDNN's dropout anew, as each trial will.
            self._streams.restore()
        for parameter in self._tensors:
            parameter.grad = None
        if self._ranks.group is None:
            return self._run()
        loss = failure = self._is_shared = None
        try:
            if self._wrapper is not None:
                wrappers.keep_buffers(self._wrapper)
            loss = self._run()
        except BaseException as error:
            failure = error
        if self._is_shared is None:
            self._meet(is_ready=False)
        return self._averaged(loss, failure)

    def loss(self, to_start: Callable[[], None]) -> Tensor:
        """Give the objective at the present weights, or NaN where the model is not defined there.

        An error that also comes after ``to_start`` has moved them back is the closure's own.
        """

        def at_start() -> None:
            to_start()
            self._repeat()

        def undefined() -> list[Tensor]:
            return [self._weights.flat.zeros() + torch.nan]

        def compute() -> list[Tensor] | None:
            if not self._ranks.weight:
                return None
            found = self.errors.attempt(self._repeat, at_start)
            return undefined() if found is None else [found.clone()]

        (mean,) = self._ranks.mean(compute, ()) or undefined()
        return self._weights.penalised(mean)

    def _run(self) -> Tensor | None:
        self._ranks.check_weight()
        self.calls += 1
        is_whole = self._wrapper is not None or self._survey.is_reentrant
        with torch.enable_grad():
            call = NativeCall(self._tensors, self._backward)
            call.run(self._closure, () if is_whole else self._tensors)
        self.calls_backward = bool(call.passes)
        return call.loss

    def _backward(self, loss: Tensor, backward: Callable[..., Any]) -> None:
        is_local = self._wrapper is None or not self._wrapper.require_backward_grad_sync
        if not is_local and self._is_shared is None:
            self._meet(is_ready=self._is_covered())
        if is_local or self._is_shared:
            backward()
        else:  # This way does not reach DDP's hooks.
            for parameter, part in zip(self._tensors, backward(self._tensors), strict=True):
                if part is not None:
                    parameter.grad = part if parameter.grad is None else parameter.grad + part
        is_final = self._ranks.group is None or self._is_shared
        if self._streams is not None and self._survey.passes and is_final:
            with torch.no_grad():
                self.unclipped = self._weights.norm(self._weights.gradients())

    def _meet(self, is_ready: bool) -> None:
        """DDP's own all-reduce serves if every rank ``is_ready`` for it, and all weigh the same."""
        ranks = self._ranks
        weight = ranks.weight if is_ready else 0.0
        own = widen(self._weights.flat.zeros()).new_tensor(
            [is_ready, weight, weight**2, self.is_normalised]
        )
        self._is_shared = False
        ready, total, squares, normalised = ranks.summed(lambda: [own], (4,))[0].tolist()
        is_even = 0 < squares * ranks.size <= _EVEN * total**2
        self._is_shared = ready == ranks.size and is_even
        self.is_normalised = normalised > 0

    def _is_covered(self) -> bool:
        """Say whether the wrapper averages every trained parameter, and not only its first ones."""
        return set(self._tensors) <= wrappers.reduced_parameters(self._wrapper)

    def _averaged(self, loss: Tensor | None, failure: BaseException | None) -> Tensor | None:
        flat = self._weights.flat

        def compute() -> list[Tensor] | None:
            if failure is not None:
                raise failure
            if loss is None:
                self._ranks.weight = 0.0
                return None
            if self._is_shared:
                return [loss]
            return [loss, flat.flatten([parameter.grad for parameter in self._tensors])]

        mean = self._ranks.mean(compute, *([()] if self._is_shared else [(), (flat.size,)]))
        if mean is None:
            return None
        if self._is_shared:
            wrappers.settle_buckets(self._wrapper)
        else:
            flat.write_grad(mean[1])
        return narrow(mean[0], flat.zeros())

    def _repeat(self) -> Tensor | None:
        """Run the closure as it ran first, but with no backward pass, and leave no trace."""
        assert self._streams is not None
        self.calls += 1
        gradients = [parameter.grad for parameter in self._tensors]

        def lend(*_: object) -> None:
            for parameter, gradient in zip(self._tensors, gradients, strict=True):
                parameter.grad = gradient

        # No backward pass frees a chunk's graph here, so a closure with several makes none.
        has_graph = self._survey.passes < 2 or self._survey.uses_derivatives
        buffers = SavedBuffers(self._survey)
        streams = SavedStreams(self._weights.flat.device)
        try:
            self.buffers.restore()
            self._streams.restore()
            for parameter in self._tensors:  # The closure's zero_grad must not reach them.
                parameter.grad = None
            with torch.set_grad_enabled(has_graph), wrappers.quietened(self._wrapper):
                return NativeCall(self._tensors, lend).run(self._closure).loss
        finally:
            lend()
            buffers.restore()
            streams.restore()
