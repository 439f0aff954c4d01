"""What the scripts share on the way out: tables, figures and saved runs."""

import json
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib import pyplot

from scripts.harness.timing import Run

FORMAT_VERSION = 1


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def write_json(path: Path, content: dict[str, object]) -> None:
    """Whole or not at all, with the format's version and what it was measured on."""
    stamp = {"version": FORMAT_VERSION, "torch": torch.__version__, "machine": platform.machine()}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    draft.write_text(json.dumps(stamp | content))
    draft.replace(path)


class UnreadableRun(ValueError):
    pass


def saved_run(folder: Path, key: Sequence[object], measure: Callable[[], Run]) -> Run:
    """The run that is saved under ``key``, or else a new one, which is then saved."""
    name = re.sub(r"[^\w.+-]+", "_", " ".join(map(str, key)))
    path = folder / f"{name}.json"
    if not path.exists():
        write_json(path, {"key": list(key), "run": measure()._asdict()})
    try:
        content = json.loads(path.read_text())
        if content["version"] <= FORMAT_VERSION:
            return Run(**content["run"])
    except (ValueError, KeyError, TypeError):
        raise UnreadableRun(f"{path} is damaged. Delete it, and it is measured again.") from None
    raise UnreadableRun(f"{path} has a newer format. Update the scripts, or change --output.")


def panels(count: int) -> tuple[Any, list[Any]]:
    """A figure with ``count`` axes, in rows of three or four."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 6 else 4
    rows = -(-count // columns)
    size = (max(7, 4.2 * columns), 3.2 * rows + 0.5)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])
