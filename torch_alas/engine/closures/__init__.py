"""The boundary with user code: everything that makes an arbitrary closure safe to call again.

Only `torch_alas.engine.objective` runs closures, and it does so through this package.
"""
