"""`curve_fit`, whose tensors have a first axis of fits, and the covariance of fitted parameters."""
