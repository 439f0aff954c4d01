import dataclasses
import math

import pytest
import torch
from helpers import point

from torch_alas import ALAS

BAD = {
    "lr": [0, -1, math.inf, "1"],
    "variant": ["fast", None],
    "hessian": ["exact"],
    "eps": [0, math.nan],
    "eta": [0, -1],
    "theta": [0, 1],
    "max_backtracks": [-1, 2.5],
    "weight_decay": [-1, math.nan],
    "patience": [-1, 1.5, True],
    "process_group": ["world"],
}


@pytest.mark.parametrize("name, value", [(n, v) for n, values in BAD.items() for v in values])
def test_bad_options_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        ALAS([point(1)], **{name: value})


def test_groups_must_agree_and_a_refused_group_is_not_added():
    with pytest.raises(ValueError, match="theta differs"):
        ALAS([{"params": [point(1)]}, {"params": [point(1)], "theta": 0.5}])
    optimizer = ALAS([point(1)])
    with pytest.raises(ValueError, match="weight_decay"):
        optimizer.add_param_group({"params": [point(1)], "weight_decay": -1})
    assert len(optimizer.param_groups) == 1


def test_defaults_are_the_papers():
    assert ALAS([point(1)]).param_groups[0]["variant"] == "auto"
    group = ALAS([point(1)], variant="practical").param_groups[0]
    names = ("variant", "eps", "eta", "theta", "max_backtracks")
    assert [group[name] for name in names] == ["practical", 1e-5, 1e-2, 0.9, None]


def test_a_scheduler_sets_the_first_trial_and_a_new_group_follows_it():
    x, y = point(1), point(1)
    optimizer = ALAS([x])
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0.5)
    optimizer.step(lambda: (x**4).sum())
    scheduler.step()
    optimizer.add_param_group({"params": [y]})
    optimizer.step(lambda: 4 * (x**2 + y**2).sum())
    assert (optimizer.last_step.step_size, y.item()) == pytest.approx((0.5, 0.5))


def test_a_warm_up_from_zero_skips_the_step():
    x = point(1)
    optimizer = ALAS([x])
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: step / 10)
    assert optimizer.step(lambda: (x**2).sum()) == 1
    assert (optimizer.last_step.status, x.item()) == ("skipped", 1)


def test_step_hooks_fire_once_and_the_record_is_frozen():
    x, events = point(1), []
    optimizer = ALAS([x])
    optimizer.register_step_pre_hook(lambda *_: events.append("pre"))
    optimizer.register_step_post_hook(lambda *_: events.append(optimizer.last_step.status))
    optimizer.step(lambda: (x**2).sum())
    assert events == ["pre", "accepted"]
    with pytest.raises(dataclasses.FrozenInstanceError):
        optimizer.last_step.loss = 0
