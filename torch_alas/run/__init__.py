"""The loop that `fit` and `solve` share, with its budget, its callback and its checkpoint."""
