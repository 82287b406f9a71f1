"""Deterioration rates from inspection records."""

from mdpopt.maintenance.fitting import report

__all__ = ["report"]
