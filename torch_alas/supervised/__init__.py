"""`fit`: its data, its solver for linear heads, and the steppers that it chooses among."""
