"""Ordinary training scripts: a net, its data, its batch size, and a time in which to train it."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from scripts.harness import architectures as nets
from scripts.harness import corpora, problems
from scripts.harness.problems import Data, mlp

_FROM_SCRATCH = 1e-3, 3e-3, 1e-2, 3e-2
_LOWER = 3e-4, 1e-3, 3e-3, 1e-2
_LOWEST = 1e-4, 3e-4, 1e-3, 3e-3


class Workload(NamedTuple):
    """One script.

    Attributes:
        rates: The four at which AdamW is tried.
        thaw: The step after which all the parameters are unfrozen, if there is one.
    """

    model: Callable[[], nn.Module]
    data: Callable[[Path], Data]
    batch: int = 64
    seconds: float = 8.0
    loss: Callable[[Any, Tensor], Tensor] = functional.cross_entropy
    rates: tuple[float, ...] = _FROM_SCRATCH
    thaw: int | None = None


def batches(data: Data, size: int) -> Iterator[tuple[Tensor, Tensor]]:
    """Shuffled epochs without end, from a stream of their own, so all optimizers get the same."""
    generator = torch.Generator().manual_seed(torch.initial_seed())
    while True:
        order = torch.randperm(len(data.x), generator=generator).to(data.x.device)
        for start in range(0, len(order) - size + 1, size):
            yield data.x[order[start : start + size]], data.y[order[start : start + size]]


def _fashion(folder: Path) -> Data:
    return corpora.images(folder, "FashionMNIST")


def _digits(folder: Path) -> Data:
    return corpora.images(folder, "MNIST")


def _mapped(read: Callable[[Path], Data], change: Callable[..., Any]) -> Callable[[Path], Data]:
    """Apply a ``change`` of (x, y) to the training and the test rows."""

    def changed(folder: Path) -> Data:
        data = read(folder)
        assert data.test is not None
        x, y = change(data.x, data.y)
        return Data(x, y, change(*data.test))

    return changed


def _as_photos(read: Callable[[Path], Data]) -> Callable[[Path], Data]:
    def photos(folder: Path) -> Data:
        data = _mapped(read, lambda x, y: (((x - 0.13) / 0.31).expand(-1, 3, -1, -1), y))(folder)
        assert data.test is not None
        return data._replace(test=(data.test[0][:2000], data.test[1][:2000]))

    return photos


def _binary(name: str) -> Callable[[Path], Data]:
    return _mapped(lambda folder: problems.libsvm(name, folder), lambda x, y: (x, y.view(-1, 1)))


def _gpt_tokens(folder: Path) -> Data:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(nets.AdaptedGPT.NAME)
    return corpora.next_tokens(torch.tensor(tokenizer(corpora.plays(folder)).input_ids), 32, 48)


def _by_token(logits: Tensor, tokens: Tensor) -> Tensor:
    return functional.cross_entropy(logits.flatten(0, 1), tokens.flatten())


def _relu(*widths: int) -> nn.Module:
    return nn.Sequential(nn.Flatten(), mlp(widths, nn.ReLU, squash_output=False))


def _frozen_resnet() -> nn.Module:
    model: Any = nets.resnet18().requires_grad_(False)
    model.fc.requires_grad_(True)
    return model


def _census_net() -> nn.Module:
    hidden = [
        (nn.Linear(n, 128), nn.BatchNorm1d(128), nn.ReLU(), nn.Dropout(0.2)) for n in (123, 128)
    ]
    return nn.Sequential(*hidden[0], *hidden[1], nn.Linear(128, 1))


def _bag_of_words() -> nn.Module:
    return nn.Sequential(nn.EmbeddingBag(30_522, 32, padding_idx=0), nn.Linear(32, 77))


def _dropout_head() -> nn.Module:
    return nn.Sequential(nn.Linear(384, 256), nn.GELU(), nn.Dropout(0.3), nn.Linear(256, 150))


def _trigram() -> nn.Module:
    return nn.Sequential(nn.Embedding(2000, 32), _relu(64, 64, 2000))


def _last_stage() -> nn.Module:
    model: Any = _frozen_resnet()
    model.layer4.requires_grad_(True)
    return model


def _last_word(folder: Path) -> Data:
    return _mapped(lambda own: corpora.words(own, 2, 2000, 8000), lambda x, y: (x, y[:, -1]))(
        folder
    )


_MSE, _BINARY = functional.mse_loss, functional.binary_cross_entropy_with_logits
_PIXELS = _mapped(_digits, lambda x, _: (x.flatten(1), x.flatten(1)))

# The rules of whitened steps were tuned on these.
TUNED = {
    "mlp": Workload(lambda: _relu(784, 512, 512, 10), _fashion),
    "cnn": Workload(nets.small_cnn, _fashion),
    "resnet": Workload(nets.small_resnet, _fashion),
    "transformer": Workload(
        lambda: nets.LanguageModel(65, 64),
        lambda folder: corpora.characters(folder, 64),
        16,
        loss=_by_token,
    ),
    "lstm": Workload(
        lambda: nets.Recurrent(nn.LSTM(32, 128, batch_first=True), 65),
        lambda folder: corpora.characters(folder, 48),
        32,
        loss=_by_token,
    ),
    "autoencoder": Workload(
        lambda: mlp((784, 200, 50, 10, 50, 200, 784), squash_output=False),
        _PIXELS,
        256,
        loss=_BINARY,
    ),
    "tabular": Workload(lambda: _relu(8, 64, 64, 1), problems.california, seconds=3, loss=_MSE),
    "vit": Workload(nets.VisionTransformer, _fashion),
    "vae": Workload(nets.Variational, _PIXELS, 128, loss=nets.evidence_bound),
    "ijcnn": Workload(lambda: _relu(22, 32, 32, 1), _binary("ijcnn1"), seconds=3, loss=_BINARY),
    "bag": Workload(_bag_of_words, corpora.intents, seconds=4),
    "head": Workload(lambda: nn.Linear(384, 150), problems.clinc, seconds=3),
    "finetune": Workload(nets.resnet18, _as_photos(_digits), seconds=40),
    "lora": Workload(lambda: nets.IntentClassifier().with_adapters(), corpora.intents, 16, 30),
    "minilm": Workload(nets.IntentClassifier, corpora.intents, 16, 40, rates=_LOWEST),
    "depthwise": Workload(nets.depthwise_net, _digits),
    "denoiser": Workload(nets.Denoiser, _mapped(_fashion, lambda x, _: (x, x)), 32, loss=_MSE),
    "gru": Workload(nets.RowReader, _fashion),
    "words": Workload(
        lambda: nets.Recurrent(nn.GRU(64, 64, batch_first=True), 4000, is_tied=True),
        lambda folder: corpora.words(folder, 20, 4000),
        16,
        loss=_by_token,
    ),
    "census": Workload(_census_net, _binary("a9a"), 128, 3, _BINARY),
    "arm": Workload(
        lambda: mlp((8, 64, 64, 1), squash_output=False),
        lambda folder: problems.tabular("kin8nm", folder),
        32,
        3,
        _MSE,
    ),
    "thaw": Workload(_frozen_resnet, _as_photos(_fashion), seconds=40, thaw=30),
    "gpt": Workload(nets.AdaptedGPT, _gpt_tokens, 4, 32, _by_token, _LOWER),
}
# These came after the rules. Only probe and trigram have led to a change; tune on no other.
UNSEEN = {
    "sentences": Workload(nets.Sentences, corpora.intents, 32, 6),
    "causal": Workload(
        nets.Causal, lambda folder: corpora.characters(folder, 32), 32, 6, _by_token
    ),
    "mixer": Workload(nets.mixer, _digits, seconds=6),
    "deep": Workload(nets.deep_perceptron, problems.california, 128, 6, _MSE, _LOWER),
    "lenet": Workload(nets.lenet, _fashion, 128, 6),
    "probe": Workload(_dropout_head, problems.clinc, seconds=4),
    "trigram": Workload(_trigram, _last_word, 128, 6),
    "partial": Workload(_last_stage, _as_photos(_fashion), 32, 16, rates=_LOWER),
}
WORKLOADS = TUNED | UNSEEN
