import pytest
from helpers import VARIANTS, point, train

from torch_alas import ALAS

pytestmark = [pytest.mark.usefixtures("device"), pytest.mark.parametrize("variant", VARIANTS)]


def test_needs_patience_plus_one_in_a_row(variant):
    x = point(1e-7)
    optimizer = ALAS([x], variant=variant, eps=1e-5, patience=2)
    train(optimizer, lambda: (x**2).sum(), 2)
    assert x.item() == 1e-7
    optimizer.step(lambda: (x - 1).cosh().sum())
    centre = x.item()
    for expected in (False, False, True):
        optimizer.step(lambda: ((x - centre) ** 2).sum())
        assert optimizer.converged is expected


def test_a_stationary_start_is_reported_but_needs_patience_to_converge(variant):
    x = point(0)
    optimizer = ALAS([x], variant=variant)
    records = train(optimizer, lambda: (x**2).sum(), 3)
    assert {(record.kind, record.status) for record in records} == {("zero", "stationary")}
    assert not optimizer.converged


@pytest.mark.parametrize("hessian", ["autograd", "matrix-free"])
def test_a_saddle_is_not_stationary(variant, hessian):
    x = point(0, 0)
    optimizer = ALAS([x], variant=variant, patience=0, hessian=hessian)
    optimizer.step(lambda: x[0] ** 2 - x[1] ** 2 + x[1] ** 4)
    assert optimizer.last_step.kind == "negative_curvature"
    assert not optimizer.converged


def test_only_the_batchs_own_hessian_can_claim_stationarity(variant):
    x = point(0)
    optimizer = ALAS([x], variant=variant, patience=5)
    train(optimizer, lambda: (x**2).sum(), 3)
    optimizer.step(lambda: (x**4 - x**2).sum(), hessian_closure=lambda: (x**2).sum())
    assert (optimizer.last_step.kind, optimizer.last_step.status) == (
        "negative_curvature",
        "accepted",
    )
