"""`solve`'s steps: the points, the terms' weights, the horizon in time, and the verdict."""
