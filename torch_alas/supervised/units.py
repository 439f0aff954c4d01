"""Training a net in standard units, while it holds weights for the units that its data has.

Whitened steps are sized by a layer's usual first weights, which suit inputs and outputs of about 1.
So for the length of a step, the first Linear layer standardises its inputs and the last one scales
its outputs, and their weights are changed to match.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_alas.core.internals import has_hooks
from torch_alas.core.messages import LOG
from torch_alas.core.records import saved
from torch_alas.core.rows import take
from torch_alas.engine.step.take import Groups
from torch_alas.supervised.data.task import Chunk, Task

# Whitening copes with any spread or offset between these.
_LARGE = 10
_SMALL = 0.02
_UNLIKE = 30  # And with columns whose spreads are within this factor.
_TRAINED = 0.1  # Weights that beat their own standard reading by this share are not first ones.


@saved
class Scale(NamedTuple):
    """A layer's place among the model's modules, and the mean and the spread of each column."""

    place: int
    mean: Tensor
    spread: Tensor


@saved
class Units(NamedTuple):
    """The standard units of a net's inputs and outputs.

    If it ``is_fresh``, the model's weights are first ones, and are taken as standard already.
    """

    inputs: Scale | None = None
    outputs: Scale | None = None
    is_fresh: bool = False

    def layers(self, model: nn.Module) -> list[Any]:
        modules = list(model.modules())
        return [modules[scale.place] for scale in (self.inputs, self.outputs) if scale]


def find_units(task: Task, groups: Groups) -> Units | None:
    """Give None if the data's units are ordinary, or if the model has no layer to convert."""
    tables = [take(table, task.all_rows) for table in task.x.tables]
    y = take(task.y, task.all_rows)
    has_odd_inputs = any(map(_is_odd, tables))
    has_odd_targets = _is_odd(y)
    if not (has_odd_inputs or has_odd_targets):
        return None
    layers = _free_layers(task.model, groups)
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []
    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(
                layer.register_forward_hook(lambda m, x, z: calls.append((m, x[0], z)))
            )
        output = task.quietly(lambda: task.output(task.all_rows))
    units = Units()
    if has_odd_inputs and calls and calls[0][1].dim() == 2:
        units = units._replace(inputs=_scale(layers, calls[0][0], calls[0][1].detach()))
    if has_odd_targets and calls and _predicts(task, calls[-1][2], output, y):
        columns = y.reshape(-1, calls[-1][2].shape[-1])
        units = units._replace(outputs=_scale(layers, calls[-1][0], columns, least=0))
    return _checked(task, units) if units.inputs or units.outputs else None


@contextmanager
def standardised(model: nn.Module, units: Units | None, is_lasting: bool = True) -> Iterator[None]:
    """Within this, the model is the same function of standard weights.

    Afterwards it has those weights in the data's units, unless there was an error or the change
    is not ``lasting``.
    """
    if units is None:
        yield
        return
    layers = units.layers(model)
    tensors = [each.detach() for layer in layers for each in layer.parameters()]
    before = [each.clone() for each in tensors]
    is_done = False
    try:
        with ExitStack() as hooks:
            if inputs := units.inputs:
                hook = layers[0].register_forward_pre_hook
                hooks.enter_context(hook(lambda _, x: (x[0] - inputs.mean) / inputs.spread))
            if outputs := units.outputs:
                hook = layers[-1].register_forward_hook
                hooks.enter_context(hook(lambda _, x, z: z * outputs.spread + outputs.mean))
            if not units.is_fresh:
                _to_standard(layers, units)
            yield
        _from_standard(layers, units)
        is_done = is_lasting
    finally:
        for tensor, values in () if is_done else zip(tensors, before, strict=True):
            tensor.copy_(values)


@torch.no_grad()
def _to_standard(layers: list[nn.Linear], units: Units) -> None:
    first = layers[0]
    last = layers[-1]
    if units.inputs:
        if first.bias is not None:
            first.bias.addmv_(first.weight, units.inputs.mean)
        first.weight *= units.inputs.spread
    if units.outputs:
        last.weight /= units.outputs.spread[:, None]
        if last.bias is not None:
            last.bias.sub_(units.outputs.mean).div_(units.outputs.spread)


@torch.no_grad()
def _from_standard(layers: list[nn.Linear], units: Units) -> None:
    first = layers[0]
    last = layers[-1]
    if units.outputs:
        last.weight *= units.outputs.spread[:, None]
        if last.bias is not None:
            last.bias.mul_(units.outputs.spread).add_(units.outputs.mean)
    if units.inputs:
        first.weight /= units.inputs.spread
        if first.bias is not None:
            first.bias.addmv_(first.weight, units.inputs.mean, alpha=-1)


def _free_layers(model: nn.Module, groups: Groups) -> dict[nn.Module, int]:
    """Give the places of the Linear layers whose weights' units nothing else depends on."""
    plain = [group for group in groups if not (group["weight_decay"] or group["bounds"])]
    trained = (p for group in plain for p in group["params"] if p.requires_grad)
    free = {p for p in trained if not has_hooks(p) and torch.finfo(p.dtype).bits >= 32}
    return {
        layer: place
        for place, layer in enumerate(model.modules())
        if type(layer) is nn.Linear and not has_hooks(layer) and free.issuperset(layer.parameters())
    }


def _is_odd(table: Tensor) -> bool:
    if not table.is_floating_point() or len(table) < 2 or not table.numel():
        return False
    columns = table.reshape(len(table), -1).float()
    size = columns.square().mean(0).max().sqrt().item()
    if not _SMALL < size < _LARGE:
        return 0 < size < math.inf
    if table.dim() > 2:  # The entries of an image or a sequence share their unit.
        return False
    return bool((_UNLIKE * columns.std(0)[_is_dense(columns)] < size).any())


def _is_dense(columns: Tensor) -> Tensor:
    """A column that mostly has one value, such as a flag, has no unit that its spread shows."""
    return (columns == columns.median(0)[0]).float().mean(0) < 0.5


def _scale(layers: dict[nn.Module, int], layer: Any, columns: Tensor, least: float = 1) -> Scale:
    columns = columns.to(layer.weight.dtype)
    mean = columns.mean(0) * (layer.bias is not None)
    spread = (columns - mean).square().mean(0).sqrt()
    reach = (columns - mean).abs().amax(0).clamp(min=least)
    spread = torch.where(_is_dense(columns), spread, reach)
    return Scale(layers[layer], mean, spread.where(spread > 0, 1))


def _predicts(task: Task, last: Tensor, output: Any, y: Tensor) -> bool:
    """Say whether the last layer's output is the model's, and should equal the targets."""
    is_alike = isinstance(output, Tensor) and output.numel() == last.numel() == y.numel()
    if not (is_alike and torch.equal(output.flatten(), last.flatten())):
        return False
    exact = y.reshape(output.shape).to(output.dtype)
    trials = (exact + share * exact.std() for share in (0, -0.1, 0.1))
    at, *beside = task.quietly(lambda: [task.loss(z, task.all_rows).item() for z in trials])
    return all(at < each for each in beside)


def _checked(task: Task, units: Units) -> Units | None:
    """A weight may be used outside its layer too, and then the loss changes with the units."""

    def loss(within: Units | None) -> float:
        with standardised(task.model, within, is_lasting=False):
            return task.value([Chunk(task.all_rows)])

    given, fresh = loss(None), loss(units._replace(is_fresh=True))
    if math.isfinite(given) and not math.isclose(given, loss(units), rel_tol=1e-2):
        return None
    LOG.info("The data's units are far from 1, so the net is trained in standard ones.")
    return units._replace(
        is_fresh=math.isfinite(fresh) and not given < fresh - _TRAINED * abs(fresh)
    )
