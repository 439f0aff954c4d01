"""The images and texts of the ordinary training scripts."""

import csv
import gzip
import re
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from scripts.harness.problems import Data

MINILM = "sentence-transformers/all-MiniLM-L6-v2"
_TEST_ROWS = 4000  # Enough to tell losses 1% apart, and quick to measure.


def existing(path: Path) -> Path:
    if not path.exists():
        raise FileNotFoundError(f"No {path}. docs/benchmarks.md gives the data's layout.")
    return path


def _idx(path: Path) -> Tensor:
    """Read an array in MNIST's format, which may be gzipped."""
    is_plain = path.exists()
    content = existing(path if is_plain else path.with_suffix(".gz")).read_bytes()
    content = content if is_plain else gzip.decompress(content)
    axes = content[3]
    shape = np.frombuffer(content, ">i4", axes, offset=4)
    return torch.tensor(np.frombuffer(content, np.uint8, offset=4 * (axes + 1)).reshape(shape))


@cache
def images(folder: Path, name: str) -> Data:
    """MNIST or FashionMNIST, with one channel from 0 to 1."""

    def read(part: str) -> tuple[Tensor, Tensor]:
        pixels = _idx(folder / name / "raw" / f"{part}-images-idx3-ubyte")
        return pixels[:, None] / 255, _idx(
            folder / name / "raw" / f"{part}-labels-idx1-ubyte"
        ).long()

    x, y = read("t10k")
    return Data(*read("train"), (x[:_TEST_ROWS], y[:_TEST_ROWS]))


def plays(folder: Path) -> str:
    return existing(folder / "text" / "shakespeare.txt").read_text("utf-8")


def next_tokens(tokens: Tensor, length: int, test_rows: int) -> Data:
    """Stretches of a text, each with the tokens that follow. Its last tenth is held out."""
    end = len(tokens) * 9 // 10
    train = tokens[:end].unfold(0, length + 1, 1)
    test = tokens[end:].unfold(0, length + 1, length)[:test_rows]
    return Data(train[:, :-1], train[:, 1:], (test[:, :-1], test[:, 1:]))


def characters(folder: Path, length: int) -> Data:
    codes = torch.tensor(list(plays(folder).encode()))
    return next_tokens(codes.unique(return_inverse=True)[1], length, 40_000 // length)


def words(folder: Path, length: int, vocabulary: int, test_rows: int = 500) -> Data:
    """All but the commonest words share the token 0."""
    found = re.findall(r"\w+|[^\w ]", plays(folder).lower())
    tokens = {word: i + 1 for i, (word, _) in enumerate(Counter(found).most_common(vocabulary - 1))}
    return next_tokens(torch.tensor([tokens.get(word, 0) for word in found]), length, test_rows)


@cache
def intents(folder: Path) -> Data:
    """BANKING77's queries as 16 of MiniLM's tokens, padded with 0."""
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MINILM)

    def read(part: str) -> tuple[Tensor, Tensor]:
        with existing(folder / "text" / f"banking77_{part}.csv").open(encoding="utf-8") as file:
            texts, names = zip(*list(csv.reader(file))[1:], strict=True)
        encoded = tokenizer(list(texts), max_length=16, truncation=True, padding=True)
        return torch.tensor(encoded.input_ids), torch.tensor(
            np.unique(names, return_inverse=True)[1]
        )

    x, y = read("test")
    return Data(*read("train"), (x[::3], y[::3]))
