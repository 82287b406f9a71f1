"""The distribution of a sum along a path, and limits on it and on tails."""
