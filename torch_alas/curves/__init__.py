"""The parts of `curve_fit`. Tensors have a first axis of fits, or of size 1 if all share them."""
