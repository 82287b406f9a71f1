"""Bounds from the model's own data, on an optimum or on one policy, and exact arithmetic."""
