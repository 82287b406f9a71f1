"""A few parts as one model over their joint states."""
