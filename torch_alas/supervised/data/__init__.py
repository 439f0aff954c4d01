"""The user's rows, checked and made into an objective."""
