"""The solver for a linear head: Newton's method, by conjugate gradients on a sampled Hessian."""
