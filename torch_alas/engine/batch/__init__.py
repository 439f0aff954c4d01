"""The interface between a closure and the mathematics: one step's problem, and its answer."""
