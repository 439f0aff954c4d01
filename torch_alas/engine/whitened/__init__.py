"""The adaptive variant's step for nets on fresh batches. It needs only gradients.

Each weight's gradient is whitened on both sides, as in Shampoo. Fast weights follow that direction,
for a length that is searched on the same batch, and the model holds their average.
"""
