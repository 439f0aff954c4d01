"""The exact Hessian: held whole, or only multiplied by."""
