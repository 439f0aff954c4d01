#!/usr/bin/env bash
# Set up .venv with what a task needs, then run the task. Further arguments go to the task.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python="$root/.venv/bin/python"

install() {
  [ -x "$python" ] || "${PYTHON:-python3}" -m venv "$root/.venv"
  echo "Installing torch_alas[$1] into .venv. The first time takes a few minutes." >&2
  "$python" -m pip install --quiet --editable "${root}[$1]"
}

task=${1:-}
shift || true
case "$task" in
  example)
    install examples
    "$python" "$root/examples/mnist_transfer.py" "$@"
    ;;
  tests)
    install test
    cd "$root"
    "$python" -m pytest --numprocesses 2 --dist loadfile "$@"
    ;;
  lint)
    install test,lint
    cd "$root"
    "$python" -m ruff check .
    "$python" -m ruff format --check .
    "$python" -m mypy
    ;;
  *)
    echo "usage: $0 example|tests|lint [arguments]" >&2
    exit 2
    ;;
esac
