"""Accounts and multi-year plans for stocks of bridge components."""
