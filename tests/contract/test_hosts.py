"""The parts of the torch.optim contract that other code leans on."""

import copy

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import flat, mlp, mse, point, regression, train
from torch.distributed.checkpoint.state_dict import get_state_dict, set_state_dict

from torch_alas import ALAS


def test_state_dict_hooks_see_and_may_replace_the_whole_state():
    x, seen = point(1, 2), []
    old, new = ALAS([x]), ALAS([x])
    old.step(lambda: x.cosh().sum())
    old.register_state_dict_post_hook(lambda _, saved: {"inner": copy.deepcopy(saved)}, True)
    new.register_load_state_dict_pre_hook(lambda _, saved: saved["inner"])
    new.register_load_state_dict_post_hook(lambda opt: seen.append(opt.last_step), True)
    new.load_state_dict(old.state_dict())
    assert seen == [old.last_step]


@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
def test_a_distributed_checkpoint_resumes(tmp_path):
    models, batch = [mlp(3, 2, 1), mlp(3, 2, 1)], regression()
    old, new = (ALAS(model.parameters(), variant="adaptive") for model in models)
    train(old, mse(models[0], *batch), 3)
    dcp.save(dict(zip("mo", get_state_dict(models[0], old), strict=True)), checkpoint_id=tmp_path)
    saved = dict(zip("mo", get_state_dict(models[1], new), strict=True))
    dcp.load(saved, checkpoint_id=tmp_path)
    set_state_dict(models[1], new, model_state_dict=saved["m"], optim_state_dict=saved["o"])
    for model, optimizer in zip(models, (old, new), strict=True):
        optimizer.step(mse(model, *batch))
        assert optimizer.param_groups[0]["lr"] == 1
    assert torch.equal(*map(flat, models)) and old.last_step == new.last_step


def test_a_step_inside_a_compiled_function():
    x = point(1, 2)
    optimizer = ALAS([x])
    torch.compile(lambda: optimizer.step(lambda: x.cosh().sum()), backend="eager")()
    assert optimizer.last_step.status == "accepted"


@pytest.mark.parametrize(
    "name, advice",
    [
        ("max_iter", "loop"),
        ("line_search_fn", "own search"),
        ("tolerance_grad", "eps"),
        ("betas", "out"),
    ],
)
def test_other_optimizers_keywords(name, advice):
    with pytest.raises(TypeError, match=f"{name}.*{advice}"):
        ALAS([point(1)], **{name: 1})


def test_one_groups_option_does_not_spread_in_silence():
    groups = [{"params": [point(1)], "lr": 1e-4}, {"params": [point(1)]}]
    with pytest.raises(ValueError, match="lr=0.0001 would apply to every group"):
        ALAS(groups)
