"""The solver for heads, separable rows, and the choice of a decay."""

import numpy as np
import pytest
import torch
from helpers import flat
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression, Ridge
from torch import nn
from torch.nn import functional

from torch_alas import fit
from torch_alas.supervised.heads import hessians, newton, sampled, secant
from torch_alas.supervised.heads.design import Design
from torch_alas.supervised.heads.softmax import Odds, Softmax, find_softmax

CROSS_ENTROPY = nn.CrossEntropyLoss()


def classes(rows=600, inputs=20, count=8, sharpness=1.0):
    x = torch.randn(rows, inputs).double()
    logits = sharpness * x @ torch.randn(inputs, count).double() / inputs**0.5
    return x, torch.multinomial(logits.softmax(1), 1)[:, 0], nn.Linear(inputs, count).double()


def test_a_centred_design_has_the_raw_features_products():
    x, weights, adjoint = (torch.randn(shape).double() for shape in ((50, 4), (3, 5), (3, 50)))
    design, rows = Design.of(x + 100, has_bias=True), functional.pad(x + 100, (0, 1), value=1.0)
    assert design.matrix.abs().max() < 10
    torch.testing.assert_close(design.logits(weights), weights @ rows.T)
    torch.testing.assert_close(design.pulled(adjoint), adjoint @ rows)


@pytest.mark.parametrize("offset", [0, 100])
def test_the_sampled_hessian_averages_to_nearly_the_exact_one(offset):
    x, y, head = classes(count=30)
    design, weights = Design.of(x + offset, has_bias=True), torch.randn(30, 21).double()
    weights[:, -1] -= offset * weights[:, :-1].sum(1)
    logits, options = design.logits(weights) / 2, dict(weight=torch.rand(30).double())

    def loss(z):
        return functional.cross_entropy(z.T, y, **options)

    exact = torch.autograd.functional.hvp(
        lambda w: loss(logits + design.logits(w)), 0 * weights, weights.flip(0)
    )[1]
    found = hessians.by_autograd(design, loss, logits, 0).multiply(weights.flip(0))[0]
    torch.testing.assert_close(found, exact)
    odds = Odds(logits.softmax(0), find_softmax(loss, logits).weights)
    samples = (sampled.SampledSoftmax(design, odds, 300, seed) for seed in range(100))
    mean = sum(each.multiply(weights.flip(0))[0] for each in samples) / 100
    assert (mean - exact).norm() < 0.1 * exact.norm()


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: functional.binary_cross_entropy_with_logits(z.T, y.T, pos_weight=y[:, 0]),
        lambda z, y: (functional.huber_loss(z, y, reduction="none") * y).mean(),
        lambda z, y: functional.mse_loss(z[1:], y[1:]),
        lambda z, y: functional.mse_loss(z, z.flip(0)),  # From here on, the logits interact.
        lambda z, y: functional.mse_loss(z - z.mean(0), y),
        lambda z, y: functional.mse_loss(z, y) ** 2,
    ],
)
def test_the_hessian_is_exact_whether_or_not_it_is_diagonal_in_the_logits(loss):
    design, y = Design.of(torch.randn(30, 4).double(), has_bias=True), torch.rand(3, 30).double()
    weights, direction = torch.randn(2, 3, 5).double()
    _, exact = torch.autograd.functional.hvp(
        lambda w: loss(design.logits(w), y), weights, direction
    )
    hessian = hessians.by_autograd(design, lambda z: loss(z, y), design.logits(weights), 0)
    torch.testing.assert_close(hessian.multiply(direction)[0], exact)


def test_a_row_that_is_sure_and_wrong_has_curvature_in_the_sample():
    design, logits = Design.of(torch.ones(2, 1), False), torch.tensor([[50.0, 50.0], [0.0, 0.0]])
    targets = torch.tensor([[0.0, 0.0], [1.0, 0.0]])  # The second row is ignored.
    softmax, share = Softmax(targets, targets.sum(0)), 0.2
    sample = sampled.SampledSoftmax(design, softmax.odds(softmax.evaluate(logits)[1], share), 2, 0)
    product = sample.multiply(torch.tensor([[1.0], [0.0]]).double())[0]
    np.testing.assert_allclose(product[:, 0], share * (1 - share) * np.array([1, -1]), rtol=1e-5)


@pytest.mark.usefixtures("each_direction")
def test_outliers_that_stay_wrong_do_not_hold_back_the_last_steps():
    x, y, head = classes(rows=2000, inputs=3, count=3, sharpness=4)
    x[0], y[0] = torch.tensor([100.0, 0, 0]), y[x[:, 0].argmin()]
    history = fit(head, CROSS_ENTROPY, x, y)
    (gradient,) = torch.autograd.grad(CROSS_ENTROPY(head(x), y), head.weight)
    assert head(x[:1]).softmax(1)[0, y[0]] < 1e-9 and gradient.norm() < 1e-7 and len(history) < 22


def test_each_record_of_a_search_holds_the_loss_under_its_own_decay():
    x, y, head = classes(sharpness=6)
    seen = []

    def note(record):
        seen.append((record, CROSS_ENTROPY(head(x), y).item(), head.weight.square().sum().item()))

    fit(head, CROSS_ENTROPY, x, y, validation=classes()[:2], weight_decay="auto", callback=note)
    decays = [2 * (record.new_loss - loss) / square for record, loss, square in seen]
    assert len({round(np.log10(decay), 3) for decay in decays}) > 2
    for (_, loss, square), (record, *_), decay in zip(seen[:5], seen[1:], decays[1:], strict=False):
        assert record.loss == pytest.approx(loss + decay * square / 2, rel=1e-9)


@pytest.mark.parametrize("is_sampled", [False, True])
@pytest.mark.parametrize("options", [{}, {"eps": 1e-9}, {"max_backtracks": 50}, {"patience": 2}])
def test_it_reaches_scikit_learns_optimum_and_says_how(is_sampled, options, monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SAMPLING", 0 if is_sampled else 2**40)
    monkeypatch.setattr(newton, "_FEWEST_ROWS", 400)
    x, y, head = classes(sharpness=5)
    groups = [{"params": [head.weight], "weight_decay": 1 / 6000}, {"params": [head.bias]}]
    history = fit(head, CROSS_ENTROPY, x, y, params=groups, **options)
    peer = LogisticRegression(C=10, tol=1e-12, solver="newton-cg", max_iter=999).fit(x, y)
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-4)
    assert history.reason == "converged" and history.weight_decay is None
    assert history[0].hessian == ("sampled" if is_sampled else "matrix-free")


def test_separable_rows_stop_promptly_and_generalise():
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    order, head = torch.randperm(len(y)), nn.Linear(256, 10)
    x, y = nn.Linear(64, 256)(x.float() / 16).relu().detach()[order], y[order]
    with pytest.warns(RuntimeWarning, match="separates.*weight_decay"):
        history = fit(head, CROSS_ENTROPY, x[:700], y[:700])
    peer = LogisticRegression(C=1e4, max_iter=1000).fit(x[:700], y[:700]).score(x[700:], y[700:])
    assert (head(x[700:]).argmax(1) == y[700:]).float().mean() > peer - 0.01 and len(history) < 30


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["rare", "exact fit", "badly scaled"])
@pytest.mark.usefixtures("each_direction")
def test_what_is_not_separable_reaches_its_optimum_in_silence(kind):
    x = torch.randn(30_000 if kind == "rare" else 100, 6).double()
    y, head = (x[:, :1] + torch.randn(len(x), 1) > 0).double(), nn.Linear(6, 1).double()
    loss_fn = nn.MSELoss() if kind == "exact fit" else nn.BCEWithLogitsLoss()
    y = {"rare": (torch.arange(len(x)) < 2)[:, None].double(), "exact fit": x[:, :1]}.get(kind, y)
    units = 10.0 ** torch.linspace(-6, 6, 6).double() if kind == "badly scaled" else 1
    assert fit(head, loss_fn, x * units, y).reason == "converged"
    (gradient,) = torch.autograd.grad(loss_fn(head(x * units), y), head.weight)
    assert (gradient / units).norm() < 1e-8


@pytest.mark.parametrize("form", ["dense", "sparse", "weighted", "summed"])
@pytest.mark.usefixtures("each_direction")
def test_the_chosen_decay_is_near_the_best_and_the_fit_is_its_optimum(form):
    x, noise = torch.randn(2300, 100).double(), torch.randn(2300).double()
    y, head = 5 + x @ torch.randn(100).double() / 10 + noise, nn.Linear(100, 1).double()
    weights = torch.rand(300).double() + 0.5 if form == "weighted" else torch.ones(300).double()
    weights /= weights.mean()
    history = fit(
        head,
        nn.MSELoss(reduction="sum" if form == "summed" else "mean"),
        sparse.csr_array(x[:300].numpy()) if form == "sparse" else x[:300],
        y[:300],
        sample_weight=weights if form == "weighted" else None,
        weight_decay="auto",
    )
    alpha = history.weight_decay / 2 * (1 if form == "summed" else 300)
    peer = Ridge(alpha).fit(x[:300], y[:300], weights)
    np.testing.assert_allclose(flat(head), [*peer.coef_, peer.intercept_], atol=1e-6)
    assert history.reason == "converged" and 25 < alpha < 400  # The prior's own is 100.


def test_given_validation_is_never_trained_on():
    x, y, head = classes()
    history = fit(
        head, CROSS_ENTROPY, x[:300], y[:300], validation=(x[300:], y[300:]), weight_decay="auto"
    )
    peer = LogisticRegression(C=1 / (300 * history.weight_decay), tol=1e-10).fit(x[:300], y[:300])
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-4)
    assert history[-1].validation_loss == pytest.approx(
        CROSS_ENTROPY(head(x[300:]), y[300:]).item()
    )


@pytest.mark.usefixtures("each_direction")
def test_a_class_with_one_row_does_not_mislead_the_choice():
    ratios = []
    for _ in range(7):  # On 120 held-out rows, the loss can be flat over several decades.
        x, y, head = classes(count=4, sharpness=6)
        usual = fit(head, CROSS_ENTROPY, x, y, weight_decay="auto").weight_decay
        y[:6], head = torch.arange(4, 10), nn.Linear(20, 10).double()
        ratios.append(fit(head, CROSS_ENTROPY, x, y, weight_decay="auto").weight_decay / usual)
    assert 1 / 3 < np.median(ratios) < 3


@pytest.mark.parametrize("units, is_rotated", [(1e2, False), (1e6, False), (1e2, True)])
def test_the_search_reaches_small_features_beside_large_ones(units, is_rotated):
    for _ in range(4):
        u, head = torch.randn(1200, 10).double(), nn.Linear(10, 2).double()
        x, y = (
            u * torch.tensor([1, 1] + [units] * 8),
            (u[:, :2].sum(1) + 0.3 * torch.randn(1200) > 0),
        )
        x = x @ torch.linalg.qr(torch.randn(10, 10).double()).Q if is_rotated else x
        fit(head, CROSS_ENTROPY, x[:200], y[:200], weight_decay="auto")
        assert (head(x[200:]).argmax(1) == y[200:]).float().mean() > 0.87


@pytest.mark.parametrize(
    "loss, factor",
    [
        (lambda z, y: functional.mse_loss(z, y) + 1e4, 1),
        (lambda z, y: 1e-9 * functional.mse_loss(z, y), 1e-9),
        (lambda z, y: (z - y).square().sum(), 300),
    ],
)
def test_the_decay_does_not_depend_on_how_the_loss_is_written(loss, factor):
    x = torch.randn(300, 40).double()
    y = x @ torch.randn(40, 1).double() / 10 + torch.randn(300, 1)
    plain, other = (
        fit(nn.Linear(40, 1).double(), each, x, y, weight_decay="auto").weight_decay
        for each in (functional.mse_loss, loss)
    )
    assert other == pytest.approx(factor * plain, rel=0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("mean", [1e3, 1e5])
def test_large_counts_get_a_decay_as_strong_as_their_curvature(mean, seed):
    torch.manual_seed(seed)
    x, head = torch.randn(4200, 80).double(), nn.Linear(80, 1).double()
    rate = mean * torch.exp(x @ torch.randn(80).double() * 0.06 / mean**0.5)
    fit(head, nn.PoissonNLLLoss(), x[:200], torch.poisson(rate[:200]), weight_decay="auto")
    # With no decay the error is 0.67 of the mean, and with the prior's own about 0.18.
    assert functional.mse_loss(head(x[200:])[:, 0].exp(), rate[200:]) < 0.35 * mean


def test_a_summed_loss_gets_one_decay_however_it_is_written():
    x = torch.randn(300, 40).double()
    y = x @ torch.randn(40, 1).double() / 10 + torch.randn(300, 1)
    module, function = (
        fit(nn.Linear(40, 1).double(), loss_fn, x, y, weight_decay="auto").weight_decay
        for loss_fn in (nn.MSELoss(reduction="sum"), lambda a, b: (a - b).square().sum())
    )
    assert module == pytest.approx(function, rel=0.01)


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse])
def test_copies_of_a_row_stay_on_one_side_of_the_split(form):
    x, head = torch.randn(4120, 100).double(), nn.Linear(100, 1).double()
    y, rows = x @ torch.randn(100).double() / 10 + torch.randn(4120), torch.randperm(480) % 120
    fit(head, nn.MSELoss(), form(x[rows]), y[rows], weight_decay="auto")
    peer = Ridge(100).fit(x[:120], y[:120]).predict(x[120:])
    errors = (
        functional.mse_loss(each, y[120:]) for each in (head(x[120:])[:, 0], torch.tensor(peer))
    )
    assert next(errors) < 1.3 * next(errors)


def test_equal_rows_of_a_few_categories_are_no_copies():
    groups, head = torch.arange(2000) % 4, nn.Linear(4, 2)
    y = torch.rand(2000) < (1 + 2 * groups) / 8
    fit(head, CROSS_ENTROPY, functional.one_hot(groups), y, weight_decay="auto")
    assert head(torch.eye(4)).softmax(1)[:, 1].tolist() == pytest.approx(
        [1 / 8, 3 / 8, 5 / 8, 7 / 8], abs=0.06
    )


@pytest.mark.parametrize("features, noise", [(torch.eye, 0), (lambda n: torch.randn(n, 50), 0.3)])
def test_no_category_is_held_out_whole(features, noise):
    table, means, groups = features(30), torch.randn(30, 1), torch.arange(1500) % 30
    head, y = nn.Linear(table.shape[1], 1), means[groups] + noise * torch.randn(1500, 1)
    fit(head, nn.MSELoss(), table[groups], y, weight_decay="auto")
    assert functional.mse_loss(head(table), means) < 0.01


@pytest.mark.parametrize("form", [tuple, lambda named: tuple(p for _, p in named)])
def test_a_group_whose_parameters_are_a_tuple(form):
    x, head = torch.randn(300, 5).double(), nn.Linear(5, 1).double()
    groups = [{"params": form(reversed(list(head.named_parameters())))}]
    fit(head, nn.MSELoss(), x, x.sum(1) + 10, params=groups, weight_decay="auto")
    assert flat(head).tolist() == pytest.approx([1] * 5 + [10], abs=0.05)


def test_a_loss_with_kinks_gets_a_decay_too():
    x, y, head = classes(rows=300, inputs=5, count=2, sharpness=4)
    history = fit(
        head,
        lambda z, t: ((z[:, 0] - z[:, 1]) * (2 * t - 1) + 1).relu().mean(),
        x,
        y,
        weight_decay="auto",
    )
    peer = LogisticRegression().fit(x, y).score(x, y)
    assert history.weight_decay > 0 and (head(x).argmax(1) == y).float().mean() > peer - 0.02


@pytest.mark.parametrize("steps", [0, 1, 7])
def test_the_search_keeps_to_its_budget(steps):
    x, y, head = classes()
    history = fit(head, CROSS_ENTROPY, x, y, weight_decay="auto", max_steps=steps)
    assert (len(history), history.reason) == (steps, "max_steps") and history.weight_decay > 0


def test_a_search_on_a_sampled_hessian_ends_close_to_its_optimum(monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SAMPLING", 0)
    monkeypatch.setattr(newton, "_FEWEST_ROWS", 400)
    x, y, head = classes(sharpness=5)
    history = fit(head, CROSS_ENTROPY, x, y, weight_decay="auto")
    peer = LogisticRegression(C=1 / (600 * history.weight_decay), tol=1e-10, max_iter=999).fit(x, y)
    lowest = CROSS_ENTROPY(torch.tensor(peer.decision_function(x)), y).item()
    lowest += history.weight_decay / 2 * (peer.coef_**2).sum()
    assert (history.reason, history[-1].hessian) == ("converged", "sampled")
    assert history[-1].new_loss == pytest.approx(lowest, rel=2e-3)


def _excess(x, y, loss_fn, plain):
    """Of a float32 fit on ``x``, over scikit-learn's in float64 on the well-posed ``plain``."""
    head = nn.Linear(x.shape[1], 1)
    history = fit(head, loss_fn, x, y, max_steps=200)
    assert history.reason != "max_steps"
    if isinstance(loss_fn, nn.MSELoss):
        best = Ridge(1e-9).fit(plain.double(), y[:, 0]).predict(plain.double())
    else:
        peer = LogisticRegression(C=1e9, tol=1e-9, max_iter=999).fit(plain.double(), y[:, 0])
        best = peer.decision_function(plain.double())
    lowest = loss_fn(torch.tensor(best)[:, None], y.double())
    return (loss_fn(head.double()(x.double()), y.double()) / lowest - 1).item(), head


@pytest.mark.parametrize("loss_fn", [nn.MSELoss(), nn.BCEWithLogitsLoss()])
@pytest.mark.parametrize("offset", [0, 100, 10_000])
@pytest.mark.parametrize("seed", [0, 1])
def test_collinear_features_do_not_fit_their_rounding(loss_fn, offset, seed):
    torch.manual_seed(seed)
    groups = [functional.one_hot((torch.rand(3000) ** 3 * 8).long(), 8) for _ in range(10)]
    plain = torch.cat([*groups, torch.randn(3000, 2)], 1)
    y = (plain @ torch.randn(82, 1) / 3 + torch.randn(3000, 1) > 0.5).float()
    excess, head = _excess(torch.cat([plain, 2 * plain[:, -1:]], 1) + offset, y, loss_fn, plain)
    assert excess < 2e-3 and head.weight.abs().max() < 1000


def test_nearly_collinear_features_stop_at_the_precision_of_their_logits():
    plain = torch.randn(3000, 6)
    x = torch.cat([plain[:, :3], plain[:, :3] + 1e-4 * plain[:, 3:]], 1)
    y = plain.sum(1, keepdim=True) + torch.randn(3000, 1)
    assert _excess(x, y, nn.MSELoss(), plain)[0] < 1e-3


@pytest.mark.parametrize("offset", [0, 3])
def test_uncorrelated_features_need_no_basis_and_no_sample(offset, monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SAMPLING", 0)
    monkeypatch.setattr(newton, "column_basis", None)
    x, y, head = classes(rows=1500, inputs=150)
    groups = [{"params": [head.weight], "weight_decay": 1e-3}, {"params": [head.bias]}]
    history = fit(head, CROSS_ENTROPY, x + offset, y, params=groups)
    peer = LogisticRegression(C=1 / 1.5, tol=1e-10, max_iter=999).fit(x, y)
    np.testing.assert_allclose(head.weight.detach(), peer.coef_, atol=1e-4)
    assert (history[0].hessian, history[-1].hessian) == ("secant", "matrix-free")
    assert {record.hessian for record in history} == {"secant", "matrix-free"} and len(history) < 25


def test_the_secant_direction_is_that_of_dense_bfgs():
    root, shifts, eye = torch.randn(6, 6).double(), torch.rand(3).double(), torch.eye(6).double()
    hessian, points = root @ root.T, torch.randn(4, 6).double()
    steps = points.diff(dim=0)
    changes = steps @ (hessian + shifts.repeat(2).diag())
    inverse = eye * steps[-1].dot(changes[-1]) / changes[-1].square().sum()
    for s, y in zip(steps, changes, strict=True):
        left = eye - s.outer(y) / s.dot(y)
        inverse = left @ inverse @ left.T + s.outer(s) / s.dot(y)
    path = [(each.view(2, 3), (hessian @ each).view(2, 3)) for each in points]
    found = secant.direction(path, shifts, lambda v: 7 * v, points[0].view(2, 3))
    torch.testing.assert_close(found.flatten(), -inverse @ points[0])


def test_two_nearly_collinear_features_among_many_uncorrelated_ones():
    plain = torch.randn(3000, 200)
    x, y = plain.clone(), plain[:, 1:3].sum(1, keepdim=True) + 0.1 * torch.randn(3000, 1)
    x[:, 1] = x[:, 0] + 1e-3 * plain[:, 1]
    assert _excess(x, y, nn.MSELoss(), plain)[0] < 1e-3


def test_a_sample_that_misses_the_curvature_grows(monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SAMPLING", 0)
    monkeypatch.setattr(newton, "_FEWEST_ROWS", 100)
    x, y, head = classes(rows=4000, inputs=100)
    history = fit(head, CROSS_ENTROPY, x + torch.randn(4000, 1), y, weight_decay=1e-4)
    assert history[0].hessian == "sampled" and history.reason == "converged" and len(history) < 40
