"""A head on a memory map: its time against the same rows in memory, and its own memory.

It writes its files to the temporary folder.
"""

import argparse
import multiprocessing
import tempfile
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import nn

from scripts.harness.command import positive, run_command
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import own_peak
from torch_alas import fit

WIDTH, CLASSES = 384, 10
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    "float32": ("float32", {}),
    "float16": ("float16", {}),
    "float64": ("float64", {}),
    "`validation`": ("float32", {"validation": 0.1}),
    '`"auto"`': ("float32", {"weight_decay": "auto"}),
}


def write(folder: Path, rows: int, dtype: str) -> None:
    """Correlated features, and labels from a noisy linear teacher."""
    torch.manual_seed(0)
    mixing = torch.randn(WIDTH, WIDTH) * torch.logspace(0, -2, WIDTH)[:, None] / WIDTH**0.5
    teacher, labels = torch.randn(WIDTH, CLASSES) / 2, []
    file = np.lib.format.open_memmap(folder / "x.npy", "w+", dtype, (rows, WIDTH))
    for start in range(0, rows, 20_000):
        x = torch.randn(min(20_000, rows - start), WIDTH) @ mixing
        file[start : start + len(x)] = x.numpy()
        labels.append(torch.multinomial((x @ teacher).softmax(1), 1)[:, 0])
    file.flush()
    np.save(folder / "y.npy", torch.cat(labels).numpy())


def measure(folder: Path, is_mapped: bool, options: dict[str, Any]) -> tuple[float, float]:
    """In a process of its own: the seconds, and the memory beyond that of the imports."""
    torch.set_num_threads(1)
    fit(nn.Linear(1, 1), nn.MSELoss(), torch.rand(9, 1), torch.rand(9, 1), progress=False)
    x, y = (np.load(folder / name, mmap_mode="r") for name in ("x.npy", "y.npy"))
    x = x if is_mapped else torch.tensor(x, dtype=torch.float32)
    model, options = nn.Linear(WIDTH, CLASSES), {"weight_decay": 1e-6, "progress": False} | options
    return own_peak(lambda: fit(model, nn.CrossEntropyLoss(), x, np.array(y), **options))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=positive(int), default=330_000, help="also run ten times")
    parser.add_argument("--repeats", type=positive(int), default=3)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    sizes = [(name, arguments.rows, True) for name in arguments.cases]
    sizes += [(n, 10 * arguments.rows, False) for n in arguments.cases if CASES[n][0] == "float32"]
    table, context = [], multiprocessing.get_context("spawn")
    for name, rows, fits in sizes:
        dtype, options = CASES[name]
        with tempfile.TemporaryDirectory() as path, context.Pool(1, maxtasksperchild=1) as pool:
            write(folder := Path(path), rows, dtype)
            ways = [True, False] * arguments.repeats if fits else [True]
            runs = [pool.apply(measure, (folder, way, options)) for way in ways]
            size = (folder / "x.npy").stat().st_size / 1e9
        seconds, memory = median(s for s, _ in runs[::2]), max(m for _, m in runs[::2])
        ratio = f"{seconds / median(s for s, _ in runs[1::2]):.2f}" if fits else ""
        table.append([name, f"{rows:,}", f"{size:.2g}", f"{seconds:.3g}", ratio, f"{memory:.0f}"])
    header = ["Rows", "GB", "Seconds", "Over the time from memory", "Own memory, MiB"]
    print(markdown_table(["", *header], table))


if __name__ == "__main__":
    run_command(main)
