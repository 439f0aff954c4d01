"""`SineNet`."""

import pytest
import torch

from torch_alas import SineNet


def test_the_boxs_units_change_nothing():
    points, outputs = torch.rand(9, 2).double(), []
    for low, size in (0, 1), (2000, 1e-3), (-1e9, 1e10):
        torch.manual_seed(0)
        outputs.append(
            SineNet([low, 0], [low + size, 1], 3)(
                points * points.new_tensor([size, 1]) + points.new_tensor([low, 0])
            )
        )
    assert outputs[0].shape == (9, 3) and outputs[0].std() > 1e-3
    for each in outputs[1:]:
        torch.testing.assert_close(each, outputs[0])


@pytest.mark.parametrize("periodic", [[0], [-1], (0, 1)])
def test_it_is_periodic_just_where_it_is_asked_to_be(periodic):
    net, points = SineNet([-1, 3], [2, 8], periodic=periodic), torch.rand(9, 2).double()
    for parameter in net.parameters():
        parameter.detach().normal_()
    for place, shift in enumerate(torch.tensor([3, 5]).diag()):
        is_periodic = place in periodic or place - 2 in periodic
        assert torch.allclose(net(points + shift), net(points)) == is_periodic


def test_its_state_dict_is_all_of_it():
    net, other = (SineNet(0, 1, periodic=[0], dtype=torch.float32) for _ in range(2))
    other.load_state_dict(net.state_dict())
    points = torch.rand(2, 5, 1).double()
    assert torch.equal(other(points), net(points)) and net(points).dtype == torch.float32
    assert net.double()(points).dtype == torch.float64


@pytest.mark.parametrize(
    "message, call",
    [
        ("each low below", lambda: SineNet([0, 1], [1, 1])),
        ("for each input", lambda: SineNet([0, 0], [1])),
        ("finite", lambda: SineNet([0], [torch.inf])),
        ("periodic must", lambda: SineNet([0], [1], periodic=[1])),
        ("periodic must", lambda: SineNet([0, 0], [1, 1], periodic=[True, False])),
        ("periodic must", lambda: SineNet([0, 0], [1, 1], periodic=True)),
        ("width must", lambda: SineNet([0], [1], width=0)),
        ("frequency must", lambda: SineNet([0], [1], frequency=-1)),
        ("has 2 inputs", lambda: SineNet([0, 0], [1, 1])(torch.rand(5, 1))),
    ],
)
def test_bad_input(message, call):
    with pytest.raises(ValueError, match=message):
        call()
