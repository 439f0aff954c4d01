"""The Jacobian of a sum of squares, and the Gauss-Newton systems that are built on it."""
