"""A road whose neighbouring sections can share a work zone."""
