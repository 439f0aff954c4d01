#!/usr/bin/env bash
# Set up .venv with what a task needs, then run the task. Further arguments go to the task.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
python="$root/.venv/bin/python"

install() {
  # This file is there until the first install has ended, so a half-made .venv is made again.
  local unfinished="$root/.venv/unfinished"
  [ ! -e "$unfinished" ] || rm -r "$root/.venv"
  if ! "$python" -m pip --version >/dev/null 2>&1; then
    mkdir -p "$root/.venv"
    touch "$unfinished"
    "${PYTHON:-python3}" -m venv "$root/.venv"
  fi
  echo "Installing torch_alas[$1] into .venv. The first time takes a few minutes." >&2
  "$python" -m pip install --quiet --editable "${root}[$1]"
  rm -f "$unfinished"
}

# With "--device sim", a program runs on the tests' simulated accelerator.
launch() {
  case " $* " in
    *" --device sim "* | *" --device=sim "*)
      install test
      PYTHONPATH="$root" "$python" "$root/tests/simulator/simulated.py" "$@"
      ;;
    *) PYTHONPATH="$root" "$python" "$@" ;;
  esac
}

task=${1:-}
shift || true
case "$task" in
  example)
    install examples
    launch "$root/examples/mnist_transfer.py" "$@"
    ;;
  device)
    install examples
    launch "$root/scripts/device.py" "$@"
    ;;
  tests)
    install test
    cd "$root"
    "$python" -m pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder "$@"
    ;;
  lint)
    install test,lint
    cd "$root"
    "$python" -m ruff check .
    "$python" -m ruff format --check .
    "$python" -m mypy
    ;;
  *)
    echo "usage: $0 example|device|tests|lint [arguments]" >&2
    exit 2
    ;;
esac
