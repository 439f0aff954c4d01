"""The boundary with user code: everything that makes an arbitrary closure safe to call again.

Only `torch_alas.objective` runs closures, and it does so through this package.
"""
