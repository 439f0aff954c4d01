"""A DeepXDE model, unchanged but for the optimizer: −u″ = π² sin πx on [−1, 1], with u(±1) = 0."""

import argparse
import os
from math import pi
from typing import Any

import numpy as np
import torch

from torch_alas import ALAS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=60)
    steps = parser.parse_args().steps
    os.environ["DDE_BACKEND"] = "pytorch"  # It reads this on import.
    import deepxde as dde

    dde.config.set_default_float("float64")
    dde.config.set_random_seed(0)

    def residual(x: Any, u: Any) -> Any:
        return dde.grad.hessian(u, x) + pi**2 * torch.sin(pi * x)

    line = dde.geometry.Interval(-1, 1)
    ends = dde.icbc.DirichletBC(line, lambda x: 0, lambda x, on_boundary: on_boundary)
    data = dde.data.PDE(line, residual, ends, num_domain=64, num_boundary=2)
    net = dde.nn.FNN([1, 32, 32, 1], "tanh", "Glorot uniform")
    model = dde.Model(data, net)
    model.compile(ALAS(net.parameters(), variant="adaptive"))
    model.train(iterations=steps, display_every=10)

    x = line.uniform_points(1001)
    error = dde.metrics.l2_relative_error(np.sin(pi * x), model.predict(x))
    print(f"Relative L2 error: {error:.2e}")


if __name__ == "__main__":
    main()
