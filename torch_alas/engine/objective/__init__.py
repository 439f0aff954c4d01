"""A closure as a function of a flat vector, for the length of one step."""
