"""Column generation, and the check of every answer."""
