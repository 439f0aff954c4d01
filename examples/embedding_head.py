"""A real-size classification head on frozen embeddings, beside scikit-learn."""

import argparse
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression
from torch import nn

from torch_alas import fit

STRENGTH = 10  # scikit-learn's C


def load(path: Path | None, rows: int) -> list[Any]:
    if path is None:
        print("Using made-up embeddings. For real ones, pass --embeddings FILE.")
        shape = dict(n_features=384, n_informative=64, n_classes=77, n_clusters_per_class=1)
        x, y = make_classification(rows + rows // 3, **shape, class_sep=1.5, random_state=0)
        x = x / np.linalg.norm(x, axis=1, keepdims=True)
        return [x[:rows].astype("float32"), y[:rows], x[rows:].astype("float32"), y[rows:]]
    with np.load(path) as saved:
        x, test_x = (saved[name].astype("float32") for name in ("X", "X_test"))
        return [x, saved["y"], test_x, saved["y_test"]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--embeddings", type=Path, help="an .npz with X, y, X_test and y_test")
    parser.add_argument("--rows", type=int, default=10_000, help="of made-up embeddings")
    arguments = parser.parse_args()
    if arguments.embeddings and not arguments.embeddings.is_file():
        parser.error(f"there is no file {arguments.embeddings}")
    x, y, test_x, test_y = load(arguments.embeddings, arguments.rows)

    head = nn.Linear(x.shape[1], int(y.max()) + 1)
    groups: list[dict[str, Any]] = [  # As in scikit-learn, the bias is spared the decay.
        {"params": [head.weight], "weight_decay": 1 / (STRENGTH * len(y))},
        {"params": [head.bias]},
    ]
    history = fit(head, nn.CrossEntropyLoss(), x, y, params=groups, progress=sys.stderr.isatty())
    accuracy = np.mean(head(torch.tensor(test_x)).argmax(1).numpy() == test_y)
    print(f"ALAS: {history.reason} in {history[-1].time:.1f} s, held-out accuracy {accuracy:.2%}")

    start = time.perf_counter()
    peer = LogisticRegression(C=STRENGTH, tol=1e-6, max_iter=5000).fit(x, y)
    seconds, accuracy = time.perf_counter() - start, peer.score(test_x, test_y)
    print(f"scikit-learn: {seconds:.1f} s, held-out accuracy {accuracy:.2%}")


if __name__ == "__main__":
    main()
