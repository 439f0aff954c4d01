"""The user's rows or equations, checked and made into an objective."""
