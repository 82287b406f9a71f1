"""A road whose neighbouring sections can share a work zone."""

from mdpopt.maintenance.pavement import kind

__all__ = ["kind"]
