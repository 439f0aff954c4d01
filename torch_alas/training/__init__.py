"""The driver that `fit` and `solve` share, with its steppers, monitors and checkpoints."""
