"""Solve a coupled problem, and evaluate a policy for it."""
