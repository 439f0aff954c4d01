"""The paper's experiments: their plan, published figures and report."""
