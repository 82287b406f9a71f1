"""Accounts and multi-year plans for stocks of bridge components."""

from mdpopt.maintenance.portfolio import kind

__all__ = ["kind"]
