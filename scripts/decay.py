"""Choosing a head's decay: `fit` against scikit-learn's search, on one split of the rows."""

import argparse
import warnings
from functools import partial

import torch
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedShuffleSplit
from threadpoolctl import threadpool_limits

from scripts.harness.blas import checked_kernels
from scripts.harness.catalogue import HEADS
from scripts.harness.command import add_folder_arguments, folders, positive, run_command
from scripts.harness.problems import Problem
from scripts.harness.reporting import markdown_table
from scripts.harness.timing import median_seconds
from torch_alas import fit


def compare(problem: Problem, repeats: int) -> list[str]:
    (x, y), (test_x, test_y) = problem.data[:2], problem.data.test or problem.data[:2]
    split = StratifiedShuffleSplit(1, test_size=0.2, random_state=0)
    heads, peer = [], LogisticRegressionCV(cv=split)

    def choose() -> None:
        heads.append(problem.model(0))
        fit(heads[-1], problem.loss_fn, x, y, weight_decay="auto", progress=False)

    ours, theirs = median_seconds([choose, partial(peer.fit, x.numpy(), y.numpy())], repeats)
    accuracy = (heads[-1](test_x).argmax(1) == test_y).float().mean()
    cells = (ours, accuracy), (theirs, peer.score(test_x.numpy(), test_y.numpy()))
    return [problem.name, *(f"{s:.1f} / {a:.2%}" for s, a in cells), f"{theirs / ours:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_folder_arguments(parser)
    parser.add_argument("--problems", nargs="+", choices=list(HEADS), default=["banking", "clinc"])
    parser.add_argument("--repeats", type=positive(int), default=7)
    arguments = parser.parse_args()
    print(checked_kernels(), end="\n\n")
    warnings.simplefilter("ignore")
    threadpool_limits(torch.get_num_threads())
    problems = (HEADS[name](folders(arguments)) for name in arguments.problems)
    rows = [compare(problem, arguments.repeats) for problem in problems]
    header = ["Seconds / test accuracy", "ALAS fit", "LogisticRegressionCV", "Speed-up"]
    print(markdown_table(header, rows))


if __name__ == "__main__":
    run_command(main)
