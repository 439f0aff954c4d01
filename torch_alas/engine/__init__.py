"""One step on a closure, which `ALAS.step`, `fit` and `solve` all take."""
