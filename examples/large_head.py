"""A head on features that stay on disk, in one process or in several.

python examples/large_head.py
torchrun --standalone --nproc-per-node 2 examples/large_head.py
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch.distributed as dist
from torch import nn

from torch_alas import fit


def make_up(folder: Path, rows: int) -> None:
    print(f"Writing made-up embeddings to {folder}. For real ones, put X.npy and y.npy there.")
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    centres, y = random.normal(0, 0.2, (20, 256)), np.sort(random.integers(20, size=rows))
    x = np.lib.format.open_memmap(folder / "X.npy", "w+", "float16", (rows, 256))
    for start in range(0, rows, 10_000):
        x[start : start + 10_000] = random.normal(centres[y[start : start + 10_000]])
    x.flush()
    np.save(folder / "y.npy", y)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("output/embeddings"))
    parser.add_argument("--rows", type=int, default=300_000, help="of made-up embeddings")
    parser.add_argument("--checkpoint", type=Path, help="a file from which a killed job goes on")
    arguments = parser.parse_args()
    rank, ranks = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if rank == 0 and not (arguments.folder / "y.npy").exists():
        make_up(arguments.folder, arguments.rows)
    if ranks > 1:
        dist.init_process_group("gloo")
        dist.barrier()

    x, y = np.load(arguments.folder / "X.npy", mmap_mode="r"), np.load(arguments.folder / "y.npy")
    own = slice(rank * len(y) // ranks, (rank + 1) * len(y) // ranks)  # It may lack some classes.
    head = nn.Linear(x.shape[1], int(y.max()) + 1)
    history = fit(
        head,
        nn.CrossEntropyLoss(),
        x[own],
        y[own],
        weight_decay="auto",
        validation=0.1,
        metric=lambda outputs, labels: (outputs.argmax(1) != labels).float().mean(),
        checkpoint=arguments.checkpoint,
        process_group=dist.group.WORLD,  # It is None in one process.
    )
    if rank == 0:
        last = history[-1]
        print(f"{history.reason} in {last.time:.1f} s on {ranks} rank(s), of {len(y):,} rows")
        print(f"Held-out error rate: {last.validation_metric:.4f}")
    if ranks > 1:
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
