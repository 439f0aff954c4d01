import mmap

import numpy as np
import pytest
import torch
from rows import classes, fit_head, linear, optimum
from torch import nn
from torch.nn.functional import cross_entropy, huber_loss, one_hot

from torch_alas import ALASWarning, fit
from torch_alas.core import rows as tables
from torch_alas.core.mapped import is_mapped

ROWS = 12_000


@pytest.fixture(autouse=True)
def reads(monkeypatch):
    """The length of each read. The bounds on memory shrink, so that these files count as large."""
    monkeypatch.setattr("torch_alas.supervised.heads.detection._HELD", 2**16)
    monkeypatch.setattr("torch_alas.supervised.heads.stream._CHUNK", 2**16)
    monkeypatch.setattr("torch_alas.supervised.data.preparation._MAX_CHUNK_ROWS", 3000)
    monkeypatch.setattr("torch_alas.core.rows._CACHED", 2**13)
    monkeypatch.setattr("torch_alas.core.mapped.HELD_BYTES", 2**16)
    monkeypatch.setattr("torch_alas.supervised.data.holding_out._AT_ONCE", 2**13)
    monkeypatch.setattr(tables.chunks, "__defaults__", (2**13,))
    lengths, read = [], tables.read_rows

    def counted(data, rows):
        lengths.append(len(found := read(data, rows)))
        return found

    monkeypatch.setattr(tables, "read_rows", counted)
    return lengths


def mapped(folder, array, name="x"):
    np.save(folder / f"{name}.npy", array)
    return np.load(folder / f"{name}.npy", mmap_mode="r")


@pytest.mark.parametrize(
    "form", ["<f2", "<f4", ">f8", "longdouble", "fortran", "reversed", "tensor"]
)
def test_a_head_reaches_the_optimum_and_never_reads_the_whole(tmp_path, reads, form):
    x, y = classes(ROWS)
    x = x.half().double()
    if form == "tensor":
        torch.save(x.bfloat16(), tmp_path / "x.pt")
        data, x = torch.load(tmp_path / "x.pt", mmap=True), x.bfloat16().double()
    elif form == "reversed":
        data = mapped(tmp_path, x.numpy()[::-1])[::-1]
    else:
        array = np.asfortranarray(x) if form == "fortran" else x.numpy().astype(form)
        data = mapped(tmp_path, array)
    history = fit_head(linear(), cross_entropy, data, y)
    assert history.reason == "converged" and 0 < max(reads) <= ROWS / 2
    best = optimum(x, lambda z: cross_entropy(z, y), 1e-3)
    assert history[-1].new_loss == pytest.approx(best, rel=1e-10)


@pytest.mark.parametrize(
    "loss_fn",
    [
        nn.CrossEntropyLoss(torch.tensor([5.0, 1.0, 0.2]).double(), label_smoothing=0.1),
        nn.CrossEntropyLoss(ignore_index=0, label_smoothing=0.1),
        nn.CrossEntropyLoss(reduction="sum"),
        lambda z, y: huber_loss(z, one_hot(y, 3).double()),
    ],
    ids=["class weights", "ignored", "sum", "own"],
)
def test_sorted_chunks_add_up_to_the_whole_loss(tmp_path, reads, loss_fn):
    x, y = classes(ROWS)
    history = fit_head(linear(), loss_fn, mapped(tmp_path, x), y)
    assert history.reason == "converged" and max(reads) <= ROWS / 2
    assert history[-1].new_loss == pytest.approx(optimum(x, lambda z: loss_fn(z, y), 1e-3), 1e-9)


@pytest.mark.parametrize("decay", [0.0, "auto"])
def test_a_loss_that_does_not_add_up_is_given_all_its_rows(tmp_path, decay):
    (x, y), found = classes(ROWS), []
    for data in x, mapped(tmp_path, x):
        model, root = linear(5, 1), lambda z, y: (z - y).square().mean().sqrt()
        fit(model, root, data, y[:, None].double(), weight_decay=decay, progress=False)
        found.append(model.weight)
    torch.testing.assert_close(*found)


def test_columns_that_the_sample_misses_need_no_decay(tmp_path):
    x = torch.randn(ROWS, 20, dtype=torch.float64)
    x[:, 2:] = 1e-4 * (torch.arange(ROWS)[:, None] % 6000 == 300 * torch.arange(18))
    y = torch.randn(ROWS, 1, dtype=torch.float64)
    history = fit(linear(20, 1), nn.MSELoss(), mapped(tmp_path, x), y, progress=False)
    design = torch.cat([x, torch.ones(ROWS, 1)], 1)
    best = (design @ torch.linalg.lstsq(design, y).solution - y).square().mean().item()
    assert history.reason == "converged" and history[-1].new_loss == pytest.approx(best, 1e-10)


@pytest.mark.parametrize(
    "options",
    [dict(validation=0.2), dict(weight_decay="auto"), dict(bounds=(-0.3, 0.3), max_steps=60)],
    ids=lambda options: next(iter(options)),
)
def test_options_give_what_they_give_in_memory(tmp_path, reads, options):
    (x, y), weights, found = classes(ROWS), torch.rand(ROWS).double(), []
    x[:, 0] -= 30
    on_disk = [mapped(tmp_path, each, str(i)) for i, each in enumerate((x, y, weights))]
    for data in (x, y, weights), on_disk:
        model = linear()
        fit(model, cross_entropy, *data[:2], sample_weight=data[2], progress=False, **options)
        found.append((cross_entropy(model(x), y, reduction="none") * weights).mean().item())
    assert found[1] == pytest.approx(found[0], rel=2e-3) and max(reads) <= ROWS / 2


def test_a_net_that_writes_its_input_leaves_the_file_alone(tmp_path):
    x, y = classes(ROWS)
    file = np.memmap(tmp_path / "x", "float64", "w+", shape=x.shape)
    file[:], found = x, []
    for data in x, file:
        torch.manual_seed(0)
        model = nn.Sequential(nn.ReLU(True), nn.Linear(5, 4), nn.Tanh(), nn.Linear(4, 3)).double()
        found.append(fit(model, cross_entropy, data, y, max_steps=4, progress=False)[-1].new_loss)
    assert found[0] == found[1] and np.array_equal(file, x)


def test_indices_and_frozen_layers(tmp_path, monkeypatch):
    monkeypatch.setattr("torch_alas.core.mapped.HELD_BYTES", 1000)
    tokens, y = torch.randint(50, (ROWS, 2)), torch.randint(3, (ROWS,))
    bag = nn.EmbeddingBag(50, 5).double().requires_grad_(False)
    model, array = nn.Sequential(bag, linear()), tokens.numpy().astype("uint16")
    history = fit_head(model, cross_entropy, mapped(tmp_path, array), y)
    best = optimum(bag(tokens), lambda z: cross_entropy(z, y), 1e-3)
    assert history[-1].new_loss == pytest.approx(best, rel=1e-10)
    array[7777, 1] = 50
    with pytest.raises(ValueError, match="embedding of 50 rows is asked for 50"):
        fit_head(model, cross_entropy, mapped(tmp_path, array, "wrong"), y)


def test_a_gap_is_named_by_its_row(tmp_path):
    x, y = classes(ROWS)
    x[9001, 2] = torch.nan
    with pytest.raises(ValueError, match="row 9001, counting from 0, in column 2"):
        fit_head(linear(), cross_entropy, mapped(tmp_path, x), y)


def test_separable_rows_get_their_warning(tmp_path):
    x = torch.randn(ROWS, 5, dtype=torch.float64)
    x[:, 0] += x[:, 0].sign()
    with pytest.warns(ALASWarning, match="separates"):
        fit(linear(5, 2), cross_entropy, mapped(tmp_path, x), x[:, 0] > 0, progress=False)


def test_a_run_goes_on_bit_for_bit(tmp_path):
    (x, y), models = classes(ROWS), [linear(), linear()]
    data, file = mapped(tmp_path, x), tmp_path / "run.pt"
    fit_head(models[0], cross_entropy, data, y, max_steps=6)
    fit_head(linear(), cross_entropy, data, y, max_steps=3, checkpoint=file)
    fit_head(models[1], cross_entropy, data, y, max_steps=6, checkpoint=file)
    assert torch.equal(models[0].weight, models[1].weight)
    x[11_000, 1] += 1
    with pytest.raises(ValueError, match="other data"):
        fit_head(linear(), cross_entropy, mapped(tmp_path, x, "other"), y, checkpoint=file)


@pytest.mark.filterwarnings("ignore:The given NumPy array is not writable")
def test_which_memory_is_a_files(tmp_path):
    array = mapped(tmp_path, np.ones((4, 2), "float32"))
    with open(tmp_path / "x.npy", "r+b") as file:
        raw = np.frombuffer(mmap.mmap(file.fileno(), 0), "float32")
    assert all(map(is_mapped, [array, np.asarray(array)[1:], raw]))
    assert not any(map(is_mapped, [np.array(array), array + 1, torch.ones(2), [1.0]]))
    assert not is_mapped(torch.from_numpy(np.ones(3)))
