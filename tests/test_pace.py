"""The rule for a loss that has stopped falling."""

import math

import pytest

from torch_alas.core.pace import Pace, fall


@pytest.mark.parametrize(
    "losses, share",
    [((4, 3), 0.25), ((-4, -5), 0.25), ((4, 3, 10), 0.1), ((math.inf, 1), math.inf), ((0, 0), 0)],
)
def test_a_fall_is_a_share_of_the_losss_size(losses, share):
    assert fall(*losses) == share


@pytest.mark.parametrize("falling, waits", [(5, 10), (70, 30)])
def test_a_longer_run_waits_longer(falling, waits):
    pace = Pace()
    for step in range(falling):
        pace = pace.after(0.5**step, 0.9)
    while not pace.is_level(patience=10):
        pace = pace.after(0.95 * pace.mark, 0.9)
    assert pace.waited == waits
