"""The paper's algorithm boxes, step for step."""
