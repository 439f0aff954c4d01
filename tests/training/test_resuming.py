"""A run that is stopped in any way goes on from its checkpoint as if it never had been."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

import pytest
import torch
from helpers import assert_unchanged, mlp, regression, snapshot
from runs import RUNS, SAVED, Jittered, built, fit, head, net, pinn, stop_after
from torch import nn

from torch_alas import ALASWarning
from torch_alas.core import noise
from torch_alas.run import checkpoint
from torch_alas.run.checkpoint_file import CheckpointFile

pytestmark = pytest.mark.filterwarnings("ignore:ALAS found no step")
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "run.pt"


@pytest.fixture
def clock(monkeypatch):
    """It stands still, unless a test moves it."""
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    return now


def outcome(make, seed=0, **options):
    model, call = built(make, seed)
    history = call(**options)
    # A net's closure is surveyed once more when its run goes on.
    records = [replace(record, time=0, closure_calls=0) for record in history]
    state = {name: value.tolist() for name, value in model.state_dict().items()}
    return state, records, history.reason, history.weight_decay


def saved_steps(path):
    return len(torch.load(path, weights_only=True)["history"]["loss"])


@pytest.mark.parametrize("name", RUNS)
def test_a_run_that_is_stopped_after_each_step_ends_bit_for_bit_the_same(name, path):
    right, calls = outcome(RUNS[name]), 0
    stride = 1 + len(right[1]) // 15
    while (found := outcome(RUNS[name], checkpoint=path, callback=stop_after(stride)))[
        2
    ] == "callback":
        calls += 1
        assert saved_steps(path) == len(found[1]) == calls * stride
    assert found == right and calls == len(right[1]) // stride > 3


@pytest.mark.parametrize("name", ["decay", "growing batches", "dropout and batch norm", "pinn"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
def test_an_interruption_anywhere_in_a_step_loses_only_that_step(name, error, path):
    right = outcome(RUNS[name])
    for delay in range(1, 2000, 397):  # Calls of torch's functions, after the second step.
        seen, calls = [], count(1)

        class Interrupting(torch.overrides.TorchFunctionMode):
            def __torch_function__(self, func, types, args=(), kwargs=None):
                if len(seen) >= 2 and next(calls) == delay:  # noqa: B023
                    raise error
                return func(*args, **(kwargs or {}))

        path.unlink(missing_ok=True)
        with pytest.raises(error), Interrupting():
            outcome(RUNS[name], checkpoint=path, callback=seen.append)
        assert len(seen) - 1 <= saved_steps(path) <= len(seen)
        assert outcome(RUNS[name], checkpoint=path) == right


def test_a_step_whose_callback_raises_is_kept(path):
    with pytest.raises(KeyboardInterrupt):
        outcome(net, checkpoint=path, callback=stop_after(3, KeyboardInterrupt))
    assert saved_steps(path) == 3


@pytest.mark.parametrize("name", ["dense head", "decay", "early stopping", "pinn"])
def test_a_finished_run_takes_no_step_and_gives_its_result_again(name, path):
    first = outcome(RUNS[name], checkpoint=str(path))
    assert outcome(RUNS[name], checkpoint=path, callback=pytest.fail) == first


def test_a_larger_budget_goes_on_as_one_run_would_have(path):
    make = partial(net, 9000, loss=nn.HuberLoss(), validation=0.5)
    for steps in range(1, 6):
        assert outcome(make, checkpoint=path, max_steps=steps)[1][-1].validation_loss
    assert outcome(make, checkpoint=path)[0] == outcome(make)[0]
    held_out = torch.load(path, weights_only=True)["run"]["fields"]["monitor"]["fields"]
    assert held_out["measurements"]["fields"]["total"] < 5
    assert outcome(make, checkpoint=path, max_steps=2)[2] == "max_steps" and saved_steps(path) == 9


def test_the_same_model_object_and_other_first_weights_go_on_too(path):
    right, (model, call) = outcome(RUNS["unfreezing"]), built(RUNS["unfreezing"])
    call(checkpoint=path, callback=stop_after(8))
    assert model[0].weight.requires_grad
    nn.init.normal_(model[2].weight)
    call(checkpoint=path)
    assert {name: value.tolist() for name, value in model.state_dict().items()} == right[0]


def test_the_time_budget_covers_the_whole_run(path, clock):
    def one_second_passes(record):
        clock[0] += 1
        return record.time == 2

    options = dict(checkpoint=path, max_seconds=5, callback=one_second_passes)
    assert built(net)[1](**options).reason == "callback"
    clock[0] += 1000
    history = built(net)[1](**options)
    assert [record.time for record in history] == [
        0,
        1,
        2,
        3,
        4,
    ] and history.reason == "max_seconds"


def test_writing_takes_under_two_percent_of_a_long_run(path, clock, monkeypatch):
    write, written = CheckpointFile.write, []

    def takes_a_second(file, parts, records):
        clock[0] += 1
        written.append(len(records))
        write(file, parts, records)

    def takes_a_minute(record):
        clock[0] += 60

    monkeypatch.setattr(CheckpointFile, "write", takes_a_second)
    outcome(net, checkpoint=path, callback=takes_a_minute)
    assert written == [0, 2, 4, 6, 8, 9] and len(written) < 0.02 * clock[0]


JOB = """
import os, signal, sys, torch
from runs import built, net
from torch_alas.run import checkpoint

torch.set_num_threads(1)
path, how = sys.argv[1:]
steps, save = [], torch.save

def loss(z, y):
    if how == "term" and len(steps) == 3:
        os.kill(os.getpid(), signal.SIGTERM)
    return torch.nn.functional.mse_loss(z, y)

def dying_save(contents, file):
    if len(steps) == 5:
        file.write(b"half"), file.flush()
        os.kill(os.getpid(), signal.SIGKILL)
    save(contents, file)

checkpoint._WAIT, torch.save = 0 if how == "kill" else 1e9, dying_save
built(lambda: net(loss=loss))[1](checkpoint=path, callback=steps.append)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("how, number", [("term", 15), ("kill", 9)])
def test_a_job_that_is_terminated_or_killed_while_writing(how, number, path):
    here = Path(__file__).parent
    folders = os.pathsep.join(map(str, [here, here.parent, here.parents[1]]))
    job = subprocess.run(
        [sys.executable, "-c", JOB, path, how], env=os.environ | {"PYTHONPATH": folders}
    )
    assert job.returncode == -number and saved_steps(path) == 4
    assert outcome(net, checkpoint=path) == outcome(net)
    assert not list(path.parent.glob("*.partial"))


@pytest.mark.parametrize("is_writing", [False, True])
def test_the_users_own_handler_of_sigterm_runs_after_the_write(
    is_writing, path, monkeypatch, request
):
    seen, steps, write = [], [], CheckpointFile.write
    old = signal.signal(signal.SIGTERM, handler := lambda *_: seen.append(saved_steps(path)))
    request.addfinalizer(partial(signal.signal, signal.SIGTERM, old))

    def terminate(*arguments):
        if len(steps) == 4 - is_writing and not seen:
            signal.raise_signal(signal.SIGTERM)
        return write(*arguments) if is_writing else None

    monkeypatch.setattr(checkpoint, "_WAIT", 0 if is_writing else 1e9)
    monkeypatch.setattr(CheckpointFile, "write", terminate if is_writing else write)
    outcome(
        net, checkpoint=path, callback=lambda r: steps.append(r) or (not is_writing and terminate())
    )
    assert (
        seen == [4 - is_writing]
        and saved_steps(path) == 9
        and signal.getsignal(signal.SIGTERM) is handler
    )


def test_it_runs_outside_the_main_thread(path):
    thread = threading.Thread(target=partial(outcome, net, checkpoint=path))
    thread.start(), thread.join()
    assert saved_steps(path) == 9


def test_a_full_disk_is_a_warning_and_leaves_the_last_file(path, monkeypatch):
    def no_room(contents, file):
        raise OSError("No space left on device")

    def fill_the_disk(record):
        monkeypatch.setattr(torch, "save", no_room)

    with pytest.warns(ALASWarning, match="could not write.*No space") as heard:
        assert outcome(net, checkpoint=path, callback=fill_the_disk) == outcome(net)
    assert len(heard) == 1 and saved_steps(path) == 0 and not list(path.parent.glob("*.partial"))


def test_a_path_that_cannot_be_written_fails_before_any_step(tmp_path):
    (tmp_path / "file").touch()
    for bad, error in (
        (tmp_path / "file" / "run.pt", OSError),
        (tmp_path, ValueError),
        (True, TypeError),
    ):
        with pytest.raises(error):
            outcome(net, checkpoint=bad, callback=pytest.fail)


def assert_refused(make, path, message):
    contents, (model, call) = path.read_bytes(), built(make)
    list(model.parameters())[-1].data.add_(1)  # So that they are not the file's first weights.
    before, flags = snapshot(model), [p.requires_grad for p in model.parameters()]
    with pytest.raises(ValueError, match=message):
        call(checkpoint=path)
    assert_unchanged(model, before)
    assert path.read_bytes() == contents and flags == [p.requires_grad for p in model.parameters()]


def flipped_in_a_weight(path):
    weight = torch.load(path, weights_only=True)["snapshot"]["fields"]["weights"]["fields"]
    data, values = path.read_bytes(), weight["parameters"][0].numpy().tobytes()
    path.write_bytes(data.replace(values, bytes([values[0] ^ 1]) + values[1:]))


def edited(**changes):
    return lambda path: torch.save(torch.load(path, weights_only=True) | changes, path)


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "damaged"),
        (flipped_in_a_weight, "damaged"),
        (lambda path: torch.save(mlp(3, 1).state_dict(), path), "not written by fit"),
        (lambda path: torch.save(mlp(3, 1), path), "not written by fit"),
        (edited(history={}), "damaged"),
        (edited(version=4), "version 4.*Upgrade"),
    ],
)
def test_a_file_that_cannot_be_read_is_refused_and_left(spoil, message, path):
    outcome(net, checkpoint=path, max_steps=2)
    spoil(path)
    assert_refused(partial(net, bounds=(-0.1, 0.1)), path, message)


def variant(activation=nn.Tanh, loss=nn.functional.mse_loss, edit=lambda *_: None, **options):
    model, (x, y) = mlp(3, 4, 4, 1, activation=activation), regression(300)
    model[0].requires_grad_(False)
    with torch.no_grad():
        edit(model, x, y)
    return model, partial(fit, model, loss, x, y, **{"max_steps": 2, "validation": 0.2} | options)


def far_targets(activation=nn.Tanh):
    """The first loss hardly depends on the net."""
    model, (x, y) = mlp(3, 4, 1, activation=activation, dtype=torch.float32), regression(100)
    return model, partial(fit, model, nn.MSELoss(), x, 20_000 + 10 * y)


def from_zero(cubic=0.0):
    """The cubic term has no value and no gradient at the first weights."""
    model, (x, y) = mlp(3, 4, 1), regression(100)
    model[2].weight.data.zero_(), model[2].bias.data.zero_()
    return model, partial(fit, model, lambda z, y: (z + cubic * z**3 - y).square().mean(), x, y)


def constant(rate=1.0):
    model, call = pinn()
    model.register_buffer("rate", torch.tensor(rate))
    return model, call


class Shuffled(torch.utils.data.IterableDataset):
    def __init__(self, *tensors):
        self.rows = Jittered(*tensors)

    def __iter__(self):
        return (self.rows[i] for i in torch.randperm(len(self.rows)))


def augmented(kind=Jittered, slope=2.0, activation=nn.Tanh):
    x = torch.randn(300, 2, generator=torch.Generator().manual_seed(0)).double()
    model = mlp(2, 3, 1, activation=activation)
    return model, partial(fit, model, nn.MSELoss(), kind(x, slope * x[:, :1]), max_steps=4)


@pytest.mark.parametrize("kind", [Jittered, Shuffled])
def test_random_rows_go_on_under_any_seed(kind, path):
    outcome(partial(augmented, kind), checkpoint=path, max_steps=1)
    for seed in range(2, 8):
        found = outcome(
            partial(augmented, kind),
            seed,
            checkpoint=path,
            max_steps=seed,
            callback=(steps := []).append,
        )
        assert len(found[1]) == seed and len(steps) == 1


def test_a_run_whose_callback_changes_the_loss_goes_on(path):
    def run(steps):
        scale = [1.0]
        make = partial(net, loss=lambda z, y: (scale[0] * z - y).square().mean())
        return outcome(
            make, checkpoint=path, max_steps=steps, callback=lambda _: scale.insert(0, 2)
        )

    assert len(run(5)[1]) == 5 and len(run(7)[1]) == 7


def test_a_second_job_on_the_path_is_refused(path):
    def second_job(_):
        with pytest.raises(RuntimeError, match="in use by another job"):
            outcome(net, checkpoint=path)

    assert outcome(net, checkpoint=path, callback=second_job) == outcome(net, checkpoint=path)


@pytest.mark.skipif(os.name != "posix", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_that_is_terminated_leaves_the_file_alone(path):
    children = []

    def fork(_):
        if not children:
            children.append(
                multiprocessing.get_context("fork").Process(target=time.sleep, args=[60])
            )
            children[0].start()

    outcome(net, checkpoint=path, callback=fork)
    children[0].terminate(), children[0].join()
    assert children[0].exitcode == -signal.SIGTERM and saved_steps(path) == 9


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_a_workers_death_during_a_write_loses_no_step(path, monkeypatch, request):
    def worker_died(*_):
        raise RuntimeError("DataLoader worker is killed")  # As torch's handler does.

    def save_as_it_dies(contents, file, save=torch.save):
        if contents["history"]["loss"]:
            signal.raise_signal(signal.SIGCHLD)
        save(contents, file)

    old = signal.signal(signal.SIGCHLD, worker_died)
    request.addfinalizer(partial(signal.signal, signal.SIGCHLD, old))
    monkeypatch.setattr(checkpoint, "_WAIT", 1e9)
    monkeypatch.setattr(torch, "save", save_as_it_dies)
    with pytest.raises(RuntimeError, match="worker"):
        outcome(net, checkpoint=path)
    assert saved_steps(path) == 9


@pytest.mark.parametrize(
    "saved, other, message",
    [
        (variant, partial(net, validation=0.2), "another model\\."),
        (variant, partial(variant, nn.SiLU), "another model, loss"),
        (variant, partial(variant, loss=nn.L1Loss()), "another model, loss"),
        (
            variant,
            partial(variant, edit=lambda m, x, y: m[0].bias.add_(1e-9)),
            "frozen parameters differ",
        ),
        (
            variant,
            partial(variant, edit=lambda m, x, y: m[2].requires_grad_(False)),
            "other frozen",
        ),
        (variant, partial(variant, edit=lambda m, x, y: x[101, 1].add_(1e-9)), "other data"),
        (variant, partial(variant, edit=lambda m, x, y: y[101].neg_()), "other data"),
        (variant, partial(variant, validation=0.3), "other data"),
        (variant, partial(variant, sample_weight=torch.arange(300) % 2), "other data"),
        (variant, partial(variant, weight_decay=0.1), "other options"),
        (variant, partial(variant, bounds=(-0.1, 0.1)), "other options"),
        (head, partial(head, weight_decay="auto"), "another kind"),
        (variant, pinn, "another kind"),
        (far_targets, partial(far_targets, nn.ReLU), "another model, loss"),
        (from_zero, partial(from_zero, 0.1), "another model, loss"),
        (constant, partial(constant, 3.0), "buffer 'rate'"),
        (augmented, partial(augmented, slope=2.1), "other data"),
        (augmented, partial(augmented, activation=nn.SiLU), "another model, loss"),
        (partial(augmented, Shuffled), partial(augmented, Shuffled, slope=-2), "other data"),
        (pinn, partial(pinn, rate=2), "equation"),
        (pinn, partial(pinn, conditions=None), "equation"),
        (pinn, partial(pinn, lambda n: 2 * torch.rand(n, 1)), "another domain"),
    ],
)
def test_a_file_for_another_call_is_refused_and_left(saved, other, message, path):
    outcome(saved, checkpoint=path, max_steps=2)
    assert_refused(other, path, message)


@pytest.mark.parametrize("name", ["pinn", "pinn, NumPy's stream", "pinn, Python's stream"])
def test_a_script_with_no_seed_goes_on_with_the_saved_random_streams(name, path):
    outcome(RUNS[name], checkpoint=path, max_steps=2)
    assert outcome(RUNS[name], seed=1, checkpoint=path) == outcome(RUNS[name])


@pytest.mark.parametrize("file", sorted(FIXTURES.glob("run-v*.pt")), ids=lambda file: file.stem)
def test_a_file_of_each_version_goes_on(file, tmp_path):
    path, (_, version, name) = shutil.copy(file, tmp_path), file.stem.split("-")
    saved = torch.load(path, weights_only=True)
    losses = [record.loss for record in outcome(SAVED[name], seed=1, checkpoint=path)[1]]
    assert f"v{saved['version']}" == version and losses[:3] == saved["history"]["loss"]
    assert len(losses) > 3 and losses[3] < losses[0]
    assert [record.loss for record in outcome(SAVED[name], checkpoint=path)[1]] == losses


def test_a_checkpoint_leaves_the_librarys_own_signs_random(path):
    noise._table.cache_clear()
    outcome(net, checkpoint=path)
    assert abs(noise.stored_signs(torch.zeros(()), 10_000, 0).mean()) < 0.05
