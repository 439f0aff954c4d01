"""The nets of the ordinary training scripts."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from scripts.harness.corpora import MINILM


def small_cnn() -> nn.Module:
    layers: list[nn.Module] = []
    for channels in pairwise((1, 16, 32)):
        layers += [nn.Conv2d(*channels, 3), nn.ReLU(), nn.MaxPool2d(2)]
    head = nn.Flatten(), nn.Dropout(0.25), nn.Linear(800, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(*layers, *head)


def normed(inputs: int, outputs: int, size: int = 3, stride: int = 1, groups: int = 1) -> nn.Module:
    convolution = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(convolution, nn.BatchNorm2d(outputs))


class Skip(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return x + super().forward(x)


def _pooled(body: Sequence[nn.Module], width: int) -> nn.Module:
    return nn.Sequential(*body, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(width, 10))


def small_resnet() -> nn.Module:
    body: list[nn.Module] = []
    for inputs, width in pairwise((1, 16, 32)):
        block = Skip(normed(width, width), nn.ReLU(), normed(width, width))
        body += [normed(inputs, width, stride=2), nn.ReLU(), block, nn.ReLU()]
    return _pooled(body, 32)


def depthwise_net() -> nn.Module:
    """Inverted residuals, as in a MobileNet."""
    body: list[nn.Module] = []
    for inputs, width in pairwise((1, 12, 24)):
        wide = 3 * width
        block = normed(width, wide, 1), nn.SiLU(), normed(wide, wide, groups=wide), nn.SiLU()
        body += [normed(inputs, width, stride=2), nn.SiLU(), Skip(*block, normed(wide, width, 1))]
    return _pooled(body, 24)


class Denoiser(nn.Module):
    """A small U-Net, which adds the noise itself."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.GroupNorm(2, 8), nn.SiLU())
        middle = nn.Conv2d(8, 24, 4, 2, 1), nn.SiLU(), nn.Conv2d(24, 24, 3, padding=1), nn.SiLU()
        self.middle = nn.Sequential(*middle, nn.ConvTranspose2d(24, 8, 2, 2))
        self.up = nn.Conv2d(16, 1, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        near = self.down(x + 0.5 * torch.randn_like(x))
        return self.up(torch.cat([near, self.middle(near)], 1))


def _encoder(width: int, dropout: float, norm_first: bool) -> nn.ModuleList:
    options: Any = dict(activation="gelu", batch_first=True, norm_first=norm_first)
    return nn.ModuleList(
        nn.TransformerEncoderLayer(width, 4, 4 * width, dropout, **options) for _ in range(2)
    )


class LanguageModel(nn.Module):
    def __init__(self, tokens: int, length: int, width: int = 64) -> None:
        super().__init__()
        self.tokens, self.places = nn.Embedding(tokens, width), nn.Embedding(length, width)
        self.layers = _encoder(width, 0.0, norm_first=True)
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, tokens))
        self.register_buffer("mask", nn.Transformer.generate_square_subsequent_mask(length))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.tokens(tokens) + self.places.weight
        for layer in self.layers:
            x = layer(x, self.mask, is_causal=True)
        return self.head(x)


class VisionTransformer(nn.Module):
    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.patches = nn.Conv2d(1, width, 7, 7)
        self.token = nn.Parameter(torch.zeros(1, 1, width))
        self.places = nn.Parameter(0.02 * torch.randn(1, 17, width))
        self.layers = nn.Sequential(*_encoder(width, 0.0, norm_first=False))
        self.head = nn.Linear(width, 10)

    def forward(self, images: Tensor) -> Tensor:
        patches = self.patches(images).flatten(2).mT
        x = torch.cat([self.token.expand(len(images), -1, -1), patches], 1) + self.places
        return self.head(self.layers(x)[:, 0])


class Recurrent(nn.Module):
    """With ``is_tied``, the output layer's weight is the embedding's."""

    def __init__(self, cell: nn.RNNBase, tokens: int, is_tied: bool = False) -> None:
        super().__init__()
        self.tokens, self.cell = nn.Embedding(tokens, cell.input_size), cell
        self.head = nn.Linear(cell.hidden_size, tokens)
        if is_tied:
            self.tokens.weight = self.head.weight

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.cell(self.tokens(tokens))[0])


class RowReader(nn.Module):
    """A GRU that reads an image a row at a time."""

    def __init__(self) -> None:
        super().__init__()
        self.cell, self.head = nn.GRU(28, 64, batch_first=True), nn.Linear(64, 10)

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.cell(images[:, 0])[1][0])


class Variational(nn.Module):
    """An autoencoder that gives its logits, and each row's divergence from the prior."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(784, 256), nn.ReLU(), nn.Linear(256, 32))
        self.decoder = nn.Sequential(nn.Linear(16, 256), nn.ReLU(), nn.Linear(256, 784))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_variance = self.encoder(x).chunk(2, 1)
        code = mean + torch.randn_like(mean) * (log_variance / 2).exp()
        return self.decoder(code), (mean**2 + log_variance.exp() - log_variance - 1).sum(1) / 2


def evidence_bound(output: tuple[Tensor, Tensor], x: Tensor) -> Tensor:
    logits, divergence = output
    misfit = functional.binary_cross_entropy_with_logits(logits, x, reduction="none").sum(1)
    return (misfit + divergence).mean()


def resnet18() -> nn.Module:
    """ImageNet's, with a new head for ten classes."""
    import torchvision
    from huggingface_hub import hf_hub_download
    from safetensors.torch import load_file

    model = torchvision.models.resnet18()
    model.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    model.fc = nn.Linear(512, 10)
    return model


class LowRank(nn.Module):
    """A frozen layer with an adapter of rank 8."""

    def __init__(self, layer: nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.layer = layer
        self.down, self.up = nn.Linear(inputs, 8, bias=False), nn.Linear(8, outputs, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, x: Tensor) -> Tensor:
        return self.layer(x) + self.up(self.down(x))


class IntentClassifier(nn.Module):
    """MiniLM with a new head on its mean token."""

    def __init__(self) -> None:
        from transformers import AutoModel

        super().__init__()
        self.encoder = AutoModel.from_pretrained(MINILM, add_pooling_layer=False).train()
        self.head = nn.Linear(384, 77)

    def forward(self, tokens: Tensor) -> Tensor:
        is_word = tokens > 0
        states = self.encoder(tokens, is_word).last_hidden_state
        return self.head((states * is_word[..., None]).sum(1) / is_word.sum(1, True))

    def with_adapters(self) -> "IntentClassifier":
        self.encoder.requires_grad_(False)
        for layer in self.encoder.encoder.layer:
            attention = layer.attention.self
            attention.query = LowRank(attention.query, 384, 384)
            attention.value = LowRank(attention.value, 384, 384)
        return self


class AdaptedGPT(nn.Module):
    """DistilGPT-2, with adapters on its attention."""

    NAME = "distilbert/distilgpt2"

    def __init__(self) -> None:
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.gpt: Any = (
            AutoModelForCausalLM.from_pretrained(self.NAME).train().requires_grad_(False)
        )
        for block in self.gpt.transformer.h:
            block.attn.c_attn = LowRank(block.attn.c_attn, 768, 2304)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.gpt(tokens).logits


class Sentences(nn.Module):
    """Convolutions over a sentence's tokens, and the largest of each."""

    def __init__(self) -> None:
        super().__init__()
        self.tokens, self.filters = nn.Embedding(30_522, 24), nn.Conv1d(24, 128, 3, padding=1)
        self.head = nn.Sequential(nn.ReLU(), nn.Dropout(0.3), nn.Linear(128, 77))

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.filters(self.tokens(tokens).mT).amax(2))


class Causal(nn.Module):
    """Gated, dilated convolutions over characters."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.tokens, self.head = nn.Embedding(65, width), nn.Linear(width, 65)
        self.layers = nn.ModuleList(nn.Conv1d(width, 2 * width, 2, dilation=n) for n in (1, 2, 4))

    def forward(self, tokens: Tensor) -> Tensor:
        x = self.tokens(tokens).mT
        for depth, layer in enumerate(self.layers):
            x = x + functional.glu(layer(functional.pad(x, (2**depth, 0))), 1)
        return self.head(x.mT)


class Transposed(nn.Sequential):
    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.mT).mT


def _widened(width: int) -> list[nn.Module]:
    return [nn.Linear(width, 2 * width), nn.GELU(), nn.Linear(2 * width, width)]


def mixer() -> nn.Module:
    """An MLP-Mixer, whose tokens are an image's rows."""
    layers: list[nn.Module] = [nn.Flatten(1, 2), nn.Linear(28, 40)]
    for _ in range(2):
        layers += [Skip(nn.LayerNorm(40), Transposed(*_widened(28)))]
        layers += [Skip(nn.LayerNorm(40), *_widened(40))]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d((1, 40)), nn.Flatten(), nn.Linear(40, 10))


def deep_perceptron() -> nn.Module:
    blocks = (Skip(nn.LayerNorm(96), *_widened(96)) for _ in range(4))
    return nn.Sequential(nn.Linear(8, 96), *blocks, nn.LayerNorm(96), nn.Linear(96, 1))


def lenet() -> nn.Module:
    layers: list[nn.Module] = []
    for channels in pairwise((1, 6, 16)):
        layers += [nn.Conv2d(*channels, 5), nn.Tanh(), nn.AvgPool2d(2)]
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(256, 84), nn.Tanh(), nn.Linear(84, 10))
