"""Policies against an opponent who picks each row of probabilities from a set."""
