"""The paper's experiments: what to run, and what it reports for each."""

import csv
from pathlib import Path
from typing import NamedTuple

from scripts.harness.problems import Data, Folders, Problem, libsvm, teacher, transfer

PAPER_SECONDS, PAPER_AUGMENTED_SECONDS = 10.0, 3600.0
SENSITIVITY = {"eta": (1e-4, 1e-3, 1e-1, 1.0), "eps": (1e-9, 1e-7, 1e-3, 1e-1)}
SGD_RATES = {
    "ijcnn1": (1.0, 0.6, 0.3, 0.1, 0.01, 0.001),
    **dict.fromkeys(("a9a", "nn1", "nn2", "transfer"), (1.0, 0.6, 0.3, 0.1)),
    "augmented": (1.0, 0.1, 0.01),
}
EXPERIMENTS = tuple(SGD_RATES)


class Setup(NamedTuple):
    experiment: str
    net: str
    percent: int

    def __str__(self) -> str:
        return f"{self.experiment} {self.net}, {self.percent}%"


class Published(NamedTuple):
    """A row of the paper's tables. ``sgd_rate`` is None for ALAS."""

    sgd_rate: float | None
    min_loss: float
    late_loss: float
    iterations: int


def _read_tables() -> dict[Setup, list[Published]]:
    tables: dict[Setup, list[Published]] = {}
    with Path(__file__).with_name("tables.csv").open() as file:
        for name, net, percent, rate, lowest, late, steps in list(csv.reader(file))[1:]:
            row = Published(float(rate) if rate else None, float(lowest), float(late), int(steps))
            tables.setdefault(Setup(name, net, int(percent)), []).append(row)
    return tables


PUBLISHED = _read_tables()
_IN_FIGURES_ONLY = [
    *(Setup("ijcnn1", "22-1", percent) for percent in (5, 10, 20, 100)),
    *(Setup("ijcnn1", net, 100) for net in ("22-4-1", "22-4-4-1")),
    Setup("augmented", "8-4-1", 100),
]
SETUPS = sorted(
    [*PUBLISHED, *_IN_FIGURES_ONLY], key=lambda s: (EXPERIMENTS.index(s.experiment), len(s.net), s)
)
# These get several seeds, and make up the summary figures and the quick mode.
FEATURED = [
    Setup("ijcnn1", "22-4-1", 5),
    Setup("a9a", "123-1", 5),
    Setup("nn1", "2-4-2-1", 5),
    Setup("nn2", "4-4-2-1", 5),
    Setup("transfer", "8-4-1", 100),
    Setup("augmented", "8-4-1", 10),
]


def published(setup: Setup, sgd: bool) -> Published | None:
    """The paper's ALAS row, or its best SGD row."""
    rows = [row for row in PUBLISHED.get(setup, []) if (row.sgd_rate is not None) == sgd]
    return min(rows, key=lambda row: row.min_loss, default=None)


def problem_for(setup: Setup, where: Folders, pretraining_steps: int | None) -> Problem:
    data: Data
    if setup.experiment in ("ijcnn1", "a9a"):
        data = libsvm(setup.experiment, where.data)
    elif setup.experiment in ("nn1", "nn2"):
        data = teacher(setup.experiment)
    else:
        data = transfer(where, 8, pretraining_steps)
        data = data if setup.experiment == "augmented" else data._replace(redraw=None)
    return Problem(str(setup), data, tuple(map(int, setup.net.split("-"))))
