"""Choosing a head's decay: `fit` against scikit-learn's search, on one split of the rows."""

import argparse
import time
import warnings

import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedShuffleSplit
from threadpoolctl import threadpool_limits

from scripts.harness.blas import checked_kernels
from scripts.harness.catalogue import HEADS
from scripts.harness.command import add_folder_arguments, folders, run_command
from scripts.harness.reporting import markdown_table
from torch_alas import fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--problems", nargs="+", choices=list(HEADS), default=["banking", "clinc"])
    arguments, rows = parser.parse_args(), []
    print(checked_kernels(), end="\n\n")
    warnings.simplefilter("ignore")
    for name in arguments.problems:
        problem = HEADS[name](folders(arguments))
        (x, y), (test_x, test_y) = problem.data[:2], problem.data.test or problem.data[:2]
        fit(problem.model(0), problem.loss_fn, x, y, max_steps=1, progress=False)  # For imports.
        head, start = problem.model(0), time.perf_counter()
        fit(head, problem.loss_fn, x, y, weight_decay="auto", progress=False)
        ours, start = time.perf_counter() - start, time.perf_counter()
        with threadpool_limits(torch.get_num_threads()):
            split = StratifiedShuffleSplit(1, test_size=0.2, random_state=0)
            peer = LogisticRegressionCV(cv=split).fit(x.numpy(), y.numpy())
        theirs, accuracy = time.perf_counter() - start, (head(test_x).argmax(1) == test_y).float()
        cells = (ours, accuracy.mean()), (theirs, peer.score(test_x.numpy(), test_y.numpy()))
        rows.append(
            [problem.name, *(f"{s:.1f} / {a:.2%}" for s, a in cells), f"{theirs / ours:.1f}"]
        )
    header = ["Seconds / test accuracy", "ALAS fit", "LogisticRegressionCV", "Speed-up"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    run_command(main)
