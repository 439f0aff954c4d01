"""What `solve`'s steps carry."""

from typing import NamedTuple

from torch_alas.core.records import saved
from torch_alas.engine.step.state import State
from torch_alas.pinn.balance import Balance
from torch_alas.pinn.causal import CausalWeights
from torch_alas.pinn.held_out import HeldOut
from torch_alas.pinn.horizon import Horizon
from torch_alas.pinn.noise import Noise
from torch_alas.pinn.points import Points
from torch_alas.run.weights import Weights


@saved
class SolveState(NamedTuple):
    """What `solve`'s steps carry.

    Once the last stretch is left behind, the ``horizon`` gives way to ``causal`` weights.

    Attributes:
        trial: While it marches, where the steps on the whole domain had got to.
        noise: Once some conditions have turned out to be noisy measurements, how they are fitted.
    """

    points: Points
    held_out: HeldOut
    balance: Balance
    horizon: Horizon | None
    optimizer: State = State()
    causal: CausalWeights | None = None
    trial: tuple[Weights, Points, State] | None = None
    noise: Noise | None = None

    @property
    def is_marching(self) -> bool:
        """Say whether the steps are on a stretch, after the trial on the whole domain."""
        return self.horizon is not None and not self.horizon.is_trial

    def without_momentum(self) -> "SolveState":
        """Forget the last step, for a model that has been put back to earlier weights."""
        memory = self.optimizer.memory._replace(step=None)
        return self._replace(optimizer=self.optimizer._replace(memory=memory))
