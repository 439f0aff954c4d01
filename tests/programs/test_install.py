"""The package works as users install it, and the set-up script mends its own environment."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PIP = sys.executable, "-m", "pip", "--quiet"


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs git's list of the committed files")
def test_the_readmes_programs_run_from_a_wheel_of_the_committed_files(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    run("git", "checkout-index", "--all", f"--prefix={source}/", cwd=ROOT)
    run(*PIP, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, source)
    run(*PIP, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl"))
    package = source / "torch_alas"
    shipped = [path.relative_to(source) for path in package.rglob("*") if path.is_file()]
    programs = re.findall(r"```python\n(.*?)```", (source / "README.md").read_text("utf-8"), re.S)
    shutil.rmtree(source)

    # With -S, Python skips the hook by which an editable install would find the checkout.
    path = os.pathsep.join([str(site), sysconfig.get_path("purelib")])
    code = "\n".join([*programs, "import torch_alas", "print(torch_alas.__file__)"])
    output = run(
        sys.executable, "-S", "-c", code, cwd=tmp_path, env=os.environ | {"PYTHONPATH": path}
    )
    assert programs and Path(output.splitlines()[-1]).is_relative_to(site)
    assert [name for name in shipped if not (site / name).exists()] == []


# It stands in for Python: it makes an environment of itself, and fails when it is told to.
PYTHON = """#!/bin/sh
echo "$2 $3" >> "$LOG"
here=$(dirname "$0")
case "$2 $3" in
  venv*) mkdir -p "$3/bin" && cp "$0" "$3/bin/python"
    [ "$FAILS" != venv ] && touch "$3/bin/pip" ;;
  "pip --version") [ -e "$here/pip" ] ;;
  "pip install") [ -e "$here/pip" ] && [ ! -e "$here/broken" ] || exit 1
    [ "$FAILS" != install ] || { touch "$here/broken"; exit 1; } ;;
esac
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a shell")
@pytest.mark.parametrize("stage", ["venv", "install"])
def test_the_script_recovers_from_an_interrupted_set_up(tmp_path, stage):
    (tmp_path / "scripts").mkdir()
    script = shutil.copy(ROOT / "scripts" / "run.sh", tmp_path / "scripts")
    python, log = tmp_path / "python", tmp_path / "log"
    python.write_text(PYTHON)
    python.chmod(0o755)
    env = os.environ | {"PYTHON": str(python), "LOG": str(log)}
    assert subprocess.run([script, "tests"], env=env | {"FAILS": stage}).returncode
    run(script, "tests", env=env)
    run(script, "tests", env=env)
    calls = [line.split()[0] for line in log.read_text().splitlines()]
    assert calls.count("pytest") == 2 and calls.count("venv") == 2
