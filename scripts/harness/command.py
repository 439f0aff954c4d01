"""What the scripts' command lines share."""

import argparse
import math
import sys
from collections.abc import Callable
from pathlib import Path

import torch

from scripts.harness.problems import Folders
from scripts.harness.reporting import UnreadableRun


def run_command(main: Callable[[], None]) -> None:
    """Run a script on one thread, and report missing data or Ctrl-C without a traceback."""
    torch.set_num_threads(1)
    try:
        main()
    except (FileNotFoundError, UnreadableRun) as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. Any finished runs are saved: repeat the command to resume.")


def add_folder_arguments(parser: argparse.ArgumentParser) -> None:
    text = "holds MNIST/raw, libsvm and the other data (default: %(default)s)"
    parser.add_argument("--data", type=Path, default=Path("data"), help=text)
    text = "receives results and the pretrained CNN (default: %(default)s)"
    parser.add_argument("--output", type=Path, default=Path("output"), help=text)


def folders(arguments: argparse.Namespace) -> Folders:
    return Folders(arguments.data, arguments.output / "cache")


def positive(kind: Callable[[str], float]) -> Callable[[str], float]:
    def positive_number(text: str) -> float:
        if not 0 < kind(text) < math.inf:
            raise ValueError(text)
        return kind(text)

    return positive_number


def add_budget_arguments(parser: argparse.ArgumentParser, seconds: float) -> None:
    parser.add_argument("--seconds", type=positive(float), default=seconds, help="for each run")
    parser.add_argument("--seeds", type=positive(int), default=3)
