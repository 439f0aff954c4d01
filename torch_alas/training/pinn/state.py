"""What `solve`'s steps carry."""

from typing import NamedTuple

from torch_alas.core.records import saved
from torch_alas.step.state import State
from torch_alas.training.pinn.balance import Balance
from torch_alas.training.pinn.held_out import HeldOut
from torch_alas.training.pinn.horizon import Horizon
from torch_alas.training.pinn.points import Points
from torch_alas.training.pinn.tilt import Tilt


@saved
class SolveState(NamedTuple):
    """Once the last stretch is left behind, the ``horizon`` gives way to the ``tilt``."""

    points: Points
    held_out: HeldOut
    balance: Balance
    horizon: Horizon | None
    optimizer: State = State()
    tilt: Tilt | None = None

    def without_momentum(self) -> "SolveState":
        """For a model that has been put back to earlier weights."""
        memory = self.optimizer.memory._replace(step=None)
        return self._replace(optimizer=self.optimizer._replace(memory=memory))
