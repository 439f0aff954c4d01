"""What a whitened step costs on large nets, beside AdamW's."""

import time
from collections.abc import Callable
from statistics import fmean
from typing import Any

import torch
import torchvision
from torch import Tensor, nn
from torch.nn import functional
from torch.utils._pytree import tree_leaves

from scripts.harness.architectures import LanguageModel
from scripts.harness.problems import mlp
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import finish_work
from torch_alas import ALAS

# Each has a model, and a batch of its inputs.
NETS: dict[str, tuple[Callable[[], nn.Module], Callable[[], Tensor]]] = {
    "ResNet-18": (torchvision.models.resnet18, lambda: torch.randn(16, 3, 64, 64)),
    "Transformer": (lambda: LanguageModel(4000, 64, 512), lambda: torch.randint(4000, (8, 64))),
    "Perceptron": (
        lambda: mlp((2048, 2048, 2048, 1024, 10), nn.ReLU, squash_output=False),
        lambda: torch.randn(256, 2048),
    ),
}
_STEPS, _LATER = 48, 24  # The later ones hold their usual share of searches and measurements.


def _step_times(optimizer: Any, model: nn.Module, batches: list[Tensor]) -> list[float]:
    times = []
    for x in batches:

        def closure(x: Tensor = x) -> Tensor:
            model.zero_grad()
            logits = model(x).flatten(0, -2)
            loss = functional.cross_entropy(logits, torch.arange(len(logits), device=x.device) % 10)
            loss.backward()
            return loss

        start = time.perf_counter()
        optimizer.step(closure)
        finish_work(model)
        times.append(time.perf_counter() - start)
    return times


def cost_table(device: torch.device) -> str:
    rows = []
    for name, (build, draw) in NETS.items():
        batches, model = [draw().to(device) for _ in range(_STEPS)], build().to(device)
        peer = torch.optim.AdamW(model.parameters(), fused=device.type in ("cpu", "cuda"))
        theirs = fmean(_step_times(peer, model, batches[: _LATER // 2])[2:])
        model = build().to(device)
        optimizer, size = ALAS(model.parameters()), sum(p.numel() for p in model.parameters())
        times = _step_times(optimizer, model, batches)
        state = sum(t.numel() for t in tree_leaves(optimizer.state_dict()) if torch.is_tensor(t))
        seconds = (f"{each:.3g}" for each in (times[0], fmean(times[-_LATER:]), theirs))
        rows.append([name, f"{size:,}", *seconds, f"{state / size:.2f}"])
    header = ["Net", "Parameters", "First step, s", "Later step, s", "AdamW's, s"]
    return markdown_table([*header, "State over parameters"], rows)
