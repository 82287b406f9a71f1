"""Models, criteria, limits, policies and results."""
