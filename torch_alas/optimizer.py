"""The `torch.optim` contract."""

from typing import Any, NoReturn

from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

from torch_alas.core import advice, ranks
from torch_alas.core.box import read_bounds
from torch_alas.core.internals import run_eagerly
from torch_alas.core.messages import Warner, warn
from torch_alas.core.options import Options, default_eps, read_options
from torch_alas.core.parameters import FlatParameters
from torch_alas.engine.closures.runner import Closure
from torch_alas.engine.step import hosts
from torch_alas.engine.step.routing import Call, Router
from torch_alas.engine.step.state import KEY, State, find, pack, under_parameters, unpack
from torch_alas.report import StepRecord

_FIRST_ORDER_LR = 0.05  # Adam's usual rates are below this, and useful shortenings above it.


class ALAS(Optimizer):
    """A second-order optimizer that checks each step on its own batch, and needs no learning rate.

    It trains any net whose parameters are on one device. A step may call its closure several times
    on one batch::

        optimizer = ALAS(model.parameters())
        for x, y in loader:
            loss = optimizer.step(lambda: loss_fn(model(x), y))

    Args:
        params: Parameters, or parameter groups. Groups may differ in ``weight_decay`` and
            ``bounds`` only.
        lr: A multiple of the step that ALAS finds. There is no need to tune it.
        variant: ``"practical"`` is the paper's Algorithm 2 and ``"theory"`` its Algorithm 1.
            ``"adaptive"`` chooses its curvature, damping and step length. ``"auto"`` takes
            ``"practical"`` for a small model on large batches, and ``"adaptive"`` elsewhere.
        hessian: ``"auto"`` takes the cheapest that suits the closure. The exact Hessian is
            ``"autograd"``, ``"layered"`` or ``"matrix-free"``. The adaptive variant can also use
            ``"gauss-newton"``, for a sum of squares, or ``"kronecker"``, for large Linear layers.
        eps: The tolerance ε. A point is stationary if ‖g‖ < ε and λ_min > −√ε. With None, the
            published variants take 1e-5, and the adaptive one a test that has no units.
        eta: The η of the published decrease conditions.
        theta: The factor θ by which the published search shortens a step.
        max_backtracks: A cap on the shortenings of a step. With None, the search goes on until
            rounding hides the decrease.
        weight_decay: Adds ``weight_decay / 2 · ‖p‖²`` to the objective.
        patience: The paper's J. `converged` turns true after J + 1 stationary steps in a row.
        process_group: The ranks to average over. A ``DistributedDataParallel`` model supplies
            its own.
        bounds: ``(low, high)``, for the adaptive variant. Each end is None, a number, or a tensor
            that broadcasts to the parameter. The closure is never called outside them.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        variant: str = "auto",
        hessian: str = "auto",
        eps: float | None = None,
        eta: float = 1e-2,
        theta: float = 0.9,
        max_backtracks: int | None = None,
        weight_decay: float = 0.0,
        patience: int | None = None,
        process_group: Any = None,
        bounds: Any = None,
        **refused: NoReturn,
    ) -> None:
        hosts.refuse_keywords(refused)
        hosts.refuse_sharding()
        options = Options(lr, variant, hessian, eps, eta, theta, max_backtracks, patience)
        defaults = {**options._asdict(), "weight_decay": weight_decay, "bounds": bounds}
        read_options([defaults])
        defaults["bounds"] = read_bounds(defaults)
        ranks.check_group(process_group)
        super().__init__(params, defaults)
        if self.param_groups[0]["lr"] == 0:
            raise ValueError("lr must be above 0, or no step can move. Leave it at 1.")
        if self.param_groups[0]["lr"] < _FIRST_ORDER_LR:
            warn(advice.SMALL_LR.format(lr=self.param_groups[0]["lr"]))
        self._process_group = process_group
        self._state = State()
        self._router = Router()
        self._warner = Warner()

    @property
    def last_step(self) -> StepRecord | None:
        """Give the record of the latest step, or None before the first."""
        return self._state.last_step

    @property
    def converged(self) -> bool:
        """Say whether the stopping rule has fired. It needs ``patience``."""
        return self._state.converged

    @run_eagerly  # Even if the caller is compiled.
    def step(  # type: ignore[override]
        self,
        closure: Closure | None = None,
        hessian_closure: Closure | None = None,
        *,
        weight: float = 1.0,
    ) -> Tensor | None:
        """Do one iteration. If it raises, parameters and buffers are as they were before.

        Args:
            closure: Computes this batch's loss, and returns it or calls ``backward()`` on it.
            hessian_closure: The same loss on a smaller sample, used for curvature only.
            weight: This rank's share of the batch, such as its row count.

        Returns:
            The detached loss before the step, without weight decay. None if there was no loss.
        """
        if closure is None and hosts.is_checkpointing():
            return None  # It steps only to make an optimizer create its state.
        hosts.refuse_missing_closure(closure, hessian_closure)
        assert closure is not None
        tell = self._warner.tell
        group = self._process_group
        call = Call(self.param_groups, closure, hessian_closure, tell, group, weight)
        taken = self._router.step(call, self._state)
        self._state = taken.state
        return taken.loss

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. Shared options that it leaves out take the other groups' values."""
        if isinstance(param_group, dict):
            current = self.param_groups[0] if self.param_groups else self.defaults
            eps = default_eps({**self.defaults, "variant": current["variant"]})
            is_built = hasattr(self, "_state")
            for name in (name for name in Options._fields if name not in param_group):
                param_group[name] = current[name]
                is_default = current[name] == self.defaults[name]
                if not (is_default or (name, current[name]) == ("eps", eps) or is_built):
                    raise ValueError(advice.SPREADS.format(name=name, value=current[name]))
            read_options([*self.param_groups, {**self.defaults, **param_group}])
        super().add_param_group(param_group)
        group = self.param_groups.pop()  # It goes back once it is known to be sound.
        group.update(read_options([group])._asdict(), weight_decay=float(group["weight_decay"]))
        group["bounds"] = read_bounds(group)
        self.param_groups.append(group)

    def state_dict(self) -> dict[str, Any]:
        is_by_parameter = hosts.is_checkpointing()

        def add_state(_: Optimizer, packed: dict[str, Any]) -> None:
            if is_by_parameter:
                trained = [index for index, _ in FlatParameters(self.param_groups).layout]
                packed["state"] = under_parameters(self._state, trained)
            else:
                packed["state"] = {KEY: pack(self._state)}

        # It runs before the user's hooks.
        with self.register_state_dict_post_hook(add_state, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        loaded: list[State] = []

        def take_state(_: Optimizer, packed: dict[str, Any]) -> dict[str, Any]:
            loaded.append(unpack(find(packed.get("state", {}))))
            return {**packed, "state": {}}

        def install(_: Optimizer) -> None:
            self._router = Router()
            self._state = loaded[0]

        with (
            self.register_load_state_dict_pre_hook(take_state),  # It runs after the user's.
            self.register_load_state_dict_post_hook(install, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        group = ranks.portable(self._process_group)
        return {**super().__getstate__(), KEY: pack(self._state), "group": group}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if KEY in state:  # This is unpickling. Torch's load_state_dict comes here too, with no KEY.
            self._state = unpack(state.pop(KEY))
            self._process_group = ranks.resolve(state.pop("group"))
            self._router, self._warner = Router(), Warner()
        super().__setstate__(state)
        for group in self.defaults, *self.param_groups:
            group.setdefault("bounds", None)  # Checkpoints before version 3 have none.
