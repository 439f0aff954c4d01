"""Bad input names its cause and the way out, and loses nothing."""

import warnings

import pytest
import torch
from helpers import VARIANTS, mlp, mse, point, regression, train
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torch_alas import ALAS


def cube(backward):
    class Cube(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**3

    Cube.backward = staticmethod(backward)
    return Cube.apply


def exact(ctx, seed):
    return 3 * ctx.saved_tensors[0] ** 2 * seed


def detached(ctx, seed):
    return 3 * ctx.saved_tensors[0].detach() ** 2 * seed


def scaled(x):
    loss = (x**2).sum()
    torch.amp.GradScaler("cpu").scale(loss).backward()
    return loss


def bagged(x):
    return torch.nn.functional.embedding_bag(torch.tensor([[0, 1]]), x[:, None]).square().sum()


def hidden_by_checkpoint(x):
    other = torch.ones(2, requires_grad=True)
    return checkpoint(lambda z: z * x**2, other, use_reentrant=True).sum() + x.sum()


CASES = {
    "vector": (lambda x: x**2, r"scalar.*\(2,\).*mean"),
    "complex": (lambda x: (x * 1j).sum(), "must be real"),
    "tuple": (lambda x: (x.sum(), x), "tuple.*loss alone"),
    "detached": (lambda x: x.detach().sum(), "not connected.*detach"),
    "number": (lambda x: x.sum().item(), "not connected"),
    "another model": (lambda x: point(1).sum(), "not connected"),
    "no second derivative": (bagged, "no second derivative.*embedding_bag"),
    "reentrant": (lambda x: checkpoint(torch.sin, x, use_reentrant=True).sum(), "use_reentrant"),
    "reentrant, off the path": (hidden_by_checkpoint, "use_reentrant=False"),
    "once": (lambda x: cube(once_differentiable(exact))(x).sum(), "Cube.*once_differentiable"),
    "scaler": (scaled, "65,536 times.*bfloat16"),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("hessian", ["auto", "matrix-free"])
@pytest.mark.parametrize("name", CASES)
def test_bad_closures(name, hessian, variant):
    x, (closure, message) = point(1, 2), CASES[name]
    is_first_order = name.startswith(("no second derivative", "reentrant", "once"))
    if is_first_order and (variant, hessian) == ("adaptive", "auto"):
        optimizer = ALAS([x], variant=variant)
        optimizer.step(lambda: closure(x))
        assert optimizer.last_step.hessian == "whitened" and x.tolist() != [1, 2]
        return
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        ALAS([x], variant=variant, hessian=hessian).step(lambda: closure(x))
    assert x.tolist() == [1, 2]


def test_a_grad_scaler_calls_without_a_closure():
    x, scaler = torch.ones(1, requires_grad=True), torch.amp.GradScaler("cpu")
    scaler.scale(x.sum()).backward()
    with pytest.raises(RuntimeError, match="needs a closure.*GradScaler"):
        scaler.step(ALAS([x]))


def test_a_loss_computed_outside_the_closure():
    x = point(1)
    loss = (x**2).sum()
    with pytest.raises(RuntimeError, match="needs a closure"):
        ALAS([x]).step(loss)
    with pytest.raises(ValueError, match="computed outside"):
        ALAS([x]).step(lambda: loss)
    assert x.item() == 1


def test_a_custom_function_is_checked_against_differences():
    x = point(1, 2)
    with pytest.warns(RuntimeWarning, match="second derivative.*Cube"):
        ALAS([x]).step(lambda: cube(detached)(x).sum())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ALAS([x]).step(lambda: cube(exact)(x).sum())


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_closure_that_draws_its_own_batch(variant):
    x, offsets = point(1), iter(range(1000))
    optimizer = ALAS([x], variant=variant)
    with pytest.raises(RuntimeError, match="not repeatable.*outside the closure"):
        optimizer.step(lambda: (x**2).sum() + 10 * next(offsets))
    assert x.item() == 1
    optimizer.step(lambda: (x**4).sum())
    with pytest.warns(RuntimeWarning, match="not repeatable"):
        optimizer.step(lambda: (x**2).sum() + 10 * next(offsets))


def test_bad_parameters_and_weights():
    x = point(1)
    with pytest.raises(ValueError, match="several devices.*cpu, meta"):
        ALAS([x, torch.ones(1, device="meta", requires_grad=True)]).step(x.sum)
    with pytest.raises(ValueError, match="Unfreeze"):
        ALAS([torch.ones(1)]).step(x.sum)
    with pytest.raises(ValueError, match="Run the model once"):
        ALAS(torch.nn.LazyLinear(1).parameters()).step(x.sum)
    with pytest.raises(ValueError, match="weight must"):
        ALAS([x]).step(x.sum, weight=-1)


@pytest.mark.parametrize("hessian", ["autograd", "layered"])
def test_a_dense_hessian_that_cannot_fit_is_refused_before_the_closure_runs(hessian):
    x = torch.zeros(2**20, requires_grad=True)
    with pytest.raises(RuntimeError, match="1,048,576 parameters.*8,192.0 GiB.*matrix-free"):
        ALAS([x], hessian=hessian).step(pytest.fail)


def test_gradient_accumulation_outside_the_closure_is_refused():
    model = mlp(3, 1)
    mse(model, *regression())().backward()
    last = mse(model, *regression())
    with pytest.raises(RuntimeError, match="accumulation"):
        ALAS(model.parameters()).step(lambda: last().backward())


@pytest.mark.parametrize("change, is_refused", [(2e-15, False), (1e-8, True)])
def test_a_closure_is_repeatable_to_within_rounding(change, is_refused):
    x, factors = point(1), iter([1 + change])
    optimizer = ALAS([x])

    def closure():
        return (x**2).sum() * next(factors, 1)

    if is_refused:
        with pytest.raises(RuntimeError, match="not repeatable"):
            optimizer.step(closure)
    else:
        assert train(optimizer, closure, 1)[0].status == "accepted"


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(
    "log",
    [
        lambda x: torch.distributions.LogNormal(0, 1e6).log_prob(x).neg() - 14.7,
        lambda x: -torch.nn.functional.binary_cross_entropy(x, torch.ones_like(x)),
    ],
    ids=["within the support", "between 0 and 1"],
)
def test_a_range_error_is_a_backtrack(variant, log):
    x = point(0.1)
    optimizer = ALAS([x], variant=variant, lr=3)
    optimizer.step(lambda: (100 * x - log(x)).sum())
    assert optimizer.last_step.backtracks > 0 and 0 < x < 0.1
