"""The adaptive variant: damped steps on a local model, with the damping and length self-tuned.

docs/reference/variants.md states the rule. The paper's guarantees do not cover it.
"""
