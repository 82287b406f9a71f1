"""Unlike assets under a hard yearly budget."""

from mdpopt.maintenance.fleet import kind

__all__ = ["kind"]
