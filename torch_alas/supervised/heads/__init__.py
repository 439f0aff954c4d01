"""The solver for a linear head: Newton's method, on a dense, sampled or matrix-free Hessian."""
