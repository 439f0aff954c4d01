"""The Hessian behind one interface, whichever way it is computed."""
