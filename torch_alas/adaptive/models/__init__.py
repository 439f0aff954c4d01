"""The local models, one for each way to approximate the curvature."""
