"""What the scripts share on the way out: tables, figures and saved runs."""

import hashlib
import json
import platform
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib import pyplot

import torch_alas
from scripts.harness.timing import Run

FORMAT_VERSION = 2  # Version 1 did not record the source.


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


@cache
def source_hash(package: Path) -> str:
    """Of the names and contents of a package's Python files."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(name.encode() + hashlib.sha256((package / name).read_bytes()).digest())
    return digest.hexdigest()[:12]


def library_hash() -> str:
    return source_hash(Path(torch_alas.__file__).parent)


def write_json(path: Path, content: dict[str, object]) -> None:
    """Whole or not at all, with the format's version and what it was measured on."""
    stamp = {"version": FORMAT_VERSION, "source": library_hash()}
    stamp |= {"torch": torch.__version__, "machine": platform.machine()}
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(path.name + ".part")
    draft.write_text(json.dumps(stamp | content))
    draft.replace(path)


class UnreadableRun(ValueError):
    pass


class SavedRun(NamedTuple):
    """``source`` is the hash of the library that was measured, if the file records it."""

    key: list[object]
    source: str | None
    run: Run


def read_run(path: Path) -> SavedRun:
    """From a file of this format or an older one."""
    try:
        content = json.loads(path.read_text())
        if content["version"] <= FORMAT_VERSION:
            return SavedRun(content.get("key", []), content.get("source"), Run(**content["run"]))
    except (ValueError, KeyError, TypeError):
        raise UnreadableRun(f"{path} is damaged. Delete it, and it is measured again.") from None
    raise UnreadableRun(f"{path} has a newer format. Update the scripts, or change --output.")


def saved_run(folder: Path, key: Sequence[object], measure: Callable[[], Run]) -> Run:
    """The run of this library's source that is saved under ``key``, or else a new one.

    Each source has a folder of its own, so older runs are neither reused nor overwritten.
    """
    name = re.sub(r"[^\w.+-]+", "_", " ".join(map(str, key)))
    path = folder / library_hash() / f"{name}.json"
    if not path.exists():
        write_json(path, {"key": list(key), "run": measure()._asdict()})
    return read_run(path).run


def panels(count: int) -> tuple[Any, list[Any]]:
    """A figure with ``count`` axes, in rows of three or four."""
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 6 else 4
    rows = -(-count // columns)
    size = (max(7, 4.2 * columns), 3.2 * rows + 0.5)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for ax in axes.flat[count:]:
        ax.remove()
    return figure, list(axes.flat[:count])
