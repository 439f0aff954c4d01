"""The benchmarks' arithmetic and plumbing, and the paper's figures on real data. No speeds."""

import bz2
import gzip
import json
import math
import re
import statistics
import struct
import sys

import numpy as np
import pytest
import torch

from scripts import (
    curves,
    hard_pinns,
    nist,
    paper,
    peaks,
    pinn,
    race,
    runs,
    transfer,
    unseen,
    workloads,
)
from scripts.harness import blas, nist_problems, reporting, trainers
from scripts.harness.contest import Entry, by_held_out_loss, contest, mean_cell, speed_up
from scripts.harness.curves import CURVES
from scripts.harness.dense_marquardt import DenseMarquardt, linearised
from scripts.harness.equations import burgers_solution
from scripts.harness.pinnacle import PROBLEMS
from scripts.harness.problems import Data, Folders, Problem, libsvm, mnist, teacher
from scripts.harness.reporting import UnreadableRun, read_run, saved_run
from scripts.harness.ssbroyden import SSBroyden
from scripts.harness.timing import Run, timed_run
from scripts.paper_parts.plan import Setup, problem_for, published


def made_up(times, losses):
    return Run(times, list(range(len(times))), losses, [], None, {}, {})


def test_speed_up_compares_median_curves():
    peer = Entry("", [made_up([0, 2, 4], [9, 1.004, 1])])
    ours = Entry("", [made_up([0, t], [9, 1]) for t in (0.1, 0.5, 3)])
    assert speed_up(ours, peer) == 4
    assert speed_up(Entry("", [made_up([0, 1], [9, 1.006])]), peer) is None
    assert speed_up(ours, peer._replace(hurried=[made_up([0, 1], [9, 1.004])])) == 2


def test_a_workloads_speed_up_is_read_between_its_measurements():
    run = made_up([1, 2, 4], [9, 5, 1])
    assert [workloads.speed_up(run, target, 6) for target in (10, 3, 0.5)] == [6, 2, 0.5]


def test_a_short_race_on_a_workload(data, tmp_path, monkeypatch, capsys):
    peers = ["Muon", "SOAP"] if hasattr(torch.optim, "Muon") else ["SOAP"]  # Torch 2.9 added it.
    options = ["--workloads=tabular", "--peers", *peers, "--seeds=1", "--scale=0.02"]
    monkeypatch.setattr(sys, "argv", ["", "--data", str(data), "--output", str(tmp_path), *options])
    workloads.main()
    name, *numbers = capsys.readouterr().out.splitlines()[2].strip("| ").split(" | ")
    assert name == "`tabular`" and len(numbers) == 3 + len(peers) and min(map(float, numbers)) > 0
    assert (tmp_path / "workloads.png").exists()


def test_a_short_race_of_fit_on_a_workload(data, tmp_path, monkeypatch, capsys):
    options = ["--workloads=tabular", "--fit", "--seeds=1", "--scale=0.02"]
    monkeypatch.setattr(sys, "argv", ["", "--data", str(data), "--output", str(tmp_path), *options])
    workloads.main()
    header, _, row, _ = capsys.readouterr().out.splitlines()
    assert "From a loader" in header and min(map(float, row.strip("| ").split(" | ")[1:])) > 0


def test_the_papers_transfer_task_names_its_real_winner(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "--quick", "--output", str(tmp_path)])
    transfer.main()
    output = capsys.readouterr().out
    for mode in "precomputed", "augmented":
        rows = re.findall(rf"^{mode} +(\S.*?) +[\d.]+ +([\d.]+) +[\d.]+%$", output, re.M)
        losses = {name: float(loss) for name, loss in rows}
        (winner,) = re.findall(rf"^On {mode} features, (.*)'s test loss", output, re.M)
        assert losses[winner] == min(losses.values()) and sum("SGD" in n for n in losses) == 1
    assert "ALAS fit" in output and (tmp_path / "transfer.png").exists()


def test_a_mean_leaves_out_what_was_never_reached_and_counts_it():
    assert mean_cell([2, None, 8]) == "4.0 (1 never)"
    assert (mean_cell([2, 8]), mean_cell([None, None])) == ("4.0", "never")


def test_an_annealed_peer_is_judged_on_the_shortest_budget_that_gets_there(tmp_path, monkeypatch):
    def run(problem, trainer, seed, seconds):
        return made_up([0, seconds], [9, 1 if seconds > 1.9 else 2])

    monkeypatch.setattr("scripts.harness.contest.timed_run", run)
    problem, grids = Problem("p", None, ()), {"Adam": {"annealed": None}}
    (peer,) = contest(problem, grids, 1, 8, tmp_path, hurries=True).values()
    assert speed_up(Entry("", [made_up([0, 1], [9, 1])]), peer) == pytest.approx(2)


def test_a_peer_gets_the_setting_that_is_best_over_the_seeds(tmp_path, monkeypatch):
    def run(problem, trainer, seed, seconds):
        losses, held_out = trainer
        return made_up([0, seconds], [9, losses[seed]])._replace(test_loss=held_out)

    monkeypatch.setattr("scripts.harness.contest.timed_run", run)
    grid = {"lucky": ([1, 5, 5], 6), "steady": ([2, 2, 2], 7), "gentle": ([3, 3, 3], 4)}
    race = Problem("p", None, ()), {"Adam": grid}, 3, 1, tmp_path, ["Adam"]
    assert contest(*race)["Adam"].setting == "steady"
    assert contest(*race, choose=by_held_out_loss)["Adam"].setting == "gentle"


def test_a_saved_run_is_reused_only_for_the_same_source(tmp_path, monkeypatch):
    old, new = made_up([0.0], [1.0]), made_up([0.0], [2.0])
    assert saved_run(tmp_path, ["a"], lambda: old) == saved_run(tmp_path, ["a"], pytest.fail) == old
    monkeypatch.setattr(reporting, "library_hash", lambda: "edited")
    assert saved_run(tmp_path, ["a"], lambda: new) == new
    monkeypatch.undo()
    assert saved_run(tmp_path, ["a"], pytest.fail) == old


def test_the_hash_sees_an_edit_and_not_the_folder(tmp_path):
    for name, text in (("a", "x = 1"), ("b", "x = 1"), ("c", "x = 2")):
        (tmp_path / name / "inner").mkdir(parents=True)
        (tmp_path / name / "inner" / "module.py").write_text(text)
    a, b, c = (reporting.source_hash(tmp_path / name) for name in "abc")
    assert a == b != c


def test_runs_of_version_1_open_but_are_not_reused(tmp_path, monkeypatch, capsys):
    released = dict(times=[0.0], steps=[0], losses=[1.5], accuracies=[], test_loss=None)
    version_1 = {"version": 1, "key": ["a"], "run": {**released, "kinds": {}, "backtracks": {}}}
    (path := tmp_path / "runs" / "a.json").parent.mkdir()
    path.write_text(json.dumps(version_1))
    assert read_run(path) == (["a"], None, made_up([0.0], [1.5]))
    assert saved_run(path.parent, ["a"], lambda: made_up([0.0], [2.0])).losses == [2.0]
    monkeypatch.setattr(sys, "argv", ["runs", str(tmp_path)])
    runs.main()
    listing = capsys.readouterr().out
    assert "| a | not recorded | 0 | 0 | 1.5 |" in listing and "| a | this one |" in listing
    for text, complaint in (('{"version": 3}', "newer format"), ("{", "a.json is damaged")):
        path.write_text(text)
        with pytest.raises(UnreadableRun, match=complaint):
            read_run(path)


@pytest.mark.parametrize("name, pack", [("a9a", bytes), ("a9a.bz2", bz2.compress)])
def test_libsvm_files_are_read_packed_or_not(tmp_path, name, pack):
    with pytest.raises(FileNotFoundError, match="Download it from https"):
        libsvm("a9a", tmp_path)
    (tmp_path / name).write_bytes(pack(b"-1 2:0.5\n+1 1:1\n"))
    data = libsvm("a9a", tmp_path)
    assert data.x.shape == (2, 123) and data.x[0, 1] == 0.5 and data.y.tolist() == [[0], [1]]


@pytest.mark.parametrize("packed", [(), ("labels",), ("images", "labels")])
def test_mnist_files_are_read_packed_or_not(tmp_path, packed):
    with pytest.raises(FileNotFoundError, match="--download"):
        mnist(tmp_path)
    raw = tmp_path / "MNIST" / "raw"
    raw.mkdir(parents=True)
    files = {
        ("images", 3): struct.pack(">4i", 0x803, 2, 28, 28) + bytes(784) + bytes([255] * 784),
        ("labels", 1): struct.pack(">2i", 0x801, 2) + bytes([7, 3]),
    }
    for part in ("train", "t10k"):
        for (kind, rank), content in files.items():
            end, pack = (".gz", gzip.compress) if kind in packed else ("", bytes)
            (raw / f"{part}-{kind}-idx{rank}-ubyte{end}").write_bytes(pack(content))
    data = mnist(tmp_path)
    assert data.x.mean(1).tolist() == [0, 1] and data.y.tolist() == [7, 3]
    assert len(list(raw.iterdir())) == 4


@pytest.mark.parametrize("name", ["nn1", "nn2"])
def test_teachers_are_not_saturated(name):
    assert len(teacher(name).y) == 50_000 and teacher(name).y.std() > 0.3


def test_the_race_writes_its_three_files(tmp_path, monkeypatch):
    flags = ["--problems=nn1", "--peers=L-BFGS", "--seconds=0.05", "--seeds=1", "--output"]
    monkeypatch.setattr(sys, "argv", ["race", *flags, str(tmp_path)])
    race.main()
    results = json.loads((tmp_path / "race" / "race.json").read_text())["results"]
    assert list(results["NN1 2-4-2-1"]) == ["ALAS fit", "ALAS 5% loop", "L-BFGS"]
    assert "Geometric mean" in (tmp_path / "race" / "race.md").read_text()
    assert (tmp_path / "race" / "race.png").stat().st_size > 1000


def test_the_paper_script_reports_and_resumes(tmp_path, monkeypatch):
    flags = ["--quick", "--experiments", "nn2", "--seconds", "0.03", "--seeds", "1", "--output"]
    monkeypatch.setattr(sys, "argv", ["paper", *flags, str(tmp_path)])
    paper.main()
    table = (tmp_path / "paper-quick" / "tables.md").read_text()
    assert "shortened" in table and "(0.015) |" in table and "(1,046) |" in table
    monkeypatch.setattr(paper, "timed_run", pytest.fail)
    paper.main()
    assert (tmp_path / "paper-quick" / "tables.md").read_text() == table


@pytest.mark.parametrize(
    "setup",
    [Setup("ijcnn1", "22-4-1", p) for p in (1, 5, 20)]
    + [Setup("a9a", "123-1", p) for p in (5, 100)],
    ids=str,
)
def test_within_15_percent_of_the_paper_at_its_iteration_counts(setup, data, tmp_path):
    problem, row = problem_for(setup, Folders(data, tmp_path), None), published(setup, sgd=False)
    trainer = trainers.alas(setup.percent / 100, max_backtracks=50)
    runs = [timed_run(problem, trainer, seed, 0, row.iterations) for seed in range(3)]
    assert {run.steps[-1] for run in runs} == {row.iterations}
    assert statistics.median(min(run.losses) for run in runs) == pytest.approx(row.min_loss, 0.15)


def test_the_pinn_race_runs_every_peer(tmp_path, monkeypatch, capsys):
    pytest.importorskip("pytorch_optimizer")
    flags = ["--problems=poisson-1d", "--seconds=0.05", "--seeds=1", f"--output={tmp_path}"]
    monkeypatch.setattr(sys, "argv", ["pinn", *flags])
    pinn.main()
    assert "SSBroyden" in capsys.readouterr().out and (tmp_path / "pinn" / "pinn.png").exists()


def test_the_hard_pinns_mark_a_run_that_is_cut_short(monkeypatch, capsys):
    flags = ["--problems", "lorenz", "convection", "--seconds=1e-3", "--seeds=0"]
    monkeypatch.setattr(sys, "argv", ["hard_pinns", *flags])
    hard_pinns.main()
    assert capsys.readouterr().out.count("*") == 2


def test_the_curves_benchmark_compares_each_curve_with_scipy():
    *_, no_worse, theirs, ours = curves.compare(CURVES["Decay, 3"], 4)
    assert no_worse == 1 and theirs > 0 and ours > 0


def test_the_spectral_reference_carries_a_wave_exactly():
    points, values = hard_pinns.HARD["convection"].equation.reference()
    torch.testing.assert_close(values[:, 0], (points[:, 0] - 80 * points[:, 1]).sin())


@pytest.mark.parametrize("name", pinn.EQUATIONS)
def test_the_dense_peer_has_the_loss_and_gradient_of_autograd(name):
    equation = pinn.EQUATIONS[name]
    equation = equation._replace(widths=(equation.widths[0], 4, equation.widths[-1]))
    model, points = equation.model(0), equation.draw(7)
    (jacobian, r), loss = linearised(equation, model, points), equation.loss(model, points)
    pieces = torch.autograd.grad(loss, list(model.parameters()), materialize_grads=True)
    torch.testing.assert_close(r.dot(r), loss.detach())
    torch.testing.assert_close(2 * r @ jacobian, torch.cat([each.flatten() for each in pieces]))
    DenseMarquardt(equation, model).step(points)
    assert equation.loss(model, points) < loss


@pytest.mark.parametrize("name", nist.SOLVERS)
def test_every_nist_solver_reaches_an_easy_certified_fit(name, data):
    problem = nist_problems.load("DanWood", data)
    assert nist.timed(nist.SOLVERS[name], problem, problem.starts[1]).steps < 50


def test_a_slow_blas_kernel_gets_a_warning(monkeypatch):
    pool = {"internal_api": "openblas", "architecture": "Prescott"}
    monkeypatch.setattr(blas, "threadpool_info", lambda: [pool])
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX2")
    with pytest.warns(RuntimeWarning, match="Prescott.*OPENBLAS_CORETYPE=Haswell"):
        blas.checked_kernels()
    pool["architecture"] = "Zen"
    assert "Zen" in blas.checked_kernels()


def test_ssbroyden_solves_rosenbrock_and_keeps_the_secant_equation():
    x = torch.tensor([-1.2, 1, 0.5], dtype=torch.float64, requires_grad=True)
    optimizer, path = SSBroyden([x]), []

    def loss():
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    for count in range(60):
        if loss() > 1e-20:
            optimizer.step(loss)
        path.append(torch.stack([x.detach(), *torch.autograd.grad(loss(), x)]))
        if count == 5:
            step, change = path[-1] - path[-2]
            torch.testing.assert_close(optimizer._inverse @ change, step)
    assert x.tolist() == pytest.approx([1, 1, 1], abs=1e-6)


def test_the_burgers_reference_has_the_published_slope_at_its_shock():
    # Basdevant et al. give −152.005 at t = 1.6037 / π.
    (u,) = burgers_solution(torch.tensor([[1e-6, 1.6037 / math.pi]], dtype=torch.float64))
    assert u / 1e-6 == pytest.approx(-152.005, abs=0.01)


def test_the_unseen_rows_benchmark_gives_each_peer_a_ratio(tmp_path, monkeypatch, capsys):
    (tmp_path / "tabular").mkdir()
    np.savez(tmp_path / "tabular" / "wine.npz", X=np.eye(60, 3), y=np.arange(60.0))
    flags = "--problems", "wine", "--seeds", "1", "--steps", "3"
    monkeypatch.setattr(sys, "argv", ["", "--data", str(tmp_path), *flags])
    unseen.main()
    ratios = capsys.readouterr().out.splitlines()[-1].split("|")[-4:-1]
    assert all(0.1 < float(ratio) < 10 for ratio in ratios)


def test_the_scikit_learn_peer_minimises_our_objective():
    x = torch.randn(300, 4)
    data = Data(x, (x[:, 0] + torch.randn(300) > 0).long())
    problem = Problem(
        "", data, (4, 2), torch.nn.functional.cross_entropy, squash_output=False, decay=0.1
    )
    runs = [timed_run(problem, t, 0, 5) for t in (trainers.scikit_learn(), trainers.alas_fit())]
    assert min(runs[0].losses) == pytest.approx(min(runs[1].losses), rel=1e-5)


@pytest.mark.parametrize("name", peaks.PEAKS)
def test_the_peaks_are_fitted_to_their_noise(name):
    result = peaks.job(name, 50)(40)
    assert result.converged.all() and 0.14 < result.cost.mean() < 0.25  # Half of dof × 0.1².


@pytest.mark.parametrize("name", ["wave", "heat_ms", "heat_nd", "poisson_inv"])
def test_a_pinnacle_problem_is_met_by_its_own_solution(name):
    def solution(p):
        x, y, t = math.pi * p[:, 0], math.pi * p[:, 1], p[:, -1]
        if name == "poisson_inv":
            return torch.stack([x.sin() * y.sin(), 1 / (1 + (p**2 + (p - 1) ** 2).sum(1))], 1)
        return {
            "wave": x.sin() * (2 * y).cos() + (4 * x).sin() * (8 * y).cos() / 2,
            "heat_ms": (20 * x).sin() * y.sin() * (-1.0016 * t).exp(),
            "heat_nd": (p[:, :-1].square().sum(1) / 2 + t).exp(),
        }[name][:, None]

    posed = PROBLEMS[name](None)
    posed.net.forward = solution
    exact = posed.conditions()[name == "poisson_inv" :]
    terms = posed.equations(posed.draw(50).requires_grad_()), *exact
    assert posed.error() < 1e-12 and all(term.abs().max() < 1e-9 for term in terms)
