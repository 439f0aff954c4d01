"""Kronecker factors of the Gauss-Newton matrix, and its exact values between a few vectors."""
