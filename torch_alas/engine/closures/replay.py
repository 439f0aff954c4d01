"""A closure's side effects, random draws and buffer updates, made to happen once a step."""

import random
import re
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any, NamedTuple

import numpy
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from torch_alas.core.internals import TorchDispatchMode
from torch_alas.engine.closures import kernels, wrappers

# These are the states of torch's generators, on the host and on a device.
Random = tuple[Tensor, Tensor | None]
# Torch warns that a global hook sees a compiled wrapper as well as its module. Ours does not mind.
_COMPILE_WARNING = re.compile(r"Using `torch\.compile\(module\)` when there are global hooks", re.I)
_CONSTANT_DRAWS = {"bernoulli": 1} | dict.fromkeys(
    ("exponential", "normal", "rand", "rand_like", "randn", "randn_like", "uniform"), 0.5
)


class _Buffer(NamedTuple):
    """The tensor that a module held under a name, and a copy of its values."""

    module: nn.Module
    name: str
    tensor: Tensor | None
    values: Tensor | None

    @staticmethod
    def save(module: nn.Module, name: str) -> "_Buffer":
        tensor = module._buffers[name]
        if tensor is None or tensor.layout != torch.strided or nn.parameter.is_lazy(tensor):
            return _Buffer(module, name, tensor, None)
        return _Buffer(module, name, tensor, tensor.detach().clone())

    def restore(self) -> None:
        if self.module._buffers[self.name] is not self.tensor:
            self.module._buffers[self.name] = self.tensor
        if self.tensor is None or self.values is None:
            return
        if self.tensor.shape == self.values.shape:
            self.tensor.detach().copy_(self.values)
        else:
            self.tensor.data = self.values.clone()

    def differs(self) -> Tensor | bool:
        """Compare by value, since batch norm updates its statistics without a version bump."""
        if self.module._buffers[self.name] is not self.tensor:
            return True
        if self.tensor is None or self.values is None:
            return False
        return self.tensor.shape != self.values.shape or (self.tensor != self.values).any()


def _changed(buffers: list[_Buffer]) -> list[_Buffer]:
    """Find the buffers that have changed, with one wait for the device."""
    flags = [buffer.differs() for buffer in buffers]
    pending = [flag for flag in flags if isinstance(flag, Tensor)]
    answers = torch.stack([f.to(pending[0].device) for f in pending]).tolist() if pending else []
    return list(compress(buffers, (answers.pop(0) if torch.is_tensor(f) else f for f in flags)))


def read_random(device: torch.device) -> Random:
    backend: Any = getattr(torch, device.type, None)
    on_device = backend.get_rng_state(device) if hasattr(backend, "get_rng_state") else None
    return torch.get_rng_state(), on_device


def write_random(states: Random, device: torch.device) -> None:
    torch.set_rng_state(states[0])
    if states[1] is not None:
        getattr(torch, device.type).set_rng_state(states[1], device)


class SavedStreams:
    """The present states of torch's, Python's and NumPy's global generators."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._torch = read_random(device)
        self._python = random.getstate()
        self._numpy = numpy.random.get_state()

    def restore(self) -> None:
        write_random(self._torch, self._device)
        random.setstate(self._python)
        numpy.random.set_state(self._numpy)


class Replay:
    """The random streams and buffers that a closure's first call saw, for its later calls.

    Unless it ``keeps_kernels``, it prepares the modules that it meets for a second derivative.

    Attributes:
        modules: Those that have run.
    """

    def __init__(self, device: torch.device, keeps_kernels: bool = False) -> None:
        self._device = device
        self._keeps_kernels = keeps_kernels
        self.modules: list[nn.Module] = []
        self._random_start = self._random_end = read_random(device)
        self._modules: set[int] = set()
        self._saved: list[_Buffer] = []
        self._before: list[_Buffer] = []
        self._after: list[_Buffer] | None = None
        self.wrappers: dict[DistributedDataParallel, dict[str, bool]] = {}

    @contextmanager
    def first_call(self) -> Iterator[None]:
        """Watch a closure's first call. Buffers keep the updates of the first closure watched."""
        thread = threading.get_ident()

        def notice(module: nn.Module, inputs: tuple[Any, ...]) -> None:
            if threading.get_ident() != thread:
                return
            if isinstance(module, nn.SyncBatchNorm) and not self._keeps_kernels:
                wrappers.refuse_shared_statistics(module, inputs)
            if id(module) not in self._modules:
                self._save(module)
            if isinstance(module, DistributedDataParallel):  # Each no_sync() turns it back on.
                self.wrappers[module] = self.wrappers.get(module, {}) | wrappers.quieten(module)

        if ("ignore", _COMPILE_WARNING, UserWarning, None, 0) not in warnings.filters:
            warnings.filterwarnings("ignore", _COMPILE_WARNING.pattern, UserWarning)
        if self._after is not None:
            self._restore(self._random_end)
        try:
            with register_module_forward_pre_hook(notice):
                yield
        finally:
            self._random_end = read_random(self._device)
            self._before += [b for b in _changed(self._saved) if not self._tracks(b)]
            if self._after is None:
                self._after = [_Buffer.save(old.module, old.name) for old in self._before]

    @property
    def changed(self) -> list[tuple[nn.Module, str]]:
        """Give the modules and names of the buffers that the first call changed."""
        return [(buffer.module, buffer.name) for buffer in self._before]

    def had_effects(self) -> bool:
        states = zip(self._random_start, self._random_end, strict=True)
        return bool(self._before) or any(a is not None and not a.equal(b) for a, b in states)  # type: ignore[arg-type]

    def rewind(self) -> None:
        """Go back to just before the first call."""
        self._restore(self._random_start)

    def finish(self, keep_buffers: bool) -> None:
        """Leave the world as after one call, or with its buffers as before any."""
        self._restore(self._random_end)
        if keep_buffers:
            for buffer in self._after or []:
                buffer.restore()
        for wrapper, flags in self.wrappers.items():
            vars(wrapper).update(flags)

    def _tracks(self, buffer: _Buffer) -> bool:
        return any(buffer is known for known in self._before)

    def _save(self, module: nn.Module, is_hidden: bool = False) -> None:
        self._modules.add(id(module))
        self.modules.append(module)
        if module._buffers:
            names = module._buffers.keys()  # A scripted module's cannot be iterated over.
            self._saved += [_Buffer.save(module, name) for name in names]
        # No mode sees inside a script.
        is_scripted_cell = getattr(module, "original_name", None) in ("LSTM", "GRU", "RNN")
        if (isinstance(module, nn.RNNBase) or is_scripted_cell) and not self._keeps_kernels:
            kernels.leave_cudnn()
        if isinstance(module, torch.jit.ScriptModule | torch.fx.GraphModule) or is_hidden:
            # No hook sees inside these.
            for child in module.children():
                if id(child) not in self._modules:
                    self._save(child, is_hidden=True)

    def _restore(self, states: Random) -> None:
        write_random(states, self._device)
        for buffer in self._before:
            buffer.restore()


class without_noise(TorchDispatchMode):
    """A mode in which dropout keeps everything, and other random numbers are constants."""

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: Any = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        name = func.overloadpacket.__name__.rstrip("_")
        if name == "native_dropout":
            return args[0].clone(), result[1].fill_(True)
        return result.fill_(_CONSTANT_DRAWS[name]) if name in _CONSTANT_DRAWS else result


@contextmanager
def probing(device: torch.device) -> Iterator[Callable[[], bool]]:
    """Every call of the user's code outside a step is made within this.

    It runs on a step's kernels, and the buffers and the random streams are put back afterwards.
    Yields a function that says, after the block, whether there was anything to put back.
    """
    replay = Replay(device)
    try:
        with kernels.plain_flags(), replay.first_call():
            yield replay.had_effects
    finally:
        replay.finish(keep_buffers=False)
        replay.rewind()
